"""What a resampling scheme hands over, and how it becomes a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import check_count, check_probability, warn
from cbp_bayes.limits import check_room
from cbp_bayes.results.build import (
    Estimates,
    data_groups,
    estimates_group,
    posterior_group,
    to_user_scale,
)
from cbp_bayes.results.container import Result, pack
from cbp_bayes.results.quantiles import summarise


@dataclass(frozen=True)
class Replicates:
    """Draws of the parameters, and a function that draws the areas block by block.

    `areas` must be called on consecutive blocks. It gives `theta`, and `sigma2` where variances
    are modelled, on the model's scale as (areas, draws).
    """

    count: int
    areas: Callable[[slice], dict[str, Array]]
    parameters: dict[str, Array] = field(default_factory=dict)  # draws along the first axis


def check_draws(draws: int, ci_prob: float) -> tuple[str, ...]:
    """Refuse bad options, and warn if there are too few draws to reach the level."""
    check_count("draws", draws, 2)
    check_probability("ci_prob", ci_prob)
    needed = int(np.ceil(2 / (1 - ci_prob) - 1 - 1e-9))
    if draws >= needed:
        return ()
    return (
        warn(
            f"{draws} draws cannot reach ci_prob={ci_prob}. Use draws={needed} or more.", "coverage"
        ),
    )


def check_memory(areas: AreaData, draws: int, arrays: int) -> None:
    """Refuse a run that cannot fit in memory. `arrays` of draws by area are held at once."""
    needed = 8 * draws * (len(areas) * arrays + 40 * len(areas.coef) + 600)
    remedy = "Pass keep_draws=False to keep only the summaries, or lower draws=."
    check_room(len(areas), draws, needed, remedy if arrays in (1, 2) else "Lower draws=.")


def collect(
    areas: AreaData,
    theta: Array,
    replicates: Replicates,
    level: float,
    keep: bool,
    advance: Callable[[float], None],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Summaries by area about `theta`, and the posterior's arrays."""
    summaries: dict[str, Array] = {
        name: np.empty(len(areas)) for name in ("rmse", "lower", "upper")
    }
    kept: dict[str, Array] = {}
    for rows in blocks(len(areas), 2 * replicates.count):
        drawn = replicates.areas(rows)
        drawn["theta"] = to_user_scale(areas, drawn["theta"], rows)
        for name, values in summarise(drawn["theta"], theta[rows], level).items():
            summaries[name][rows] = values
        for name, values in drawn.items() if keep else ():
            if name not in kept:
                kept[name] = np.empty((len(areas), replicates.count))
            kept[name][rows] = values
        advance((rows.stop - rows.start) / len(areas))
    if areas.scale.name == "log":
        # With few areas the draws may have no variance, and a few of them would set the rmse.
        reach = np.maximum(summaries["upper"] - theta, theta - summaries["lower"])
        summaries["rmse"] = np.minimum(
            summaries["rmse"], reach * ndtri(0.975) / ndtri((1 + level) / 2)
        )
    if "sigma2" in kept:
        kept["sigma2"][areas.exact] = 0
        kept["sigma2"][~areas.sampled] = np.nan
    posterior = {name: values.T for name, values in kept.items()} | replicates.parameters
    return summaries, {name: values[None] for name, values in posterior.items()}


def assemble(
    areas: AreaData,
    point: Estimates,
    summaries: dict[str, Array],
    posterior: dict[str, Array],
    warnings: tuple[str, ...],
    **attrs: Any,
) -> Result:
    """A point fit with its intervals and draws, in the installed stack's container."""
    found = replace(
        point,
        by_area=point.by_area | summaries,
        attrs=point.attrs | {"engine": "bootstrap"} | attrs,
        warnings=point.warnings + warnings,
    )
    groups = {"estimates": estimates_group(areas, found)}
    if posterior:
        groups["posterior"] = posterior_group(areas, posterior)
    return pack(groups | data_groups(areas))
