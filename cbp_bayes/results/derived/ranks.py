"""What follows from the draws of each area: ranks and exceedance."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from cbp_bayes.core.arrays import blocks
from cbp_bayes.messages import verb
from cbp_bayes.record import Record, annotated
from cbp_bayes.results.container import Result, names_by_area
from cbp_bayes.results.draws import check_draws_kept, level_of, theta_draws
from cbp_bayes.results.parts.keyed_values import KeyedValues
from cbp_bayes.results.parts.split import Part, over_parts


def ranks(result: Result, *, descending: bool = False, ci_prob: float | None = None) -> xr.Dataset:
    """Each area's expected `rank`, with an interval from `lower` to `upper`.

    Rank 1 is the lowest value, or the highest if `descending`. Areas with no estimate get no
    rank. The level is the result's own unless `ci_prob` is given. Areas are ranked within each
    group and period.
    """
    check_draws_kept(result, verb("cb.ranks"))
    return over_parts(result, lambda part: _ranks(part, descending, ci_prob))


def _ranks(part: Part, descending: bool, ci_prob: float | None) -> xr.Dataset:
    draws = theta_draws(part.groups)
    assert draws is not None
    level = level_of(part.estimates, ci_prob)
    ranked = np.isfinite(part.estimates["theta"].to_numpy())
    sign = -1 if descending else 1
    rank_draws = np.empty((ranked.sum(), draws.shape[1]), dtype=np.float32)
    for block in blocks(draws.shape[1], len(draws)):
        rank_draws[:, block] = rankdata(draws[ranked, block] * sign, axis=0)
    rank, lower, upper = np.full((3, len(draws)), np.nan)
    rank[ranked] = rank_draws.mean(axis=1, dtype=float)
    lower[ranked] = np.quantile(rank_draws, (1 - level) / 2, axis=1, method="lower")
    upper[ranked] = np.quantile(rank_draws, (1 + level) / 2, axis=1, method="higher")
    # An area that is nearly always first still has a mean rank above 1, which the limits must hold.
    variables = {
        "rank": ("area", rank),
        "lower": ("area", np.minimum(lower, np.floor(rank))),
        "upper": ("area", np.maximum(upper, np.ceil(rank))),
    }
    record = Record(ci_prob=level, first="highest" if descending else "lowest")
    return annotated(xr.Dataset(variables, names_by_area(part.estimates)), record)


def exceedance(result: Result, threshold: Any) -> xr.DataArray:
    """The chance that each area's true value is above a threshold on the user's scale.

    `threshold` is one number, or one for each area in the forms that `aggregate` takes.
    """
    check_draws_kept(result, verb("cb.exceedance"))
    thresholds = KeyedValues(threshold, result, "threshold")

    def chance(part: Part) -> xr.Dataset:
        draws = theta_draws(part.groups)
        assert draws is not None
        above = (draws > thresholds.numbers(part)[:, None]).mean(axis=1)
        above[np.isnan(part.estimates["theta"].to_numpy())] = np.nan
        return xr.Dataset({"exceedance": ("area", above)}, names_by_area(part.estimates))

    return over_parts(result, chance)["exceedance"]
