"""REML for the nested-error model of Battese, Harter and Fuller, from sufficient statistics."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array, Index, inverse_root
from cbp_bayes.core.cbp.criteria import adjustment_power
from cbp_bayes.core.optimise import Effort, Pick, minimise

#: X is orthonormal, so each axis has a sum of squares of 1. It varies within areas if more than
#: this much of that lies within them, which is far above rounding.
_LEAST_WITHIN = 1e-10
#: The search for tau^2 / sigma^2 ends here, where even one respondent is next to exact.
_LARGEST_RATIO = 1e7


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
        return (vectors * np.sqrt(np.abs(values)))[:, values > _LEAST_WITHIN]

    @property
    def within_df(self) -> int:
        return int(self.n.sum()) - len(self.n) - self.within_axes.shape[1]


def reml(stats: Statistics, effort: Effort, adjusted: bool = False) -> tuple[Array, Array, Array]:
    """Each data set's tau^2, unit variance and coefficients. X must be orthonormal."""
    n = stats.n
    p = len(stats.gram)
    residual_df = n.sum() - p
    floor = 1 / n.max()
    between_df = len(n) - p + stats.within_axes.shape[1]

    def scan(nodes: Array, columns: Index) -> tuple[Array, Pick]:
        """The deviance at each ratio tau^2 / sigma^2, with beta and sigma^2 profiled out."""
        ratio = floor * np.expm1(nodes)
        y = stats.y_mean[:, columns]
        weights = 1 / (1 / n + ratio[:, None])
        weighted = weights[:, None] * stats.x_mean.T
        white = inverse_root(stats.gram + weighted @ stats.x_mean)
        scores = white @ (stats.cross[:, columns] + weighted @ y)
        squares = stats.square[columns] + weights @ y**2 - (scores**2).sum(axis=1)
        penalty = -np.log(weights).sum(axis=1) - 2 * np.linalg.slogdet(white)[1]
        if adjusted:
            penalty -= 2 * adjustment_power(between_df) * np.log(np.maximum(ratio, 1e-9 * floor))

        def pick(rows: Index, data_sets: Index) -> Array:
            sigma2 = squares[rows, data_sets] / residual_df
            beta = np.einsum("nji,nj->in", white[rows], scores[rows, :, data_sets])
            return np.vstack([ratio[rows] * sigma2, sigma2, beta])

        return residual_df * np.log(squares) + penalty[:, None], pick

    nodes = np.arange(0, np.log(_LARGEST_RATIO / floor), effort.step)
    fitted = minimise(scan, nodes, np.arange(len(stats.square)), effort)[1]
    return fitted[0], fitted[1], fitted[2:]


def simulate(
    stats: Statistics, tau2: float, sigma2: float, draws: int, rng: np.random.Generator
) -> Statistics:
    """The statistics of `draws` data sets from the model with beta = 0."""
    axes = stats.within_axes
    along = rng.standard_normal((axes.shape[1], draws))
    mean_sd = np.sqrt(tau2 + sigma2 / stats.n)
    return replace(
        stats,
        y_mean=mean_sd[:, None] * rng.standard_normal((len(stats.n), draws)),
        cross=np.sqrt(sigma2) * axes @ along,
        square=sigma2 * ((along**2).sum(axis=0) + rng.chisquare(stats.within_df, draws)),
    )
