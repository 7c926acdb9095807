"""REML for the nested-error model of Battese, Harter and Fuller, from sufficient statistics."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array, Index, inverse_root
from cbp_bayes.core.cbp.criteria import adjustment_power
from cbp_bayes.core.optimise import Effort, Pick, minimise


@dataclass(frozen=True)
class Statistics:
    """The sampled areas' means, and the sums of products about them, for R data sets."""

    n: Array  # (K,)
    x_mean: Array  # (K, p)
    gram: Array  # (p, p)
    y_mean: Array  # (K, R)
    cross: Array  # (p, R)
    square: Array  # (R,)

    @property
    def within_axes(self) -> Array:
        """F with F F' = gram, one column for each covariate that varies within areas."""
        values, vectors = np.linalg.eigh(self.gram)
        return (vectors * np.sqrt(np.abs(values)))[:, values > 1e-10]

    @property
    def within_df(self) -> int:
        return int(self.n.sum()) - len(self.n) - self.within_axes.shape[1]


def reml(stats: Statistics, effort: Effort, adjusted: bool = False) -> tuple[Array, Array, Array]:
    """Each data set's tau^2, unit variance and coefficients. X must be orthonormal."""
    n, p = stats.n, len(stats.gram)
    spare, floor = n.sum() - p, 1 / n.max()
    between = len(n) - p + stats.within_axes.shape[1]

    def scan(nodes: Array, columns: Index) -> tuple[Array, Pick]:
        ratio, y = floor * np.expm1(nodes), stats.y_mean[:, columns]
        weights = 1 / (1 / n + ratio[:, None])
        weighted = weights[:, None] * stats.x_mean.T
        white = inverse_root(stats.gram + weighted @ stats.x_mean)
        scores = white @ (stats.cross[:, columns] + weighted @ y)
        squares = stats.square[columns] + weights @ y**2 - (scores**2).sum(axis=1)
        penalty = -np.log(weights).sum(axis=1) - 2 * np.linalg.slogdet(white)[1]
        if adjusted:
            penalty -= 2 * adjustment_power(between) * np.log(np.maximum(ratio, 1e-9 * floor))

        def pick(rows: Index, at: Index) -> Array:
            sigma2 = squares[rows, at] / spare
            beta = np.einsum("nji,nj->in", white[rows], scores[rows, :, at])
            return np.vstack([ratio[rows] * sigma2, sigma2, beta])

        return spare * np.log(squares) + penalty[:, None], pick

    nodes = np.arange(0, np.log(1e7 / floor), effort.step)
    found = minimise(scan, nodes, np.arange(len(stats.square)), effort)[1]
    return found[0], found[1], found[2:]


def simulate(
    stats: Statistics, tau2: float, sigma2: float, draws: int, rng: np.random.Generator
) -> Statistics:
    """The statistics of `draws` data sets from the model with beta = 0."""
    axes = stats.within_axes
    along = rng.standard_normal((axes.shape[1], draws))
    return replace(
        stats,
        y_mean=np.sqrt(tau2 + sigma2 / stats.n)[:, None]
        * rng.standard_normal((len(stats.n), draws)),
        cross=np.sqrt(sigma2) * axes @ along,
        square=sigma2 * ((along**2).sum(axis=0) + rng.chisquare(stats.within_df, draws)),
    )
