"""What `estimate`, `compare` and `study` do."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.cli import inputs, outputs
from cbp_bayes.cli.app import say
from cbp_bayes.cli.options import Data, Estimate, Model
from cbp_bayes.data.columns import column
from cbp_bayes.errors import InputError, check_choice, counted, holding_warnings, warn
from cbp_bayes.fitting.point import METHODS
from cbp_bayes.randomness import whole_seed
from cbp_bayes.results.comparison import compare
from cbp_bayes.results.container import pack, unpack
from cbp_bayes.results.table import check_thresholds
from cbp_bayes.studies.engines import run_engine
from cbp_bayes.studies.groups import estimate_by

_ENGINES = ("bootstrap", "pymc")


def _fit(data: Data, run: Estimate, options: dict[str, Any], seed: int) -> Any:
    if run.by is None:
        if run.workers != 1 or run.scheduler:
            raise InputError("--workers and --scheduler spread the groups of --by. Add --by.")
        return run_engine(inputs.load_areas(data), run.engine, options, seed)
    if data.population is not None:
        raise InputError("--by needs a table of direct estimates, not respondent rows.")
    if data.covariates is not None:
        options["covariates"] = inputs.read_beside(data, data.covariates, area=data.area)
    return estimate_by(
        data.formula, inputs.read_main(data, run.by), by=run.by, engine=run.engine, rng=seed,
        workers=run.workers, scheduler=run.scheduler, **inputs.frame_options(data), **options,
    )  # fmt: skip


def run_estimate(data: Data, model: Model, run: Estimate) -> None:
    """Fit, write and print."""
    paths, flags = run.out or [], {"caution": run.caution, "suppress": run.suppress}
    outputs.check_outputs(paths, outputs.RESULT_FORMATS, inputs.input_files(data, model, run.map))
    check_thresholds(**flags)
    check_choice("--engine", run.engine, _ENGINES)
    inputs.check_engines(model, {run.engine})
    endings, seed = {path.suffix.lower() for path in paths}, whole_seed(model.seed)
    if run.map and ".html" not in endings:
        raise InputError("--map is for the report. Add --out report.html.")
    if run.engine == "pymc" and (run.method or run.no_draws):
        raise InputError(
            "--method and --no-draws need --engine bootstrap. Change one or the other."
        )
    held: list[str] = []
    try:
        with holding_warnings() as held:
            options = inputs.engine_options(data, model, run.engine)
            if run.engine == "bootstrap":
                keep = ".nc" in endings and not run.no_draws
                options |= {"method": run.method or "cbp", "keep_draws": keep}
            groups = unpack(_fit(data, run, options, seed))
    finally:
        for message in held:
            warn(message)
    record = inputs.provenance(data, model, run, seed) | {"warnings": "\n".join(held)}
    estimates = groups["estimates"] = groups["estimates"].assign_attrs(record)
    result = pack(groups)
    outputs.write_result(result, paths, flags, title=run.title, shapes=run.map, key=run.map_key)
    outputs.print_estimates(result, 20 if paths else None, **flags)
    if "error" in estimates and (failed := estimates["error"].to_numpy() != "").any():
        names = estimates[estimates.attrs["by"]].to_numpy()[failed]
        raise InputError(f"{counted(names, 'group')} could not be fitted. The others were kept.")


def _names(options: list[str]) -> list[str]:
    return [name.strip() for option in options for name in option.split(",")]


def scores(comparison: xr.Dataset) -> pd.DataFrame:
    """A comparison's summaries, with one row for each method."""
    names = [n for n, v in comparison.items() if v.dims == ("method",) and n != "ci_prob"]
    return comparison[names].to_dataframe().reset_index()


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers to four figures, and nothing for a gap."""

    def text(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "" if np.isnan(cell) else f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:#.4g}"

    return table.map(text)


def run_compare(
    data: Data, model: Model, methods: list[str], engine: str, truth: str | None, paths: list[Path]
) -> None:
    """Fit each method to the same data, and print their summaries."""
    from cbp_bayes.report.plots import plot_compare

    outputs.check_outputs(paths, outputs.DATASET_FORMATS, inputs.input_files(data, model))
    check_choice("--engine", engine, _ENGINES)
    names = (_names(methods) or ["cbp", "eblup-reml", "obp", "direct"]) + ["pymc"] * (
        engine == "pymc"
    )
    for name in names:
        check_choice("--method", name, (*METHODS, "pymc"))
    engines = {name: "pymc" if name == "pymc" else "bootstrap" for name in names}
    inputs.check_engines(model, set(engines.values()))
    areas, seed, results = inputs.load_areas(data), whole_seed(model.seed), {}
    true = None if truth is None else column(areas.frame, truth).to_numpy()
    for name, kind in engines.items():
        options = inputs.engine_options(data, model, kind)
        if kind == "bootstrap":
            options |= {"method": name, "keep_draws": False}
        if name == "direct":
            options.pop("neighbours", None)
        results[name] = run_engine(areas, kind, options, seed)
    found = compare(results, true).assign_attrs(seed=str(seed))
    by_area = found[[name for name, values in found.items() if "area" in values.dims]]
    sheets = {
        "estimates": by_area.to_dataframe(["method", "area"]).reset_index(),
        "methods": scores(found),
    }
    outputs.write_dataset(found, sheets, plot_compare, paths)
    outputs.print_table(as_text(sheets["methods"]))
    say(f"over the areas that every method estimates; seed {seed}")


def run_study(name: str | None, methods: list[str], options: dict, paths: list[Path]) -> None:
    """Run a study and print its scores, or list the studies."""
    from cbp_bayes import studies

    if name is None:
        outputs.print_table(pd.DataFrame(studies.NAMES.items(), columns=["study", "shows"]), 2)
        return
    outputs.check_outputs(paths, outputs.DATASET_FORMATS, [])
    found = studies.run(name, _names(methods) or None, **options)
    table = studies.table(found).reset_index()
    outputs.write_dataset(found, {"scores": table}, studies.plot, paths)
    wanted = [
        "mspe",
        "mspe_se",
        "relative_mspe",
        "coverage",
        "coverage_se",
        "coverage_noisy",
        "width_ratio",
    ]
    outputs.print_table(
        as_text(table[["setting", "method", *(n for n in wanted if n in table)]]), 2
    )
    say(f"{found.attrs['replications']:,} replications, seed {found.attrs['seed']}")
