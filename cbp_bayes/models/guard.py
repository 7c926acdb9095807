"""Guard the CBP against a regression that is carried to an area which it gave no weight.

The risk estimate is a sum over areas, and a precise area adds next to nothing to it. So the
compromise may ignore such an area, miss it by far if its covariates are unusual, and then shrink it
towards that miss. The likelihood's weights do not ignore it, and their estimate is used instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import holding_warnings, warn
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.models.estimates import moves
from cbp_bayes.models.protocol import AreaModel, Prediction
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates

_NOTE = "the compromise regression is far off here, so the likelihood's estimate is used"


def _whole_areas(areas: AreaData, rows: Mask) -> Mask:
    """With all periods of these rows' areas, as an area's changes need draws from one run."""
    if areas.panel is None:
        return rows
    return np.isin(areas.panel.area_index, areas.panel.area_index[rows])


def _residuals(model: AreaModel, scaled_by: AreaModel) -> Array:
    """The distances from one fit's regression, in the standard deviations of another's."""
    areas, own, other = model.areas, model.prediction.regression, scaled_by.prediction.regression
    found = np.zeros(len(areas))
    if own is not None and other is not None:
        gap = areas.y - areas.X @ own.beta - own.offset
        found[areas.sampled] = np.abs(gap[areas.sampled]) / other.sd
    return found


@dataclass(frozen=True)
class Guarded:
    """One fit, with another's estimates and draws in some rows."""

    main: AreaModel
    other: AreaModel
    rows: Mask

    areas = property(lambda self: self.main.areas)
    method = property(lambda self: self.main.method)
    variances = property(lambda self: self.main.variances)

    @cached_property
    def prediction(self) -> Prediction:
        main, other = self.main.prediction, self.other.prediction

        def either(first: Any, second: Any) -> Any:
            return first and second and (lambda: np.where(self.rows, second(), first()))

        codes = dict.fromkeys(self.areas.area[self.rows].tolist())
        message = phrase(
            "the compromise regression gives {areas} little weight and lies far from the direct "
            "estimate, so the likelihood's estimate is used there. Check the covariates, and "
            "whether the row is a total. {guard=False} turns this off.",
            areas=named_areas(codes),
        )
        warn(message, "areas")
        return replace(
            main,
            mean=np.where(self.rows, other.mean, main.mean),
            shrinkage=np.where(self.rows, other.shrinkage, main.shrinkage),
            variance=either(main.variance, other.variance),
            mse=either(main.mse, other.mse),
            record=replace(main.record, guarded=int(self.rows.sum())),
            notes=main.notes | dict.fromkeys(np.flatnonzero(self.rows).tolist(), _NOTE),
        )

    def refit(self, interval: str, draws: int, random: Streams) -> tuple[Any, Replicates]:
        refits, own = self.main.refit(interval, draws, random), Streams(random.parent)
        return refits, self.other.draw(self.other.refit(interval, draws, own), own)

    def draw(self, refits: tuple[Any, Replicates], random: Streams) -> Replicates:
        main, other = self.main.draw(refits[0], random), refits[1]
        # What is predicted for unsampled areas is as doubtful as the regression.
        swapped = self.rows | ~_whole_areas(self.areas, self.areas.sampled)

        def draw(rows: slice) -> dict[str, Array]:
            drawn, instead = main.areas(rows), other.areas(rows)
            return {k: np.where(swapped[rows, None], instead[k], v) for k, v in drawn.items()}

        return replace(main, areas=draw)


def guarded(model: AreaModel, likelihood: Callable[[], AreaModel]) -> AreaModel:
    """The fit, unless it is a CBP that moves some areas twice as far as the `likelihood` fit does.

    Such an area must have moved by over a standard error, and be very precise, or have moved by
    five, or lie implausibly far from the compromise regression and not from the likelihood's.
    """
    if not model.method.startswith("cbp"):
        return model
    move, variance = moves(model), model.variances.value
    gross = (variance < np.nanmedian(variance) / 100) | (move > 5)
    extreme = max(3, -ndtri(0.025 / model.areas.sampled.sum()))
    rows = (move > 1) & (gross | (_residuals(model, model) > extreme))
    if not rows.any():
        return model
    with holding_warnings():
        other = likelihood()
        missed = _residuals(model, other) > np.maximum(extreme, 2 * _residuals(other, other))
        rows &= (gross | missed) & (moves(other) < move / 2)
    return Guarded(model, other, _whole_areas(model.areas, rows)) if rows.any() else model
