"""Read the results of earlier releases, which left some facts to be worked out from others.

This is the one place where a model is inferred from which attributes exist, and the one place where
a sentence is taken apart.
"""

import re
from dataclasses import replace
from typing import Any

import xarray as xr

from cbp_bayes.errors import KINDS, Notice
from cbp_bayes.messages import Areas, Message
from cbp_bayes.record.fields import ModelSpec, Record

_LISTED_AREAS = re.compile(
    r"(?:(?<=\d area \()|(?<=\d areas \())([^()]*?)(?=(?: and [\d,]+ more)?\))"
)


def notices(text: str) -> tuple[Notice, ...]:
    """Warnings that were saved as lines of text. Release 0.1 gave them no kind."""
    return tuple(_notice(line) for line in text.splitlines() if line)


def _notice(line: str) -> Notice:
    kind, _, text = line.partition(": ")
    if kind not in KINDS:
        kind = ""
        text = line
    # The split puts each list of codes at an odd place.
    parts = [
        Areas(tuple(piece.split(", ")), 0) if place % 2 else piece
        for place, piece in enumerate(_LISTED_AREAS.split(text))
    ]
    return Notice(Message(tuple(parts)), kind)


def completed(record: Record, estimates: xr.Dataset) -> Record:
    """The record with its model's specification, and with the code that gives the result again."""
    noisy = record.noisy_covariates or record.covariate_se
    spec = ModelSpec(
        unit_level=record.design is not None,
        spatial=record.neighbour_pairs is not None,
        temporal=record.time is not None,
        correlated_errors=record.sampling_errors == "correlated",
        noisy_covariates=noisy is not None,
        heavy_tails=record.effects == "student-t",
        likelihood=record.likelihood or "normal",
        spread=record.spread or "",
        size_spread="size_power" in estimates,
        size_trend="size_slope" in estimates and bool(estimates["size_slope"].fillna(0).any()),
    )
    code = record.code
    if not code and record.by is None and "theta" in estimates:
        code = _rerun_code(record, spec)
    respondents = 1 if "cb.AreaData.from_units(" in (code or "") else None
    return replace(
        record, model_spec=spec, noisy_covariates=noisy, code=code, respondents=respondents
    )


def _call(name: str, *arguments: str, **options: Any) -> str:
    given = [*arguments, *(f"{k}={v!r}" for k, v in options.items() if v not in (None, "", "none"))]
    return f"cb.{name}(\n    " + ",\n    ".join(given) + ",\n)"


def _data_code(record: Record) -> str:
    columns = record.columns or {}
    options = columns | {"transform": record.transform}
    formula = repr(record.formula)
    if columns.keys() & {"se", "var", "moe", "n"}:
        return _call("AreaData.from_frame", formula, "TABLE", **options)
    if columns:
        return _call("AreaData.from_units", formula, "UNITS", "population=POPULATION", **options)
    return "AREAS"


def _rerun_code(record: Record, spec: ModelSpec) -> str:
    """Release 0.1 recorded its options, and not its calls."""
    seed = int(str(record.seed)) if str(record.seed).isdigit() else None
    run = {"draws": record.draws, "ci_prob": record.ci_prob, "rng": seed}
    if spec.unit_level:
        model = (record.columns or {}) | {"method": record.method, "design": record.design}
        tables = ("UNITS", "population=POPULATION")
        return "result = " + _call("fit_nested", repr(record.formula), *tables, **model, **run)
    arguments = ["areas"]
    if spec.spatial:
        arguments.append("neighbours=NEIGHBOURS")
    if record.variances == "posterior":
        arguments.append("variances=POSTERIOR")
    if record.priors:
        arguments.append("priors=PRIORS")
    options: dict[str, Any] = {}
    if record.variances in ("known", "shrink"):
        options["variances"] = record.variances
    if record.engine == "pymc":
        options |= {"effects": record.effects, "spread": record.spread, "chains": record.chains}
        options |= {"nuts_sampler": record.sampler} | (record.sampler_options or {})
    else:
        options["method"] = record.method
        options["guard"] = False if str(record.method).startswith("cbp") else None
        options["interval"] = None if record.interval == "direct" else record.interval
    verb = {"pymc": "sample", "bootstrap": "bootstrap"}.get(record.engine or "", "fit")
    code = f"areas = {_data_code(record)}\nresult = {_call(verb, *arguments, **(options | run))}"
    if record.benchmark:
        arguments = ["result", "TARGET", "WEIGHTS"]
        code += "\nresult = " + _call("benchmark", *arguments, method=record.benchmark)
    return code
