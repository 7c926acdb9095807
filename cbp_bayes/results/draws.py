"""Draws of theta, which are made and summarised a block of areas at a time, and read back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError, check_count, check_probability, warn
from cbp_bayes.limits import check_room
from cbp_bayes.messages import Text, arg, phrase, term
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Groups, Result, estimates_of, unpack

#: Beside the draws by area, a run is taken to hold this many numbers for each draw and
#: coefficient, and this many more for each draw.
_NUMBERS_PER_COEFFICIENT = 40
_NUMBERS_PER_DRAW = 600

KEEP_FEWER = phrase("Pass {keep_draws=False} to keep only the summaries, or lower {draws=}.")


@dataclass(frozen=True)
class Replicates:
    """Draws of the parameters, and a function that draws the areas block by block.

    `areas` must be called on consecutive blocks. It gives `theta`, and `sigma2` where variances
    are modelled, on the model's scale as (areas, draws).
    """

    count: int
    areas: Callable[[slice], dict[str, Array]]
    parameters: dict[str, Array] = field(default_factory=dict)  # draws along the first axis

    @classmethod
    def whole(cls, drawn: dict[str, Array], parameters: dict[str, Array]) -> Self:
        """From draws that were made for all areas at once."""
        count = drawn["theta"].shape[1]
        return cls(count, lambda rows: {name: v[rows] for name, v in drawn.items()}, parameters)

    def changing_theta(self, change: Callable[[Array, slice], Array]) -> Self:
        """The replicates, with each block of theta passed through `change` along with its rows."""

        def draw(rows: slice) -> dict[str, Array]:
            drawn = self.areas(rows)
            return drawn | {"theta": change(drawn["theta"], rows)}

        return replace(self, areas=draw)


def check_draws(draws: int, ci_prob: float) -> None:
    """Refuse a number of draws or a level that makes no sense."""
    check_count("draws", draws, 2)
    check_probability("ci_prob", ci_prob)


def warn_of_few_draws(draws: int, ci_prob: float) -> None:
    """Warn if even the most extreme draws do not hold the level between them."""
    needed = int(np.ceil(2 / (1 - ci_prob) - 1 - 1e-9))
    if draws < needed:
        problem = f"{draws} draws cannot reach " + arg("ci_prob", float(ci_prob))
        warn(problem + ". Use " + arg("draws", needed) + " or more.", "coverage")


def kept_arrays(areas: AreaData, variances: Any, keep_draws: bool) -> int:
    """The number of arrays of draws by area in the result: theta, and sigma2 if it is modelled."""
    if not keep_draws:
        return 0
    unmodelled = areas.effective_n is None and areas.stand_in is None
    return 1 if unmodelled or (isinstance(variances, str) and variances == "known") else 2


def check_memory(areas: AreaData, draws: int, arrays: int) -> None:
    """Refuse a run that cannot fit in memory. `arrays` of draws by area are held at once."""
    numbers = len(areas) * arrays + _NUMBERS_PER_COEFFICIENT * len(areas.coef) + _NUMBERS_PER_DRAW
    remedy = KEEP_FEWER if arrays in (1, 2) else phrase("Lower {draws=}.")
    check_room(len(areas), draws, 8 * draws * numbers, remedy)


def _to_user_scale(areas: AreaData, draws: Array, rows: slice) -> Array:
    """Draws of theta as (areas, draws), back on the user's scale. They may be changed in place."""
    draws = areas.scale.back_draws(draws)
    exact = areas.exact[rows]
    draws[exact] = areas.direct[rows][exact, None]
    draws[areas.censored[rows]] = np.nan
    return draws


def collect(
    areas: AreaData,
    replicates: Replicates,
    summarise: Callable[[Array, slice], dict[str, Array]],
    keep: bool,
    advance: Callable[[float], None],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Summaries by area, and the posterior's arrays with draws along the first axis.

    `summarise` is given a block's draws of theta, on the user's scale, and its rows.
    """
    summaries = []
    kept: dict[str, Array] = {}
    for rows in blocks(len(areas), 2 * replicates.count):
        drawn = replicates.areas(rows)
        drawn["theta"] = _to_user_scale(areas, drawn["theta"], rows)
        summaries.append(summarise(drawn["theta"], rows))
        if keep:
            for name, values in drawn.items():
                if name not in kept:
                    kept[name] = np.empty((len(areas), replicates.count))
                kept[name][rows] = values
        advance((rows.stop - rows.start) / len(areas))
    if "sigma2" in kept:
        kept["sigma2"][areas.exact] = 0
        kept["sigma2"][~areas.sampled] = np.nan
    by_area = {name: np.concatenate([block[name] for block in summaries]) for name in summaries[0]}
    return by_area, {name: values.T for name, values in kept.items()} | replicates.parameters


def theta_draws(groups: Groups) -> Array | None:
    """One fit's draws as (areas, draws), if it has them."""
    if "theta" not in groups.get("posterior", ()):
        return None
    theta = groups["posterior"]["theta"]
    draws = np.moveaxis(theta.to_numpy(), theta.get_axis_num("area"), 0)
    return draws.reshape(len(draws), -1)


def check_draws_kept(result: Result, what: Text) -> None:
    """Refuse a result with no draws by area."""
    estimates_of(result, stacked=True)
    if "theta" not in unpack(result).get("posterior", ()):
        raise InputError(
            what
            + phrase(" needs draws, and this result has none. Use {cb.sample}, or {cb.bootstrap}")
            + term(" with keep_draws=True.", ".")
        )


def level_of(estimates: xr.Dataset, ci_prob: float | None = None) -> float:
    """The level asked for, or else the result's own."""
    level = record_of(estimates).level if ci_prob is None else ci_prob
    check_probability("ci_prob", level)
    return float(level)
