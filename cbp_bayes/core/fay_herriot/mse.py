"""Second-order estimates of the EBLUP's mean squared error."""

import numpy as np

from cbp_bayes.core.arrays import Array, row_forms
from cbp_bayes.core.cbp.criteria import adjustment_power

#: The methods for which the error in tau^2 has a known variance and bias.
HAS_MSE = ("eblup-reml", "eblup-ml", "eblup-fh", "eblup-adjusted")


def _tau2_error(method: str, X: Array, precision: Array, tau2: float) -> tuple[float, float]:
    """Asymptotic variance and bias of the estimate of tau^2."""
    count, p = X.shape
    first = float(precision.sum())
    second = float(precision @ precision)
    if method == "eblup-fh":  # Datta, Rao and Smith (2005)
        return 2 * count / first**2, 2 * (count * second - first**2) / first**3
    bias = 0.0
    if method == "eblup-ml":  # Datta and Lahiri (2000)
        bias = -np.trace(np.linalg.solve((X.T * precision) @ X, (X.T * precision**2) @ X)) / second
    if method == "eblup-adjusted":  # Li and Lahiri (2010)
        bias = 2 * adjustment_power(count - p) / tau2 / second
    return 2 / second, bias


def eblup_mse(method: str, X: Array, variance: Array, tau2: float) -> Array:
    """The MSE of each area. An unsampled area has an infinite variance.

    Methods outside `HAS_MSE` get the two leading terms, which leave out the error in tau. Where
    the correction for the bias of tau^2 would leave nothing, that correction is left out.
    """
    precision = 1 / (variance + tau2)
    B = 1 / (1 + tau2 / variance)
    leading = B * tau2 + B**2 * row_forms(X, np.linalg.inv((X.T * precision) @ X))
    if method not in HAS_MSE:
        return leading
    sampled = np.isfinite(variance)
    tau2_variance, bias = _tau2_error(method, X[sampled], precision[sampled], tau2)
    uncorrected = leading + 2 * B**2 * precision * tau2_variance
    corrected = uncorrected - bias * B**2
    return np.where(corrected > 0, corrected, uncorrected)
