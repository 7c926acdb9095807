"""Turn any `AreaModel` into the `Fit` that the pipeline finishes.

That adds back-transforms, errors and residuals to its prediction.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.models.frequentist import BOUNDS
from cbp_bayes.models.protocol import AreaModel, Draws, Request
from cbp_bayes.models.variances.without_sizes import warn_if_skewed, warn_if_tracking
from cbp_bayes.record import Record, merged
from cbp_bayes.results.build import Estimates

#: If the model holds, an estimate's distance from the direct one has an sd of under one standard
#: error. So fewer than one area in a million moves by this many. The warning spells the number out.
IMPLAUSIBLE_MOVE = 5
#: A residual has no spread to be standardised by if its leverage is this near 1.
FULL_LEVERAGE_GAP = 1e-7
#: Two sd to either side span 4 rmse. The delta method has failed if they span more than this many.
_WIDEST_SPAN = 6


def sampled_rows(areas: AreaData, values: Array) -> Array:
    """The rows of the sampled areas, with no copy if that is all of them."""
    return values if areas.sampled.all() else values[areas.sampled]


def all_rows(areas: AreaData, values: Array, fill: float = np.nan) -> Array:
    """The sampled areas' values in their rows, with `fill` in the others."""
    filled = np.full(len(areas), fill)
    filled[areas.sampled] = values
    return filled


def influence(
    areas: AreaData, Q: Array, weights: Array, sd: Array, fitted: Array, ridge: Array | float = 0.0
) -> dict:
    """Each sampled area's weight, leverage and standardised residual in a weighted regression.

    `Q` is a well-scaled basis of the sampled rows of X, and `sd` is that of y about the regression.
    """
    inverse = np.linalg.inv((Q.T * weights) @ Q + ridge)
    leverage = weights * row_forms(Q, inverse)
    fitted_variance = row_forms(Q, inverse @ ((Q.T * (weights * sd) ** 2) @ Q) @ inverse)
    variance = sd**2 * (1 - 2 * leverage) + fitted_variance
    variance[leverage > 1 - FULL_LEVERAGE_GAP] = np.nan
    residual = sampled_rows(areas, areas.y - fitted) / np.sqrt(np.abs(variance))
    columns = {"weight": weights, "leverage": leverage, "residual": residual}
    return {name: all_rows(areas, values) for name, values in columns.items()}


def _user_rmse(areas: AreaData, theta: Array, centre: Array, sd: Array) -> Array:
    """The delta method or, where that fails near the end of a range, half the reach of two sd."""
    with np.errstate(divide="ignore"):
        rmse = sd / areas.scale.slope(theta)
    if areas.scale.name in ("none", "log"):
        return rmse
    below, above = (np.abs(areas.scale.back(centre + step * sd) - theta) for step in (-2, 2))
    return np.where(rmse < (below + above) / _WIDEST_SPAN, np.maximum(below, above) / 2, rmse)


def standardised_moves(model: AreaModel) -> Array:
    """How many standard errors each estimate lies from its direct one."""
    move = np.abs(model.prediction.mean - model.areas.y) / np.sqrt(model.variances.value)
    return np.where(model.areas.sampled & ~model.areas.exact, move, 0)


def _outliers(model: AreaModel) -> dict[int, str]:
    """Warn of areas that moved further than any area of the model would, and give their notes."""
    rows = np.flatnonzero(standardised_moves(model) > IMPLAUSIBLE_MOVE)
    if len(rows):
        message = phrase(
            "the model moves {areas} by over five standard errors, so it does not fit there and "
            "the intervals will not hold. Check those data and the covariates, or use a "
            '{transform=} or {cb.sample with} {effects="student-t"}.',
            areas=named_areas(dict.fromkeys(model.areas.area[rows].tolist())),
        )
        warn(message, "coverage")
    note = "far from its direct estimate, so the model does not fit here"
    return dict.fromkeys(rows.tolist(), note)


def estimates_from(model: AreaModel) -> Estimates:
    """A fitted model's estimates, on the user's scale."""
    areas = model.areas
    prediction = model.prediction
    variances = model.variances
    if prediction.variance is None:
        theta = np.where(areas.sampled, areas.direct, np.nan)
    elif areas.scale.name == "log" and prediction.mse:
        # On the log scale the error in the parameters moves the mean too.
        theta = areas.scale.mean(prediction.mean, prediction.mse)
    else:
        theta = areas.scale.mean(prediction.mean, prediction.variance)
    by_area = {"theta": theta}
    if prediction.has_rmse and prediction.mse:
        by_area["rmse"] = _user_rmse(areas, theta, prediction.mean, np.sqrt(prediction.mse()))

    beta = None
    scalars = prediction.scalars
    if regression := prediction.regression:
        beta = regression.beta
        scalars = scalars | variances.scalars
        fitted = areas.X @ beta + regression.offset
        by_area["synthetic"] = areas.scale.back(fitted)
        by_area["shrinkage"] = prediction.shrinkage
        by_area["model_se"] = np.sqrt(variances.value)
        if regression.weights is None or regression.basis is None:
            by_area["residual"] = all_rows(areas, (areas.y - fitted)[areas.sampled] / regression.sd)
        else:
            weighted = regression.basis, regression.weights, regression.sd
            by_area |= influence(areas, *weighted, fitted, regression.ridge)
    else:
        by_area["shrinkage"] = prediction.shrinkage

    # Variances that were smoothed for some intervals leave it to those to record the note.
    note = variances.note if variances.smoothed is None else ""
    own = Record(method=model.method, variances=variances.label, variances_note=note or None)
    record = merged(prediction.record, own)
    return Estimates(by_area, beta, scalars, record, prediction.notes | _outliers(model), areas.X)


@dataclass(frozen=True)
class AreaFit:
    """An area-level model, with the data as the user gave them."""

    areas: AreaData
    model: AreaModel

    def estimates(self) -> Estimates:
        if "size_slope" in self.model.prediction.scalars:
            warn_if_tracking(self.model.areas, self.model.variances)
        return estimates_from(self.model)

    def draws(self, request: Request) -> Draws:
        model = self.model
        interval = request.interval
        # FAB has bounds of its own. Its draws are the sized ones where variances are blended.
        drawn = "sized" if interval == "fab" and model.variances.label == "blend" else interval
        refits = model.refit(drawn, request.draws, request.random)
        replicates = model.draw(refits, request.random)
        if interval == "naive" and model.prediction.scalars.get("tau") == 0:
            message = "tau is 0, so the naive intervals have no width. "
            warn(message + phrase("Leave {interval=} out."), "coverage")
        if interval != "direct":
            warn_if_skewed(model.variances)
        if "size_slope" in replicates.parameters.keys() - model.prediction.scalars.keys():
            warn_if_tracking(model.areas, model.variances)
        note = model.variances.note if interval == "sized" else ""
        bounds = None
        if interval in BOUNDS:
            bounds = partial(BOUNDS[interval], model, level=request.ci_prob)
        return Draws(replicates, Record(variances_note=note or None), bounds)
