"""From any model's prediction to the estimates: back-transforms, errors and residuals."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import warn
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.models.protocol import AreaModel
from cbp_bayes.results.build import Estimates


def sampled_rows(areas: AreaData, values: Array) -> Array:
    """The rows of the sampled areas, with no copy if that is all of them."""
    return values if areas.sampled.all() else values[areas.sampled]


def influence(areas: AreaData, Q: Array, weights: Array, sd: Array, fitted: Array) -> dict:
    """Each sampled area's weight, leverage and standardised residual in a weighted regression.

    `Q` is a well-scaled basis of the sampled rows of X, and `sd` is that of y about the regression.
    """
    inverse = np.linalg.inv((Q.T * weights) @ Q)
    leverage = weights * row_forms(Q, inverse)
    error = row_forms(Q, inverse @ ((Q.T * (weights * sd) ** 2) @ Q) @ inverse)
    spread = sd**2 * (1 - 2 * leverage) + error
    spread[leverage > 1 - 1e-7] = np.nan
    residual = sampled_rows(areas, areas.y - fitted) / np.sqrt(np.abs(spread))
    found = {}
    for name, values in (("weight", weights), ("leverage", leverage), ("residual", residual)):
        found[name] = np.full(len(areas), np.nan)
        found[name][areas.sampled] = values
    return found


def _user_rmse(areas: AreaData, theta: Array, centre: Array, sd: Array) -> Array:
    """The delta method or, where that fails near the end of a range, half the reach of two sd."""
    with np.errstate(divide="ignore"):
        rmse = sd / areas.scale.slope(theta)
    if areas.scale.name in ("none", "log"):
        return rmse
    ends = [np.abs(areas.scale.back(centre + step * sd) - theta) for step in (-2, 2)]
    return np.where(rmse < sum(ends) / 6, np.maximum(*ends) / 2, rmse)


def moves(model: AreaModel) -> Array:
    """How many standard errors each estimate lies from its direct one."""
    move = np.abs(model.prediction.mean - model.areas.y) / np.sqrt(model.variances.value)
    return np.where(model.areas.sampled & ~model.areas.exact, move, 0)


def _outliers(model: AreaModel) -> dict[int, str]:
    """Warn of areas that moved further than any area of the model would, and give their notes."""
    rows = np.flatnonzero(moves(model) > 5)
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
    areas, found, variances = model.areas, model.prediction, model.variances
    scale, theta = areas.scale, found.mean
    if found.variance is None:
        theta = np.where(areas.sampled, areas.direct, np.nan)
    else:
        # On the log scale the error in the parameters moves the mean too.
        spread = found.mse if scale.name == "log" and found.mse else found.variance
        theta = scale.mean(theta, spread)
    by_area = {"theta": theta}
    if found.has_rmse and found.mse:
        by_area["rmse"] = _user_rmse(areas, theta, found.mean, np.sqrt(found.mse()))
    regression, scalars = found.regression, found.scalars
    if regression is None:
        by_area["shrinkage"] = found.shrinkage
    else:
        synthetic, scalars = (
            areas.X @ regression.beta + regression.offset,
            scalars | variances.scalars,
        )
        by_area |= {"synthetic": scale.back(synthetic), "shrinkage": found.shrinkage}
        by_area["model_se"] = np.sqrt(variances.value)
        if regression.weights is None or regression.basis is None:
            by_area["residual"] = np.full(len(areas), np.nan)
            by_area["residual"][areas.sampled] = (areas.y - synthetic)[
                areas.sampled
            ] / regression.sd
        else:
            by_area |= influence(
                areas, regression.basis, regression.weights, regression.sd, synthetic
            )
    # Variances that were evened out serve only some intervals, which then record the note.
    note = variances.note if variances.detached is None else ""
    record = replace(
        found.record, method=model.method, variances=variances.label, variances_note=note or None
    )
    beta = regression.beta if regression else None
    return Estimates(by_area, beta, scalars, record, found.notes | _outliers(model), areas.X)
