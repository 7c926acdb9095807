"""Section 3: estimate a weighted average of the areas' means.

Areas are the last axis, and data sets the first. `share` holds the average's weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import make_smoothing_spline

from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.criteria import tau_nodes
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.optimise import FULL, Effort, Scanned, minimise, zoom
from cbp_bayes.core.risk import compromise_weights, shrinkage

_WITHOUT_TAU = ("direct", "min-variance", "direct-compromise")
METHODS = ("eblup-reml", "obp", "cbp", "cbp-plugin", *_WITHOUT_TAU, "spline")

#: The intervals of the plug-in's first scan of alpha.
_ALPHA_CELLS = 40


@dataclass(frozen=True)
class Average:
    """Each data set's estimate. What a method does not define is None."""

    mean: Array
    sure: Array | None = None
    alpha: Array | None = None
    tau: Array | None = None


def shift_and_risk(
    y: Array, variance: Array, share: Array, weights: Array, tau2: float | Array
) -> tuple[Array, Array]:
    """The estimate less the direct one, and the unbiased estimate of its squared error."""
    shrunk_share = share * shrinkage(variance, tau2)
    contrast = shrunk_share.sum(axis=-1, keepdims=True) * weights - shrunk_share
    shift = np.vecdot(contrast, y)
    return shift, shift**2 + (2 * contrast + share) @ (share * variance)


def closed_form_alpha(
    y: Array, variance: Array, share: Array, mle: Array, bpe: Array, tau2: float | Array
) -> tuple[Array, Array]:
    """Theorem 2: the best mix of the weights `mle` and `bpe`, and its risk estimate."""
    shift, risk = shift_and_risk(y, variance, share, bpe, tau2)
    contrast = (shrinkage(variance, tau2) @ share)[..., None] * (mle - bpe)
    gap = np.vecdot(contrast, y)
    # The risk at alpha is that at 0, plus c1 alpha^2 - 2 c2 alpha.
    c1 = gap**2
    c2 = -shift * gap - contrast @ (share * variance)
    # If the two sets of weights differ only by rounding, alpha is 1.
    same = np.abs(mle - bpe).sum(axis=-1) < 1e-12
    alpha = np.where(same | (c1 <= c2), 1.0, np.clip(c2, 0, c1) / np.where(c1 > 0, c1, 1))
    return alpha, risk + alpha * (alpha * c1 - 2 * c2)


def _both_weights(variance: Array, tau2_mle: Array, tau2_bpe: Array) -> tuple[Array, Array]:
    """The MLE's weights and the BPE's, with the areas as a further last axis."""
    taus = tau2_mle[..., None], tau2_bpe[..., None]
    return compromise_weights(variance, 1, *taus), compromise_weights(variance, 0, *taus)


def _cbp(y: Array, variance: Array, share: Array, ceiling: float, effort: Effort) -> Array:
    """Rows of the alpha and tau^2 of least risk."""
    floor = variance.min()

    def scan(nodes: Array, data_sets: Index) -> Scanned:
        tau2 = floor * np.expm1(nodes)
        alpha, risk = np.empty((2, len(nodes), len(data_sets)))
        for part in blocks(len(nodes), len(variance)):
            mle, bpe = _both_weights(variance, tau2[part, None], tau2[part, None])
            alpha[part], risk[part] = closed_form_alpha(
                y[data_sets], variance, share, mle, bpe, tau2[part, None, None]
            )
        return risk, lambda rows, columns: np.stack([alpha[rows, columns], tau2[rows]])

    return minimise(scan, tau_nodes(floor, ceiling, effort), np.arange(len(y)), effort)[1]


def _plugin_alpha(
    y: Array, variance: Array, share: Array, tau2_mle: Array, tau2_bpe: Array
) -> Array:
    """The shrinkage's tau moves with alpha here, so there is no closed form."""
    mle, bpe = _both_weights(variance, tau2_mle, tau2_bpe)

    def risk(alphas: Array) -> Array:
        risks = []
        for alpha in alphas.T:
            weights = bpe + alpha[:, None] * (mle - bpe)
            tau2 = tau2_bpe + alpha * (tau2_mle - tau2_bpe)
            risks.append(shift_and_risk(y, variance, share, weights, tau2[:, None])[1])
        return np.stack(risks, axis=1)

    grid = np.linspace(1, 0, _ALPHA_CELLS + 1)
    best = grid[risk(grid[None]).argmin(axis=1)]
    return zoom(risk, best, 1 / _ALPHA_CELLS, rounds=10, cells=6)[0]


def estimate_average(
    y: Array, variance: Array, share: Array, size: Array, method: str, effort: Effort = FULL
) -> Average:
    """Estimate the average for each row of y. `size` is what the spline regresses on."""
    direct = y @ share
    y = y - direct[:, None]
    if method == "spline":
        fitted, _ = smooth(size, y, 1 / variance)
        return Average(direct + fitted @ share)
    if method in _WITHOUT_TAU:
        # These mix the average's own weights, at alpha = 0, with the precisions, at alpha = 1.
        precision = compromise_weights(variance, 1, 0, 0)
        if method == "direct-compromise":
            alpha, _ = closed_form_alpha(y, variance, share, precision, share, 0)
        else:
            alpha = np.full(len(y), 0.0 if method == "direct" else 1.0)
        weights = share + np.outer(alpha, precision - share)
        shift, risk = shift_and_risk(y, variance, share, weights, 0)
        return Average(direct + shift, risk, alpha, np.zeros(len(y)))
    problem = Problem.of(make_design(np.ones((len(share), 1)), variance), y.T)
    if method == "cbp":
        alpha, tau2_mle = _cbp(y, variance, share, problem.ceiling(method), effort)
        tau2_bpe = tau2_mle
    elif method == "cbp-plugin":
        tau2_mle = problem.fit("eblup-reml", effort).tau2
        tau2_bpe = problem.fit("obp", effort).tau2
        alpha = _plugin_alpha(y, variance, share, tau2_mle, tau2_bpe)
    else:
        alpha, tau2_mle, tau2_bpe = problem.fit(method, effort).tuning
    weights = compromise_weights(variance, alpha[:, None], tau2_mle[:, None], tau2_bpe[:, None])
    tau2 = tau2_bpe + alpha * (tau2_mle - tau2_bpe)
    shift, risk = shift_and_risk(y, variance, share, weights, tau2[:, None])
    return Average(direct + shift, risk, alpha, np.sqrt(tau2))


#: Values of x that agree to this many decimals of their range share a knot of the spline.
_KNOT_DECIMALS = 5
#: With more distinct values than this, neighbours share a knot too, as the smoother is dense.
_MOST_KNOTS = 200
#: The penalties among which generalised cross-validation chooses.
_PENALTIES = 10.0 ** np.linspace(-9, 5, 141)
#: The one penalty at which SciPy's smoother is evaluated. The others follow from its eigenvalues.
_REFERENCE_PENALTY = 1e-4


def smooth(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Fitted values for each row of y, and the penalties that generalised cross-validation chose.

    The penalty refers to x scaled to [0, 1] and weights with mean 1. SciPy's own search for it
    depends on the units, so only the smoother comes from SciPy: its eigenvectors are the same at
    every penalty. Too few distinct x get a straight line.
    """
    weights = weights / weights.mean()
    x = (x - x.min()) / (np.ptp(x) or 1)
    distinct, group = np.unique(np.round(x, _KNOT_DECIMALS), return_inverse=True)
    if len(distinct) > _MOST_KNOTS:
        group = group * _MOST_KNOTS // len(distinct)
    mass = np.bincount(group, weights)
    average = sparse.csr_array((weights / mass[group], (group, np.arange(len(x)))))
    knots = average @ x
    means = (average @ y.T).T
    root = np.sqrt(mass)
    # SciPy's smoothing spline refuses fewer knots.
    if len(knots) < 5:
        line = np.linalg.qr(np.vander(knots, min(len(knots), 2)) * root[:, None]).Q
        return (means * root @ line @ line.T / root)[:, group], np.full(len(y), np.inf)
    smoother = [
        make_smoothing_spline(knots, unit, mass, _REFERENCE_PENALTY)(knots)
        for unit in np.eye(len(knots))
    ]
    values, vectors = np.linalg.eigh(np.transpose(smoother) * root[:, None] / root)
    # Smaller eigenvalues are rounding error.
    roughness = (1 / np.clip(values, 1e-14, 1) - 1) / _REFERENCE_PENALTY
    roughness[-2:] = 0  # The last two eigenvectors span the straight lines.
    kept = 1 / (1 + _PENALTIES[:, None] * roughness)
    scores = means * root @ vectors
    squares = scores**2 @ ((1 - kept) ** 2).T + ((y - means[:, group]) ** 2 @ weights)[:, None]
    best = (squares / (len(x) - kept.sum(axis=1)) ** 2).argmin(axis=1)
    return (scores * kept[best] @ vectors.T / root)[:, group], _PENALTIES[best]
