"""Ybarra and Lohr's moment estimator, for covariates with known error variances C.

With weights w = 1 / (variance + tau^2 + beta' C beta), it iterates

    sum w (x x' - C) beta = sum w x y,
    tau^2 = max(0, sum ((y - x' beta)^2 - variance - beta' C beta) / (K - p)).
"""

from typing import NamedTuple

import numpy as np

from cbp_bayes.core.arrays import Array, blocks, inverse_root, triangular_factor

#: At tau = 0 a precise area can make the iteration swing. Weights that have not settled after the
#: first number of steps then move only part of the way, in logs, up to the second number.
_PLAIN_ITERATIONS = 200
_MOST_ITERATIONS = 600
_DAMPING = 0.2
#: Weights that change by less than this share have settled for any practical purpose.
_SETTLED = 1e-4
#: With more areas than this, the jackknife leaves them out in this many groups.
_GROUPS = 200
#: The jackknife's fits stop when no weight changes by more than this share.
_JACKKNIFE_TOLERANCE = 1e-8


class MomentFits(NamedTuple):
    """The fits of R data sets."""

    beta: Array  # (p, R)
    tau2: Array  # (R,)
    unidentified: Array  # (R,): whether errors explain all the spread of some covariate
    settled: Array  # (R,): whether the iteration converged

    def effect(self, errors: Array) -> Array:
        """The variance of theta about the regression on published covariates, as (areas, R)."""
        return self.tau2 + errors @ self.beta**2

    def predict(self, y: Array, X: Array, errors: Array, variance: Array) -> tuple[Array, ...]:
        """Mean, variance and shrinkage as (areas, R). An unsampled area has infinite variance."""
        effect = self.effect(errors)
        B = 1 / (1 + effect / variance[:, None])
        return B * (X @ self.beta) + (1 - B) * np.nan_to_num(y)[:, None], B * effect, B


def ybarra_lohr(
    y: Array,
    X: Array,
    errors: Array,
    variance: Array,
    used: Array | None = None,
    tolerance: float = 1e-10,
) -> MomentFits:
    """Fit each row of y, which is (R, K). X is (K, p) or (R, K, p), and `errors` is (K, p).

    `used`, like y, is 0 for areas to leave out. `tolerance` is on the weights' relative change.
    """
    used = np.ones_like(y) if used is None else used
    count = used.sum(axis=1)
    p = X.shape[-1]
    # In an orthonormal basis, the result does not depend on the covariates' units or origins.
    to_beta = np.linalg.inv(triangular_factor(X.reshape(-1, *errors.shape)[0]))
    Q = X @ to_beta
    weights = used
    for iteration in range(_MOST_ITERATIONS):
        weighted = Q.mT * weights[:, None]
        gram = weighted @ Q
        # The ridge keeps it invertible if a factor's level loses its one area.
        gram += 1e-13 * np.einsum("rii->r", gram)[:, None, None] * np.eye(p)
        white = inverse_root(gram)
        noise = (to_beta.T * (weights @ errors)[:, None]) @ to_beta
        error_share, axes = np.linalg.eigh(white @ noise @ white.mT)
        axes = white.mT @ axes
        reliability = 1 - error_share
        # As in their paper, a direction whose spread is nearly all error gets no coefficient.
        identified = reliability > 1 / count[:, None]
        scores = (axes.mT @ weighted @ y[..., None])[..., 0]
        coefficients = axes @ (scores / np.where(identified, reliability, np.inf))[..., None]
        beta = (to_beta @ coefficients)[..., 0]
        residual = y - (Q @ coefficients)[..., 0]
        known = variance + beta**2 @ errors.T
        tau2 = np.maximum(0, np.vecdot(used, residual**2 - known) / np.maximum(count - p, 1))
        previous = weights
        weights = used / (known + tau2[:, None])
        change = np.abs(weights - previous)
        settled = (change <= _SETTLED * weights).all(axis=1)
        if (change <= tolerance * weights).all():
            break
        if iteration >= _PLAIN_ITERATIONS:
            weights = previous ** (1 - _DAMPING) * weights**_DAMPING
    return MomentFits(beta.T, tau2, ~identified.all(axis=1), settled)


def jackknife_mse(y: Array, X: Array, errors: Array, variance: Array, fits: MomentFits) -> Array:
    """Jiang, Lahiri and Wan's jackknife, for every area. Unsampled ones have infinite variance.

    Where its correction for bias would leave nothing, that correction is left out.
    """
    sampled = np.isfinite(variance)
    count = int(sampled.sum())
    groups = min(count, _GROUPS)
    group = np.lexsort((y[sampled], variance[sampled])).argsort() % groups
    mean, leading, _ = fits.predict(y, X, errors, variance)
    squares, bias = np.zeros((2, len(y)))
    for part in blocks(groups, count * X.shape[1]):
        used = (group != np.arange(groups)[part, None]).astype(float)
        copies = np.broadcast_to(y[sampled], used.shape)
        refits = ybarra_lohr(
            copies, X[sampled], errors[sampled], variance[sampled], used, _JACKKNIFE_TOLERANCE
        )
        refit_mean, refit_leading, _ = refits.predict(y, X, errors, variance)
        squares += ((refit_mean - mean) ** 2).sum(axis=1) * (1 - 1 / groups)
        bias += (refit_leading - leading).sum(axis=1) * (1 - 1 / groups)
    uncorrected = leading[:, 0] + squares
    return np.where(uncorrected > bias, uncorrected - bias, uncorrected)
