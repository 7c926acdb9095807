"""What `compare` and `study` do."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.cli import outputs
from cbp_bayes.cli.job import inputs
from cbp_bayes.cli.messages import say
from cbp_bayes.engines.by_name import options_of, run_engine
from cbp_bayes.engines.table import methods
from cbp_bayes.errors import check_choice
from cbp_bayes.files.columns import column
from cbp_bayes.options.command import ENGINE
from cbp_bayes.options.panels import FITTING, Flags
from cbp_bayes.randomness import whole_seed
from cbp_bayes.results.derived.compare import compare


def _names(options: list[str]) -> list[str]:
    return [name.strip() for option in options for name in option.split(",")]


def scores(comparison: xr.Dataset) -> pd.DataFrame:
    """A comparison's summaries, with one row for each period and method."""
    names = [n for n, v in comparison.items() if "area" not in v.dims and n != "ci_prob"]
    return comparison[names].to_dataframe(comparison["mean_width"].dims).reset_index()


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers to four figures, and nothing for a gap."""

    def text(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "" if np.isnan(cell) else f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:#.4g}"

    return table.map(text)


def run_compare(flags: Flags) -> None:
    """Fit each method to the same data, and print their summaries."""
    from cbp_bayes.plots.estimates import plot_compare

    paths = flags.get("out", [])
    alone = [(path, ()) for path in paths]
    outputs.check_outputs(alone, outputs.DATASET_FORMATS, inputs.input_files(flags))
    names = _names(flags.pop("method", [])) or ["cbp", "eblup-reml", "obp", "direct"]
    check_choice("--engine", flags.get("engine", ENGINE.choices[0]), ENGINE.choices)
    default, *others = ENGINE.choices
    names += [engine for engine in others if flags.get("engine") == engine]
    for name in names:
        check_choice("--method", name, (*methods(), *others))
    engines = {name: name if name in others else default for name in names}
    inputs.check_values(flags, FITTING)
    inputs.check_engines(flags, set(engines.values()))
    plan, frame = inputs.with_tables(inputs.plan_of(flags, default), flags)
    areas, seed, results = plan.chosen(plan.candidates(frame)), whole_seed(flags.get("seed")), {}
    true = column(areas.frame, flags["truth"]).to_numpy() if "truth" in flags else None
    for name, engine in engines.items():
        wanted = {"method": name, "keep_draws": False}
        options = inputs.engine_options(flags, engine)
        options |= {option: v for option, v in wanted.items() if option in options_of(engine)}
        if name == "direct":
            options.pop("neighbours", None)
        results[name] = run_engine(areas, engine, options, seed)
    found = compare(results, true).assign_attrs(seed=str(seed))
    by_area = found[[name for name, values in found.items() if "area" in values.dims]]
    sheets = {
        "estimates": by_area.to_dataframe(found["theta"].dims).reset_index(),
        "methods": scores(found),
    }
    latest = {"time": -1} if "time" in found.dims else {}
    outputs.write_dataset(found, sheets, lambda whole: plot_compare(whole.isel(latest)), paths)
    outputs.print_table(as_text(sheets["methods"]))
    say(f"over the areas that every method estimates; seed {seed}")


def run_study(name: str | None, flags: Flags) -> None:
    """Run a study and print its scores, or list the studies."""
    from cbp_bayes import studies

    if name is None:
        outputs.print_table(pd.DataFrame(studies.NAMES.items(), columns=["study", "shows"]), 2)
        return
    paths, names = flags.pop("out", []), _names(flags.pop("method", []))
    outputs.check_outputs([(path, ()) for path in paths], outputs.DATASET_FORMATS, [])
    found = studies.run(name, names or None, rng=flags.pop("seed", None), **flags)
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
    if league := "relative_width" in table:
        wanted = ["coverage", "coverage_worst", "relative_width", "relative_mse"]
    outputs.print_table(
        as_text(table[["setting", "method", *(n for n in wanted if n in table)]]), 2
    )
    if league:
        print()
        outputs.print_table(as_text(studies.table(found, overall=True).reset_index()))
    say(f"{found.attrs['replications']:,} replications, seed {found.attrs['seed']}")
