"""Section 3: estimate a weighted average of the areas' means.

Areas are the last axis, and data sets the first. `share` holds the average's weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import make_smoothing_spline

from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.optimise import FULL, Effort, Pick, minimise, zoom
from cbp_bayes.core.risk import compromise_weights, shrinkage

#: With more distinct abscissae than this, neighbours are pooled as if they were tied.
_MOST = 200
_PENALTIES = 10.0 ** np.linspace(-9, 5, 141)
_REFERENCE = 1e-4


def smooth(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Fitted values for each row of y, and the penalties that generalised cross-validation chose.

    The penalty refers to x scaled to [0, 1] and weights with mean 1. SciPy's own search for it
    depends on the units, so only the smoother comes from SciPy: its eigenvectors are the same at
    every penalty. Fewer than five distinct x, which SciPy refuses, get a straight line.
    """
    weights = weights / weights.mean()
    x = (x - x.min()) / (np.ptp(x) or 1)
    distinct, group = np.unique(np.round(x, 5), return_inverse=True)
    if len(distinct) > _MOST:
        group = group * _MOST // len(distinct)
    mass = np.bincount(group, weights)
    average = sparse.csr_array((weights / mass[group], (group, np.arange(len(x)))))
    knots, means, root = average @ x, (average @ y.T).T, np.sqrt(mass)
    if len(knots) < 5:
        line = np.linalg.qr(np.vander(knots, min(len(knots), 2)) * root[:, None])[0]
        return (means * root @ line @ line.T / root)[:, group], np.full(len(y), np.inf)
    columns = [make_smoothing_spline(knots, e, mass, _REFERENCE)(knots) for e in np.eye(len(knots))]
    values, vectors = np.linalg.eigh(np.array(columns).T * root[:, None] / root)
    roughness = (1 / np.clip(values, 1e-14, 1) - 1) / _REFERENCE
    roughness[-2:] = 0  # straight lines
    kept = 1 / (1 + _PENALTIES[:, None] * roughness)
    scores = means * root @ vectors
    squares = scores**2 @ ((1 - kept) ** 2).T + ((y - means[:, group]) ** 2 @ weights)[:, None]
    best = (squares / (len(x) - kept.sum(axis=1)) ** 2).argmin(axis=1)
    return (scores * kept[best] @ vectors.T / root)[:, group], _PENALTIES[best]


METHODS = (
    "eblup-reml", "obp", "cbp", "cbp-plugin", "direct", "min-variance", "direct-compromise",
    "spline",
)  # fmt: skip


@dataclass(frozen=True)
class Average:
    """Each data set's estimate. What a method does not define is None."""

    mean: Array
    sure: Array | None = None
    alpha: Array | None = None
    tau2: Array | None = None


def shift_and_risk(
    y: Array, variance: Array, share: Array, weights: Array, tau2: float | Array
) -> tuple[Array, Array]:
    """The estimate less the direct one, and the unbiased estimate of its squared error."""
    pull = share * shrinkage(variance, tau2)
    change = pull.sum(axis=-1, keepdims=True) * weights - pull
    shift = np.vecdot(change, y)
    return shift, shift**2 + (2 * change + share) @ (share * variance)


def closed_form_alpha(
    y: Array, variance: Array, share: Array, one: Array, zero: Array, tau2: float | Array
) -> tuple[Array, Array]:
    """Theorem 2: the best mix of the weights `one` and `zero`, and its risk estimate."""
    shift, risk = shift_and_risk(y, variance, share, zero, tau2)
    step = (shrinkage(variance, tau2) @ share)[..., None] * (one - zero)
    move = np.vecdot(step, y)
    c1, c2 = move**2, -shift * move - step @ (share * variance)
    same = np.abs(one - zero).sum(axis=-1) < 1e-12
    alpha = np.where(same | (c1 <= c2), 1.0, np.clip(c2, 0, c1) / np.where(c1 > 0, c1, 1))
    return alpha, risk + alpha * (alpha * c1 - 2 * c2)


def _cbp(
    y: Array, variance: Array, share: Array, ceiling: float, effort: Effort
) -> tuple[Array, Array]:
    floor = variance.min()

    def scan(nodes: Array, rows: Index) -> tuple[Array, Pick]:
        tau2, parts = floor * np.expm1(nodes), []
        for part in blocks(len(nodes), len(variance)):
            t = tau2[part, None, None]
            sides = (compromise_weights(variance, side, t, t) for side in (1, 0))
            parts.append(closed_form_alpha(y[rows], variance, share, next(sides), next(sides), t))
        alpha, risk = np.concatenate(parts, axis=1)
        return risk, lambda node, at: np.stack([alpha[node, at], tau2[node]])

    top = np.log1p(ceiling / floor)
    nodes = np.linspace(0, top, int(top / effort.step) + 2)
    alpha, tau2 = minimise(scan, nodes, np.arange(len(y)), effort)[1]
    return alpha, tau2


def _plugin_alpha(y: Array, variance: Array, share: Array, mle: Array, bpe: Array) -> Array:
    """The shrinkage's tau moves with alpha here, so there is no closed form."""
    one, zero = (compromise_weights(variance, side, mle[:, None], bpe[:, None]) for side in (1, 0))

    def risk(alphas: Array) -> Array:
        found = [
            shift_and_risk(
                y,
                variance,
                share,
                zero + alpha[:, None] * (one - zero),
                (bpe + alpha * (mle - bpe))[:, None],
            )[1]
            for alpha in alphas.T
        ]
        return np.stack(found, axis=1)

    grid = np.linspace(1, 0, 41)
    return zoom(risk, grid[risk(grid[None]).argmin(axis=1)], 1 / 40, rounds=10, cells=6)[0]


def estimate_average(
    y: Array, variance: Array, share: Array, size: Array, method: str, effort: Effort = FULL
) -> Average:
    """Estimate the average for each row of y. `size` is what the spline regresses on."""
    direct = y @ share
    y, none = y - direct[:, None], np.zeros(len(y))
    alpha: Array
    if method == "spline":
        return Average(direct + smooth(size, y, 1 / variance)[0] @ share)
    if method in ("direct", "min-variance", "direct-compromise"):
        precise, alpha = compromise_weights(variance, 1, 0, 0), none + (method == "min-variance")
        if method == "direct-compromise":
            alpha = closed_form_alpha(y, variance, share, precise, share, 0)[0]
        shift, risk = shift_and_risk(
            y, variance, share, share + np.outer(alpha, precise - share), 0
        )
        return Average(direct + shift, risk, alpha, none)
    problem = Problem.of(make_design(np.ones((len(share), 1)), variance), y.T)
    if method == "cbp":
        alpha, mle = _cbp(y, variance, share, problem.ceiling(method), effort)
        bpe = mle
    elif method == "cbp-plugin":
        mle, bpe = (problem.fit(part, effort).tau2 for part in ("eblup-reml", "obp"))
        alpha = _plugin_alpha(y, variance, share, mle, bpe)
    else:
        fits = problem.fit(method, effort)
        alpha, mle, bpe = fits.alpha, fits.tau2, fits.tau2
    weights = compromise_weights(variance, alpha[:, None], mle[:, None], bpe[:, None])
    tau2 = bpe + alpha * (mle - bpe)
    shift, risk = shift_and_risk(y, variance, share, weights, tau2[:, None])
    return Average(direct + shift, risk, alpha, tau2)
