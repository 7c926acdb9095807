"""The posterior of the size model, by numerical integration.

With z an area's log smallness, centred on the sampled areas,

    theta = x'beta + slope z / sd(z) + v,    v ~ N(0, tau^2 exp(power z)),

beta has a flat prior, slope ~ N(0, (tau / 2)^2), and power ~ N(0.5, 0.6^2). Given tau and the
power this is a weighted regression, so the coefficients and theta are integrated out exactly, and
a grid laid about the mode does the other two. The pair of log tau^2 and the power is the `spread`.
"""

from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, blocks, root_diagonal, row_products

#: The prior of the power. At 1 the effects vary as the sampling errors do, and at 0 all alike.
POWER_MEAN = 0.5
POWER_SD = 0.6
#: The prior sd of the slope, in units of tau.
SLOPE_SD = 0.5
#: Tau has the prior density tau^RISE / (1 + tau^2 / scatter)^(FALL / 2). Near 0 that is Li and
#: Lahiri's adjustment, without which intervals cover too little. The fall makes it proper.
RISE = 2.0
FALL = 4.0

#: The grid's nodes lie `_SCALES` times the sinh of these steps from the mode, in standard
#: deviations. The sinh takes the grid far into the skewed tails of log tau^2.
_STEPS = np.linspace(-1.7, 1.7, 19), np.linspace(-1.3, 1.3, 9)
_SCALES = np.array([[2.5], [2.2]])
_CELLS = np.reshape(np.meshgrid(*_STEPS), (2, -1))
_WIDTHS = np.array([[steps[1] - steps[0]] for steps in _STEPS])
#: The grid is laid afresh, at most so many times, while its rim holds more than this probability.
#: A normal posterior puts a quarter of that there.
_MOST_GRIDS = 5
_RIM_PROBABILITY = 0.005
#: Nodes with less than this share of the largest weight are dropped.
_LEAST_WEIGHT = 1e-6

#: Fisher scoring takes at most this many steps, each at most this long in log tau^2 and the power.
_MOST_STEPS = 60
_LONGEST_STEP = 1.5, 0.5
#: Outliers make the curvature exceed its expectation, so steps are cut again after each such run.
_STEPS_BETWEEN_CUTS = 6
#: Scoring stops at a step of this squared length in standard deviations, as the grid does the rest.
_MODE_TOLERANCE = 0.02


@dataclass(frozen=True)
class SizePosterior:
    """Nodes with their probabilities. Coefficients are the basis's, and then the slope."""

    centre: Array  # of the grid, at the spread's mode or mean
    axes: Array  # a square root of its covariance
    cells: Array  # (2, N), the nodes before the sinh
    weight: Array  # (N,)
    mean: Array  # (N, p + 1), of the coefficients
    root: Array  # (N, p + 1, p + 1), whose product with its transpose is their covariance

    @property
    def spread(self) -> Array:
        """Rows of log tau^2 and the power, at the nodes."""
        return _spread(self.centre, self.axes, self.cells)

    @property
    def mean_spread(self) -> Array:
        """The posterior means of log tau^2 and the power."""
        return self.spread @ self.weight

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows of log tau^2 and the power, anywhere in a node's cell, and of the coefficients."""
        node = rng.choice(len(self.weight), count, p=self.weight)
        cells = self.cells[:, node] + _WIDTHS * (rng.random((2, count)) - 0.5)
        errors = rng.standard_normal((count, self.mean.shape[1]))
        for part in blocks(count, self.root[0].size):
            errors[part] = np.einsum("nij,nj->ni", self.root[node[part]], errors[part])
        return _spread(self.centre, self.axes, cells), (self.mean[node] + errors).T


def _spread(centre: Array, axes: Array, cells: Array) -> Array:
    return centre[:, None] + axes @ (_SCALES * np.sinh(cells))


def prior_scatter(y: Array, basis: Array, typical_variance: float) -> Array:
    """The scale of tau's prior: the variance about least squares, plus a typical area's own.

    `basis` is an orthonormal one of X. Each row of `y` is a data set's residual from a rough fit,
    so that its squares do not cancel.
    """
    count, p = basis.shape
    scores = y @ basis
    squares = np.vecdot(y, y) - np.vecdot(scores, scores)
    return squares / (count - p) + typical_variance


def log_prior(
    log_tau2: Array, power: Array, scatter: Array | float, power_mean: Array | float = POWER_MEAN
) -> Array:
    """The prior's log density for log tau^2 and the power, up to a constant."""
    tau_term = (RISE + 1) * log_tau2 - FALL * np.log1p(np.exp(log_tau2) / scatter)
    return (tau_term - ((power - power_mean) / POWER_SD) ** 2) / 2


def _mode(
    X: Array, y: Array, z: Array, variance: Array, scatter: float, misfit: Array
) -> tuple[Array, Array]:
    """The spread's mode by Fisher scoring, roughly, and a square root of the covariance there."""
    Z = np.stack([np.ones(len(z)), z])
    spread = np.array([np.log(scatter / 4), POWER_MEAN])
    prior_information = np.diag([RISE / 2, POWER_SD**-2])
    for iteration in range(_MOST_STEPS):
        effect = np.exp(spread @ Z)
        w = 1 / (effect + variance)
        hat = np.linalg.solve((X.T * w) @ X, X.T * w)
        one_minus_leverage = 1 - np.einsum("kp,pk->k", X, hat)
        effect_share = effect * w
        squares = (y - X @ (hat @ y)) ** 2 + misfit**2
        score = Z @ (effect_share * (w * squares - one_minus_leverage)) / 2
        score[0] += (RISE + 1 - FALL / (1 + scatter * np.exp(-spread[0]))) / 2
        score[1] -= (spread[1] - POWER_MEAN) / POWER_SD**2
        information = (Z * (effect_share * one_minus_leverage) ** 2) @ Z.T / 2
        covariance = np.linalg.inv(information + prior_information)
        step = covariance @ score
        spread += step / max(1, *abs(step) / _LONGEST_STEP) / (1 + iteration // _STEPS_BETWEEN_CUTS)
        if step @ score < _MODE_TOLERANCE:
            break
    return spread, np.linalg.cholesky(covariance)


def posterior(
    y: Array, basis: Array, trend: Array, z: Array, variance: Array, scatter: float, gap: Array
) -> SizePosterior:
    """The posterior, on a grid that holds it.

    All arguments are for the sampled areas. `y` is a residual from a rough fit, so that its squares
    do not cancel. `basis` is a well-scaled one of X, `trend` is size as a predictor, and `variance`
    is that of y about its regression, but for the effect. `scatter` scales tau's prior. The spread
    is measured about a regression whose coefficients are `gap` from the likelihood's.
    """
    count, p = basis.shape

    # The slope's prior enters as one more area, with y = 0, z = 0 and no sampling error.
    columns = np.zeros((count + 1, p + 2))
    columns[:-1] = np.column_stack([basis, trend, y])
    columns[-1, p] = 1 / SLOPE_SD
    z = np.append(z, 0)
    variance = np.append(variance, 0)

    X = columns[:, :-1]
    centre, axes = _mode(X, columns[:, -1], z, variance, scatter, X @ gap)
    # Outliers can make the posterior far wider than the expected information says.
    for _ in range(_MOST_GRIDS):
        grid = _on_grid(columns, z, variance, gap, scatter, centre, axes)
        on_rim = np.isclose(np.abs(grid.cells), _CELLS.max(axis=1)[:, None]).any(axis=0)
        if grid.weight[on_rim].sum() < _RIM_PROBABILITY:
            break
        centre = grid.mean_spread
        deviations = grid.spread - centre[:, None]
        # What lies beyond the rim is not in those moments, so some of the old width is added.
        axes = np.linalg.cholesky((deviations * grid.weight) @ deviations.T + axes @ axes.T / 4)
    return grid


def _on_grid(
    columns: Array,
    z: Array,
    variance: Array,
    gap: Array,
    scatter: float,
    centre: Array,
    axes: Array,
) -> SizePosterior:
    """Weigh each node by its prior and its marginal likelihood. y is the last of the `columns`."""
    p = columns.shape[1] - 2
    log_tau2, power = _spread(centre, axes, _CELLS)
    log_weight = log_prior(log_tau2, power, scatter)
    sums = np.zeros((len(power), p + 2, p + 2))
    for rows in blocks(len(z), max(len(power), sums[0].size), least=16):
        total = np.exp(log_tau2[:, None] + power[:, None] * z[rows]) + variance[rows]
        sums += ((1 / total) @ row_products(columns[rows])).reshape(sums.shape)
        log_weight -= np.log(total).sum(axis=1) / 2
    gram = sums[:, :-1, :-1]
    scale = root_diagonal(gram)
    # The ridge matters only at far nodes, where one exact area can swamp the rest.
    factor = np.linalg.cholesky(gram / scale / scale.mT + 1e-13 * np.eye(p + 1)) * scale
    root = np.linalg.inv(factor).mT
    scores = root.mT @ sums[:, :-1, -1:]
    log_weight -= (sums[:, -1, -1] - (scores**2).sum(axis=(1, 2)) + gram @ gap @ gap) / 2
    log_weight -= np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    weight = np.exp(log_weight - log_weight.max()) * np.cosh(_CELLS).prod(axis=0)
    kept = weight > _LEAST_WEIGHT * weight.max()
    weight = weight[kept] / weight[kept].sum()
    mean = (root @ scores)[kept, :, 0]
    return SizePosterior(centre, axes, _CELLS[:, kept], weight, mean, root[kept])
