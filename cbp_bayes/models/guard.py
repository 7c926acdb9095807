"""Guard the CBP against a regression that is carried to an area which it gave no weight.

The risk estimate is a sum over areas, and a precise area adds next to nothing to it. So the
compromise may ignore such an area, miss it by far if its covariates are unusual, and then shrink it
towards that miss. REML's weights do not ignore it, and their estimate is used instead.

An area is guarded if the CBP moves it by a fair distance, and much further than REML does, and if:

- it is very precise; or
- it moves further than any area of the model would; or
- its residual is extreme under the CBP's regression, and much smaller under REML's.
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
from cbp_bayes.models.estimates import IMPLAUSIBLE_MOVE, all_rows, standardised_moves
from cbp_bayes.models.protocol import AreaModel, Prediction
from cbp_bayes.models.variances.base import Variances, very_precise
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates

#: `cbp-sized` needs no guard, as its regression gives every area some of the likelihood's weight.
_GUARDED_METHODS = ("cbp", "cbp-plugin", "cbp-multitau")
#: An estimate within this many standard errors of the direct one is left alone, as the direct one
#: may well err by as much.
_HARMLESS_MOVE = 1
#: The CBP's move or residual must be this many times REML's. If the two fits nearly agree, the
#: fault is not in the compromise's weights.
_TIMES_REML = 2
#: A residual is extreme if the chance of any so large, in either tail, is at most this. It is a
#: Bonferroni bound, so the guard is as seldom set off by many areas as by few.
_FALSE_ALARM_RATE = 0.05
#: With few areas that bound is low, so an extreme residual must also exceed this many sd.
_LEAST_EXTREME = 3

_NOTE = "the compromise regression is far off here, so the likelihood's estimate is used"


def _whole_areas(areas: AreaData, rows: Mask) -> Mask:
    """With all periods of these rows' areas, as an area's changes need draws from one run."""
    if areas.panel is None:
        return rows
    return np.isin(areas.panel.area_index, areas.panel.area_index[rows])


def _residuals(model: AreaModel, scaled_by: AreaModel) -> Array:
    """The distances from one fit's regression, in the standard deviations of another's."""
    areas = model.areas
    regression = model.prediction.regression
    scaling = scaled_by.prediction.regression
    if regression is None or scaling is None:
        return np.zeros(len(areas))
    residual = areas.y - areas.X @ regression.beta - regression.offset
    return all_rows(areas, np.abs(residual[areas.sampled]) / scaling.sd, 0.0)


@dataclass(frozen=True)
class Guarded:
    """A CBP, with REML's estimates and draws in some rows."""

    areas: AreaData
    method: str
    variances: Variances
    cbp: AreaModel
    reml: AreaModel
    rows: Mask

    @cached_property
    def prediction(self) -> Prediction:
        cbp = self.cbp.prediction
        reml = self.reml.prediction

        def by_row(of_cbp: Any, of_reml: Any) -> Callable[[], Array] | None:
            if of_cbp is None or of_reml is None:
                return None
            return lambda: np.where(self.rows, of_reml(), of_cbp())

        message = phrase(
            "the compromise regression gives {areas} little weight and lies far from the direct "
            "estimate, so the likelihood's estimate is used there. Check the covariates, and "
            "whether the row is a total. {guard=False} turns this off.",
            areas=named_areas(dict.fromkeys(self.areas.area[self.rows].tolist())),
        )
        warn(message, "areas")
        return replace(
            cbp,
            mean=np.where(self.rows, reml.mean, cbp.mean),
            shrinkage=np.where(self.rows, reml.shrinkage, cbp.shrinkage),
            variance=by_row(cbp.variance, reml.variance),
            mse=by_row(cbp.mse, reml.mse),
            record=replace(cbp.record, guarded=int(self.rows.sum())),
            notes=cbp.notes | dict.fromkeys(np.flatnonzero(self.rows).tolist(), _NOTE),
        )

    def refit(self, interval: str, draws: int, random: Streams) -> tuple[Any, Replicates | None]:
        """The CBP's refits, and REML's draws, which have random streams of their own."""
        refits = self.cbp.refit(interval, draws, random)
        if interval == "sized":  # These draws are the same for every method.
            return refits, None
        streams = Streams(random.parent)
        return refits, self.reml.draw(self.reml.refit(interval, draws, streams), streams)

    def draw(self, refits: tuple[Any, Replicates | None], random: Streams) -> Replicates:
        cbp_refits, reml = refits
        cbp = self.cbp.draw(cbp_refits, random)
        if reml is None:
            return cbp
        # What is predicted for unsampled areas is as doubtful as the regression.
        swapped = self.rows | ~_whole_areas(self.areas, self.areas.sampled)

        def draw(rows: slice) -> dict[str, Array]:
            drawn = cbp.areas(rows)
            instead = reml.areas(rows)
            return {k: np.where(swapped[rows, None], instead[k], v) for k, v in drawn.items()}

        return replace(cbp, areas=draw)


def guarded(model: AreaModel, likelihood: Callable[[], AreaModel]) -> AreaModel:
    """The model, guarded if it is a CBP that needs it. `likelihood` fits REML, only on demand."""
    if model.method not in _GUARDED_METHODS:
        return model
    move = standardised_moves(model)
    glaring = very_precise(model.variances.value) | (move > IMPLAUSIBLE_MOVE)
    extreme = max(_LEAST_EXTREME, -ndtri(_FALSE_ALARM_RATE / 2 / model.areas.sampled.sum()))
    rows = (move > _HARMLESS_MOVE) & (glaring | (_residuals(model, model) > extreme))
    if not rows.any():
        return model
    with holding_warnings():
        reml = likelihood()
        missed = _residuals(model, reml) > np.maximum(extreme, _TIMES_REML * _residuals(reml, reml))
        rows &= (glaring | missed) & (standardised_moves(reml) < move / _TIMES_REML)
    if not rows.any():
        return model
    rows = _whole_areas(model.areas, rows)
    return Guarded(model.areas, model.method, model.variances, model, reml, rows)
