"""What follows from the draws of each area: ranks and exceedance."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.errors import InputError, check_probability
from cbp_bayes.messages import Text, phrase, term, verb
from cbp_bayes.results.container import Result, estimates_of, unpack
from cbp_bayes.results.parts.keyed_values import Given
from cbp_bayes.results.parts.split import Part, names_by_area, over_parts


def theta_draws(result: Result) -> Array | None:
    """The draws as (areas, draws), if the result has them."""
    posterior = unpack(result).get("posterior")
    if posterior is None or "theta" not in posterior:
        return None
    theta = posterior["theta"]
    return np.moveaxis(theta.to_numpy(), theta.get_axis_num("area"), 0).reshape(
        theta.sizes["area"], -1
    )


def check_draws_kept(result: Result, what: Text) -> None:
    """Refuse a result with no draws by area."""
    estimates_of(result, stacked=True)
    if "theta" not in unpack(result).get("posterior", ()):
        raise InputError(
            what
            + phrase(" needs draws, and this result has none. Use {cb.sample}, or {cb.bootstrap}")
            + term(" with keep_draws=True.", ".")
        )


def level_of(estimates: xr.Dataset, ci_prob: float | None) -> float:
    """The level asked for, or else the result's own."""
    level = estimates.attrs.get("ci_prob", 0.95) if ci_prob is None else ci_prob
    check_probability("ci_prob", level)
    return float(level)


def ranks(result: Result, *, descending: bool = False, ci_prob: float | None = None) -> xr.Dataset:
    """Each area's expected `rank`, with an interval from `lower` to `upper`.

    Rank 1 is the lowest value, or the highest if `descending`. Areas with no estimate get no
    rank. The level is the result's own unless `ci_prob` is given. Areas are ranked within each
    group and period.
    """
    check_draws_kept(result, verb("cb.ranks"))
    return over_parts(result, lambda part: _ranks(part, descending, ci_prob))


def _ranks(part: Part, descending: bool, ci_prob: float | None) -> xr.Dataset:
    estimates, draws = part.estimates, theta_draws(part.groups)
    assert draws is not None
    level, ranked = level_of(estimates, ci_prob), np.isfinite(estimates["theta"].to_numpy())
    places = np.empty((ranked.sum(), draws.shape[1]), dtype=np.float32)
    for block in blocks(draws.shape[1], len(draws)):
        places[:, block] = rankdata(draws[ranked, block] * (-1 if descending else 1), axis=0)
    found = np.full((3, len(draws)), np.nan)
    found[0, ranked] = places.mean(axis=1, dtype=float)
    found[1, ranked] = np.quantile(places, (1 - level) / 2, axis=1, method="lower")
    found[2, ranked] = np.quantile(places, (1 + level) / 2, axis=1, method="higher")
    # An area that is nearly always first still has a mean rank above 1.
    found[1], found[2] = (
        np.minimum(found[1], np.floor(found[0])),
        np.maximum(found[2], np.ceil(found[0])),
    )
    variables = {n: ("area", v) for n, v in zip(("rank", "lower", "upper"), found, strict=True)}
    attrs = {"ci_prob": level, "first": "highest" if descending else "lowest"}
    return xr.Dataset(variables, names_by_area(estimates), attrs)


def exceedance(result: Result, threshold: Any) -> xr.DataArray:
    """The chance that each area's true value is above a threshold on the user's scale.

    `threshold` is one number, or one for each area in the forms that `aggregate` takes.
    """
    check_draws_kept(result, verb("cb.exceedance"))
    thresholds = Given(threshold, result, "threshold")

    def chance(part: Part) -> xr.Dataset:
        estimates, draws = part.estimates, theta_draws(part.groups)
        assert draws is not None
        above = (draws > thresholds.numbers(part)[:, None]).mean(axis=1)
        above[np.isnan(estimates["theta"].to_numpy())] = np.nan
        return xr.Dataset({"exceedance": ("area", above)}, names_by_area(estimates))

    return over_parts(result, chance)["exceedance"]
