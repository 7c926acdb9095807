"""From any model's prediction to the estimates: back-transforms, errors and residuals."""

import numpy as np

from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import counted, warn
from cbp_bayes.models.protocol import Fitted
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


def moves(model: Fitted) -> Array:
    """How many standard errors each estimate lies from its direct one."""
    move = np.abs(model.prediction.mean - model.areas.y) / np.sqrt(model.variances.value)
    return np.where(model.areas.sampled & ~model.areas.exact, move, 0)


def _outliers(model: Fitted) -> tuple[dict[int, str], tuple[str, ...]]:
    """Notes and a warning for areas that moved further than any area of the model would."""
    rows = np.flatnonzero(moves(model) > 5)
    if not len(rows):
        return {}, ()
    message = (
        f"the model moves {counted(dict.fromkeys(model.areas.area[rows].tolist()))} by over five "
        "standard errors, so it does not fit there and the intervals will not hold. Check those "
        'data and the covariates, or use a transform= or cb.sample with effects="student-t".'
    )
    note = "far from its direct estimate, so the model does not fit here"
    return dict.fromkeys(rows.tolist(), note), (warn(message, "coverage"),)


def describe(model: Fitted) -> Estimates:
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
    attrs = {"method": model.method, "variances": variances.label} | found.attrs
    attrs |= (
        {"variances_note": variances.note} if variances.note and variances.detached is None else {}
    )
    (notes, warnings), beta = _outliers(model), regression.beta if regression else None
    return Estimates(
        by_area, beta, scalars, attrs, found.warnings + warnings, notes=found.notes | notes
    )
