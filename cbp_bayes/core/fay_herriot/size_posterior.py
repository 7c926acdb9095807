"""The posterior of the size model, by numerical integration.

With z an area's log smallness, centred on the sampled areas,

    theta = x'beta + slope z / sd(z) + v,    v ~ N(0, tau^2 exp(power z)),

beta has a flat prior, slope ~ N(0, (tau / 2)^2), and power ~ N(0.5, 0.6^2). Given tau and the
power this is a weighted regression, so the coefficients and theta are integrated out exactly, and
a grid laid about the mode does the other two.
"""

from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, blocks

#: At a power of 1 the effects vary as the sampling errors do, and at 0 alike in all areas.
POWER_MEAN, POWER_SD = 0.5, 0.6
#: The prior sd of the slope, in units of tau.
SLOPE_SD = 0.5
#: Tau has the prior density tau^RISE / (1 + tau^2 / scatter)^(FALL / 2). Near 0 that is Li and
#: Lahiri's adjustment, without which intervals cover too little. The fall makes it proper.
RISE, FALL = 2.0, 4.0

# Nodes in standard deviations. The sinh takes the grid far into the skewed tails of log tau^2.
_STEPS = np.linspace(-1.7, 1.7, 19), np.linspace(-1.3, 1.3, 9)
_STRETCH = 2.5, 2.2
_CELLS = np.array([axis.ravel() for axis in np.meshgrid(*_STEPS)])
_WIDTHS = np.array([axis[1] - axis[0] for axis in _STEPS])[:, None]
_SCALES = np.array(_STRETCH)[:, None]


@dataclass(frozen=True)
class Sample:
    """The sampled areas. `y` is a residual from a rough fit, so that its squares do not cancel."""

    y: Array
    basis: Array  # of X, well scaled
    trend: Array  # size as a predictor
    z: Array
    variance: Array  # of y about its regression, but for the effect

    @property
    def scatter(self) -> float:
        """The scale of tau's prior: the variance about least squares, and a typical area's own."""
        residual = self.y - self.basis @ np.linalg.lstsq(self.basis, self.y)[0]
        spare = len(self.y) - self.basis.shape[1]
        return float(residual @ residual / spare + np.median(self.variance))


@dataclass(frozen=True)
class Posterior:
    """Nodes with their probabilities. Coefficients are the basis's, and then the slope."""

    mode: Array  # of log tau^2 and the power
    axes: Array  # a square root of their covariance
    cells: Array  # (2, N)
    weight: Array  # (N,)
    mean: Array  # (N, p + 1)
    root: Array  # (N, p + 1, p + 1), whose product with its transpose is their covariance

    def at(self, cells: Array) -> Array:
        """Rows of log tau^2 and the power."""
        return _place(self.mode, self.axes, cells)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows of log tau^2 and the power, anywhere in a node's cell, and of the coefficients."""
        node = rng.choice(len(self.weight), count, p=self.weight)
        cells = self.cells[:, node] + _WIDTHS * (rng.random((2, count)) - 0.5)
        coefficients = rng.standard_normal((count, self.mean.shape[1]))
        for part in blocks(count, self.root[0].size):
            coefficients[part] = np.einsum("nij,nj->ni", self.root[node[part]], coefficients[part])
        return self.at(cells), (self.mean[node] + coefficients).T


def _place(mode: Array, axes: Array, cells: Array) -> Array:
    return mode[:, None] + axes @ (_SCALES * np.sinh(cells))


def log_prior(log_tau2: Array, power: Array, scatter: float) -> Array:
    """The prior's log density for log tau^2 and the power, up to a constant."""
    tau = (RISE + 1) * log_tau2 - FALL * np.log1p(np.exp(log_tau2) / scatter)
    return (tau - ((power - POWER_MEAN) / POWER_SD) ** 2) / 2


def _rows(sample: Sample) -> tuple[Array, Array, Array]:
    """Columns of covariates and y, z and the variance, with the slope's prior as a last area."""
    columns = np.zeros((len(sample.y) + 1, sample.basis.shape[1] + 2))
    columns[:-1, :-2], columns[:-1, -2], columns[:-1, -1] = sample.basis, sample.trend, sample.y
    columns[-1, -2] = 1 / SLOPE_SD
    return columns, np.append(sample.z, 0), np.append(sample.variance, 0)


def _mode(columns: Array, z: Array, variance: Array, scatter: float) -> tuple[Array, Array]:
    """The mode by Fisher scoring, roughly, and a square root of the covariance there."""
    X, y, loads = columns[:, :-1], columns[:, -1], np.stack([np.ones(len(z)), z])
    point, prior = np.array([np.log(scatter / 4), POWER_MEAN]), np.diag([RISE / 2, POWER_SD**-2])
    for turn in range(60):
        effect = np.exp(point @ loads)
        w = 1 / (effect + variance)
        hat = np.linalg.solve((X.T * w) @ X, X.T * w)
        left, share = 1 - np.einsum("kp,pk->k", X, hat), effect * w
        score = loads @ (share * (w * (y - X @ (hat @ y)) ** 2 - left)) / 2
        score[0] += (RISE + 1 - FALL / (1 + scatter * np.exp(-point[0]))) / 2
        score[1] -= (point[1] - POWER_MEAN) / POWER_SD**2
        covariance = np.linalg.inv((loads * (share * left) ** 2) @ loads.T / 2 + prior)
        step = covariance @ score
        # Outliers make the curvature exceed its expectation, so later steps are shortened.
        point += step / max(1, abs(step[0]) / 1.5, abs(step[1]) / 0.5) / (1 + turn // 6)
        if step @ score < 0.02:
            break
    return point, np.linalg.cholesky(covariance)


def posterior(sample: Sample) -> Posterior:
    """Weigh each node of the grid by its prior and its marginal likelihood."""
    (columns, z, variance), scatter = _rows(sample), sample.scatter
    mode, axes = _mode(columns, z, variance, scatter)
    log_tau2, power = _place(mode, axes, _CELLS)
    size = columns.shape[1]
    sums, log_weight = np.zeros((len(power), size, size)), log_prior(log_tau2, power, scatter)
    for rows in blocks(len(z), max(len(power), size * size), least=16):
        total = np.exp(log_tau2[:, None] + power[:, None] * z[rows]) + variance[rows]
        part = columns[rows]
        products = (part[:, :, None] * part[:, None]).reshape(len(part), -1)
        sums += ((1 / total) @ products).reshape(sums.shape)
        log_weight -= np.log(total).sum(axis=1) / 2
    gram, cross = sums[:, :-1, :-1], sums[:, :-1, -1:]
    scale = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[..., None]
    # The ridge matters only at far nodes, where one exact area can swamp the rest.
    factor = np.linalg.cholesky(gram / scale / scale.mT + 1e-13 * np.eye(size - 1)) * scale
    root = np.linalg.inv(factor).mT
    scores = root.mT @ cross
    log_weight -= (sums[:, -1, -1] - (scores**2).sum(axis=(1, 2))) / 2
    log_weight -= np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    weight = np.exp(log_weight - log_weight.max()) * np.cosh(_CELLS).prod(axis=0)
    kept = weight > 1e-6 * weight.max()
    mean = (root @ scores)[kept, :, 0]
    return Posterior(
        mode, axes, _CELLS[:, kept], weight[kept] / weight[kept].sum(), mean, root[kept]
    )
