"""Set the estimates' weighted total beside the direct estimates', which has no model's bias."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cbp_bayes.data.transforms import scale_of
from cbp_bayes.record import record_of
from cbp_bayes.results.labels import by_area

#: The variables that can weight a total, from the best, each with its words.
_WEIGHTS = {
    "region_weight": "as in the regions",
    "population_size": "by population",
    "exposure": "by exposure",
    "n": "by sample size",
}


class Totals(NamedTuple):
    """Weighted means over the sampled areas, on the user's scale."""

    estimated: float
    direct: float
    se: float  # of the direct one
    weighting: str


def totals(estimates: xr.Dataset) -> Totals:
    """Both totals. The error leaves out any correlation between the areas' samples."""
    table = by_area(estimates)
    table = table[table["sampled"] & table["theta"].notna()]
    name = next((name for name in _WEIGHTS if name in table and table[name].sum() > 0), "")
    weight = table[name].to_numpy(dtype=float) if name else np.ones(len(table))
    weight = weight / weight.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        modelled = table["model_se"] / scale_of(record_of(estimates)).slope(table["theta"])
    # An error of 0 counts as it is: the squares are unbiased only with the zeros among them.
    se = table["direct_se"].fillna(modelled).to_numpy()
    estimated, direct = weight @ table[["theta", "direct"]].to_numpy()
    return Totals(
        estimated, direct, float(np.linalg.norm(weight * se)), _WEIGHTS.get(name, "equally")
    )
