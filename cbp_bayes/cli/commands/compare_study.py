"""What `compare` and `study` do."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.cli import outputs
from cbp_bayes.cli.job import inputs
from cbp_bayes.cli.messages import say
from cbp_bayes.engines.by_name import options_of, run_engine
from cbp_bayes.engines.table import choose_method, methods
from cbp_bayes.errors import check_choice
from cbp_bayes.files.columns import column
from cbp_bayes.models.protocol import Settings, spec_of
from cbp_bayes.options.command import ENGINE
from cbp_bayes.options.panels import FITTING, Flags, check_flags, only, without
from cbp_bayes.randomness import whole_seed
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.derived.compare import compare

_USUAL_METHODS = ("cbp", "eblup-reml", "obp", "direct")
#: The scores that `study` prints, for a study of real populations and for any other.
_LEAGUE_SCORES = ("coverage", "coverage_worst", "relative_width", "relative_mse")
_SCORES = (
    "mspe", "mspe_se", "relative_mspe", "coverage", "coverage_se", "coverage_noisy", "width_ratio",
)  # fmt: skip


def _method_names(flags: Flags) -> list[str]:
    """The names in `--method`, which may be repeated or hold commas."""
    return [name.strip() for names in flags.get("method", ()) for name in names.split(",")]


def _checked_paths(flags: Flags) -> list[Path]:
    paths = flags.get("out", [])
    single_files = [(path, ()) for path in paths]
    outputs.check_outputs(single_files, outputs.DATASET_FORMATS, inputs.input_files(flags))
    return paths


def _cell_text(cell: Any) -> str:
    """A number to four figures, and nothing for a gap."""
    if not isinstance(cell, float):
        return str(cell)
    if np.isnan(cell):
        return ""
    return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:#.4g}"


def _engines(flags: Flags) -> dict[str, str]:
    """The engine for each method that is to be compared. The other engines count as methods."""
    default, *others = ENGINE.choices
    check_flags(flags, ENGINE)
    names = _method_names(flags) or list(_USUAL_METHODS)
    if flags.get("engine") in others:
        names.append(flags["engine"])
    for name in names:
        check_choice("--method", name, (*methods(), *others))
    return {name: name if name in others else default for name in names}


def _sheets(comparison: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A comparison's estimates by area, and its summaries for each period and method."""
    by_area = [name for name, values in comparison.items() if "area" in values.dims]
    summaries = [name for name in comparison if name not in (*by_area, "ci_prob")]
    return {
        "estimates": comparison[by_area].to_dataframe(comparison["theta"].dims).reset_index(),
        "methods": comparison[summaries].to_dataframe(comparison["mean_width"].dims).reset_index(),
    }


def run_compare(flags: Flags) -> None:
    """Fit each method to the same data, and print their summaries."""
    from cbp_bayes.plots.estimates import plot_compare

    paths = _checked_paths(flags)
    engines = _engines(flags)
    named = "method" in flags
    flags = without(flags, "method")
    inputs.check_values(flags, FITTING)
    inputs.check_engines(flags, set(engines.values()))
    plan, frame = inputs.with_tables(inputs.plan_of(flags, "bootstrap"), flags)
    areas = plan.chosen(plan.candidates(frame))
    seed = whole_seed(flags.get("seed"))
    truth = column(areas.frame, flags["truth"]).to_numpy() if "truth" in flags else None
    if not named:
        options = inputs.engine_options(flags, "bootstrap")
        settings = Settings("auto", **only(options, "variances", "guard"))
        spec = spec_of(areas, options.get("neighbours"))
        default = choose_method(areas, spec, settings, options.get("interval", "auto"))
        if areas.linked:  # The other usual methods need each estimate on the model's scale.
            engines = without(engines, "cbp", "obp", "direct")
        engines[default.method] = "bootstrap"
    results = {}
    for name, engine in engines.items():
        options = inputs.engine_options(flags, engine)
        options |= only({"method": name, "keep_draws": False}, *options_of(engine))
        if name == "direct":
            options.pop("neighbours", None)
        results[name] = run_engine(areas, engine, options, seed)
    comparison = annotated(compare(results, truth), Record(seed=str(seed)))
    sheets = _sheets(comparison)
    latest = comparison.isel(time=-1, missing_dims="ignore")
    outputs.write_dataset(comparison, sheets, lambda: plot_compare(latest), paths)
    outputs.print_table(sheets["methods"].map(_cell_text))
    say(f"over the areas that every method estimates; seed {seed}")


def run_study(name: str | None, flags: Flags) -> None:
    """Run a study and print its scores, or list the studies."""
    from cbp_bayes import studies

    if name is None:
        outputs.print_table(pd.DataFrame(studies.NAMES.items(), columns=["study", "shows"]), 2)
        return
    paths = _checked_paths(flags)
    options = only(flags, "replications", "workers", "scheduler")
    scores = studies.run(name, _method_names(flags) or None, rng=flags.get("seed"), **options)
    table = studies.table(scores).reset_index()
    outputs.write_dataset(scores, {"scores": table}, lambda: studies.plot(scores), paths)
    is_league = "relative_width" in table
    printed = _LEAGUE_SCORES if is_league else _SCORES
    outputs.print_table(table.filter(["setting", "method", *printed]).map(_cell_text), 2)
    if is_league:
        print()
        outputs.print_table(studies.table(scores, overall=True).reset_index().map(_cell_text))
    record = record_of(scores)
    say(f"{record.replications:,} replications, seed {record.seed}")
