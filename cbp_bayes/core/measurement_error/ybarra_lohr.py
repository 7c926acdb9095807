"""Ybarra and Lohr's moment estimator, for covariates with known error variances C.

With weights w = 1 / (variance + tau^2 + beta' C beta), it iterates

    sum w (x x' - C) beta = sum w x y,
    tau^2 = max(0, sum ((y - x' beta)^2 - variance - beta' C beta) / (K - p)).
"""

from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, blocks, inverse_root, triangular_factor

#: With more areas than this, the jackknife leaves them out in this many groups.
_GROUPS = 200


@dataclass(frozen=True)
class Moments:
    """The fits of R data sets."""

    beta: Array  # (p, R)
    tau2: Array  # (R,)
    drowned: Array  # (R,): whether errors explain all the spread of some covariate

    def predict(self, y: Array, X: Array, errors: Array, variance: Array) -> tuple[Array, ...]:
        """Mean, variance and shrinkage as (areas, R). An unsampled area has infinite variance."""
        effect = self.tau2 + errors @ self.beta**2
        B = 1 / (1 + effect / variance)
        return B * (X @ self.beta) + (1 - B) * np.nan_to_num(y)[:, None], B * effect, B


def ybarra_lohr(
    y: Array,
    X: Array,
    errors: Array,
    variance: Array,
    used: Array | None = None,
    tolerance: float = 1e-10,
) -> Moments:
    """Fit each row of y, which is (R, K). X is (K, p) or (R, K, p), and `errors` is (K, p).

    `used`, like y, is 0 for areas to leave out.
    """
    used = np.ones_like(y) if used is None else used
    count, p = used.sum(axis=1), X.shape[-1]
    # In an orthonormal basis, the result does not depend on the covariates' units or origins.
    to_beta = np.linalg.inv(triangular_factor(X.reshape(-1, *errors.shape)[0]))
    Q, weights = X @ to_beta, used
    for _ in range(200):
        weighted = Q.mT * weights[:, None]
        gram = weighted @ Q
        # A level of a factor may have lost its only area.
        gram += 1e-13 * np.einsum("rii->r", gram)[:, None, None] * np.eye(p)
        white = inverse_root(gram)
        noise = (to_beta.T * (weights @ errors)[:, None]) @ to_beta
        share, axes = np.linalg.eigh(white @ noise @ white.mT)
        # As in their paper, a direction whose spread is nearly all error gets no coefficient.
        clear, axes = 1 - share > 1 / count[:, None], white.mT @ axes
        scores = (axes.mT @ weighted @ y[..., None])[..., 0] * clear / np.where(clear, 1 - share, 1)
        coefficients = axes @ scores[..., None]
        beta, residual = (to_beta @ coefficients)[..., 0], y - (Q @ coefficients)[..., 0]
        known = variance + beta**2 @ errors.T
        tau2 = np.maximum(0, np.vecdot(used, residual**2 - known) / np.maximum(count - p, 1))
        before, weights = weights, used / (known + tau2[:, None])
        if (np.abs(weights - before) <= tolerance * weights).all():
            break
    return Moments(beta.T, tau2, ~clear.all(axis=1))


def jackknife_mse(y: Array, X: Array, errors: Array, variance: Array, whole: Moments) -> Array:
    """Jiang, Lahiri and Wan's jackknife, for every area. Unsampled ones have infinite variance.

    Where its correction for bias would leave nothing, that correction is left out.
    """
    seen = np.isfinite(variance)
    count = int(seen.sum())
    groups, group = min(count, _GROUPS), np.empty(count, dtype=int)
    group[np.lexsort((y[seen], variance[seen]))] = np.arange(count) % groups
    mean, leading, _ = whole.predict(y, X, errors, variance[:, None])
    moved, bias = np.zeros((2, len(y)))
    for part in blocks(groups, count * X.shape[1]):
        used = (group != np.arange(groups)[part, None]).astype(float)
        same = np.broadcast_to(y[seen], used.shape)
        without = ybarra_lohr(same, X[seen], errors[seen], variance[seen], used, 1e-8)
        other_mean, other_leading, _ = without.predict(y, X, errors, variance[:, None])
        moved += ((other_mean - mean) ** 2).sum(axis=1) * (1 - 1 / groups)
        bias += (other_leading - leading).sum(axis=1) * (1 - 1 / groups)
    plain = leading[:, 0] + moved
    return np.where(plain > bias, plain - bias, plain)
