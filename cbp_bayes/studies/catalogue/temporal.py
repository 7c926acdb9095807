"""The league over time: repeated samples of real panels with known means."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.fit import fit
from cbp_bayes.studies.scenarios.panel_populations import PANELS, panel_population
from cbp_bayes.studies.study import Study, grid


def panel_league(
    rng: np.random.Generator, panel: str = "delays", forecast: bool = False
) -> tuple[AreaData, Array]:
    """One sample, with a level for each period; or with a trend, and no sample in the last."""
    units = panel_population(panel)
    table = units.sample(rng)
    if forecast:
        table.loc[table["time"] == table["time"].max(), ["y", "se"]] = np.nan
    formula = units.formula + (" + time" if forecast else " + C(time)")
    areas = AreaData.from_frame(formula, table, area="area", time="time", se="se", n="n")
    return areas, units.truth


def period_by_period(areas: AreaData, rng: np.random.Generator) -> Array:
    """The default fit of each period alone, by row."""
    formula = areas.formula.rpartition(" + ")[0]
    theta = np.full(len(areas), np.nan)
    for _, table in areas.frame.reset_index(drop=True).groupby("time"):
        if table["y"].notna().any():
            alone = AreaData.from_frame(formula, table, area="area", se="se", n="n")
            theta[table.index] = fit(alone)["theta"]
    return theta


_LEAGUE = Study(
    "Real panels with known means",
    panel_league,
    grid(panel=list(PANELS)),
    {"bootstrap": {"draws": 1000}, "reml": {"engine": "point", "method": "eblup-reml"}},
    replications=30,
    intervals=True,
    baseline=("period by period", period_by_period),
)
STUDIES = {
    "league-panels": _LEAGUE,
    "league-forecasts": replace(
        _LEAGUE,
        title="The real panels' last period, forecast from the others",
        settings=grid(panel=list(PANELS), forecast=True),
        baseline=None,
    ),
}
