"""The CBP under the size model, for a batch of data sets that share their areas.

The model is that of `size_posterior`, whose `spread`, the pair of log tau^2 and the power, gives
each area's B. The regression's weights mix the likelihood's with B^2, and SURE chooses the mix.
docs/methods.md derives the risk estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cbp_bayes.core.arrays import Array, blocks, inverse_root
from cbp_bayes.core.fay_herriot.size_posterior import POWER_MEAN, POWER_SD, SLOPE_SD, prior_scatter

#: The likelihood's weights keep at least this share. A precise area adds next to nothing to the
#: risk, so at alpha = 0 the regression may ignore it, miss it by far, and shrink it towards that.
LEAST_ALPHA = 0.05
#: An area with so many times the typical sampling variance counts by half in choosing alpha.
VERY_NOISY = 10
#: Alpha is scanned at this many points, and again between the neighbours of the best one.
_ALPHA_POINTS = 17
#: The numbers of scans in a fit and in a refit. Each is 8 times as fine as the one before.
FIT_SCANS = 7
REFIT_SCANS = 2
#: Risks that differ by less than this for each area, in units of y's variance, are tied.
_TIE = 1e-11


@dataclass(frozen=True)
class SizeDesign:
    """The sampled areas: all that does not depend on y."""

    Z: Array  # (K, p + 1), an orthonormal basis of X, and then the trend
    z: Array
    variance: Array  # of the sampling errors
    added: Array  # to each effect's variance
    typical_variance: float  # the median of those two's sum, in the areas that are not exact
    compromises: bool = True  # if not, alpha is held at 1

    def total(self, spread: Array, rows: slice = slice(None)) -> Array:
        """The variance of y about the regression, as (columns of `spread`, areas)."""
        z = self.z[rows]
        total = spread.T @ np.stack([np.ones(len(z)), z])
        np.exp(total, out=total)
        total += self.variance[rows] + self.added[rows]
        return total

    @cached_property
    def importance(self) -> Array:
        """The weight of each area's squared error in the risk that alpha minimises.

        A very noisy area's error would otherwise choose alpha, and drag the regression with it.
        Its weight in the regression now falls as 1 / variance, as the likelihood's does.
        """
        return 1 / (1 + self.variance / (VERY_NOISY * self.typical_variance))

    def scatter(self, y: Array) -> Array:
        """The scale of tau's prior, for each row of y."""
        return prior_scatter(y, self.Z[:, :-1], self.typical_variance)


def ridge(log_tau2: Array) -> Array:
    """The prior precision of the slope."""
    return np.exp(-log_tau2) / SLOPE_SD**2


class DataSets(NamedTuple):
    """R data sets. A normal prior acts as one more observation, so its mean is among the data."""

    y: Array  # (R, K), residuals from a rough fit, so that their sums of squares do not cancel
    slope_mean: Array  # (R,)
    power_mean: Array

    @classmethod
    def observed(cls, y: Array) -> Self:
        return cls(y[None], np.zeros(1), np.full(1, POWER_MEAN))

    @classmethod
    def simulated(cls, mean: Array, sd: Array, spread: Array, slope: float, normals: Array) -> Self:
        """Data sets from a fitted model, given standard `normals` as (R, K + 2), which it uses up.

        With the priors' means left as they are, each refit would shrink the fitted slope and power
        towards them again, and would vary less than the data allow.
        """
        log_tau2, power = spread
        y = normals[:, :-2]
        y *= sd
        y += mean
        slope_mean = slope + normals[:, -2] / np.sqrt(ridge(log_tau2))
        return cls(y, slope_mean, power + POWER_SD * normals[:, -1])


class SizeFits(NamedTuple):
    """The parameters of R fitted data sets."""

    spread: Array  # (2, R)
    alpha: Array  # (R,)
    coefficients: Array  # (p + 1, R), of Z
    gap: Array  # (p + 1, R), those less the coefficients at alpha = 1


class _Weighted(NamedTuple):
    """The sums of one weighted regression, for each data set. The first two have the ridge."""

    gram: Array  # (R, p + 1, p + 1), Z'WZ
    cross: Array  # (R, p + 1, 1), Z'Wy
    noise: Array  # (R, p + 1, p + 1), c Z'W diag(a B sigma^2) Z


def _weighted_sums(design: SizeDesign, data: DataSets, spread: Array) -> tuple[_Weighted, ...]:
    """The sums under the likelihood's weights w, and under c a B^2, with the same sum by c.

    Here a is each area's importance. As B is sigma^2 w, all the sums need only the first three
    powers of w.
    """
    y = data.y
    count, width = design.Z.shape
    i, j = np.triu_indices(width)
    moments = np.zeros((3, len(y), len(i) + 1))
    cross = np.zeros((2, len(y), width))
    # Variances are taken in units of tau^2, so that their powers stay within range.
    unit = np.exp(spread[0].mean())
    for rows in blocks(count, 2 * len(y), least=128):
        Z = design.Z[rows]
        sigma4 = design.importance[rows, None] * (design.variance[rows, None] / unit) ** 2
        products = np.column_stack([Z[:, i] * Z[:, j], np.ones(len(Z))])
        w = design.total(spread, rows)
        np.divide(unit, w, out=w)
        weighted = w * y[:, rows]
        cross[0] += weighted @ Z
        weighted *= w
        cross[1] += weighted @ (sigma4 * Z)
        moments[0] += w @ products
        power = np.square(w, out=weighted)
        moments[1] += power @ (sigma4 * products)
        power *= w
        moments[2] += power @ (sigma4**2 * products)
    c = (moments[0, :, -1] / moments[1, :, -1])[:, None, None]
    grams = np.empty((3, len(y), width, width))
    grams[..., i, j] = grams[..., j, i] = moments[..., :-1] / unit
    mle = _Weighted(grams[0], cross[0, ..., None] / unit, c * grams[1])
    bpe = _Weighted(c * grams[1], c * cross[1, ..., None] / unit, c**2 * grams[2])
    for sums in (mle, bpe):
        sums.gram[:, -1, -1] += ridge(spread[0])
        sums.cross[:, -1, 0] += ridge(spread[0]) * data.slope_mean
    return mle, bpe


def compromise(design: SizeDesign, data: DataSets, spread: Array, scans: int) -> SizeFits:
    """Each data set's alpha of least SURE and its coefficients, at its own spread.

    In the basis V with V'G_mle V = I and V'G_bpe V = diag(ratio), the regression at any alpha is
    one division for each coefficient, and so is the leverages' term in the risk estimate.
    """
    mle, bpe = _weighted_sums(design, data, spread)
    whitener = inverse_root(mle.gram)
    ratio, rotation = np.linalg.eigh(whitener @ bpe.gram @ whitener.mT)
    ratio = ratio[..., None]
    V = whitener.mT @ rotation
    cross_mle = V.mT @ mle.cross
    cross_bpe = V.mT @ bpe.cross
    noise_mle = np.einsum("rij,rij->rj", V, mle.noise @ V)[..., None]
    noise_bpe = np.einsum("rij,rij->rj", V, bpe.noise @ V)[..., None]

    def at(alphas: Array) -> tuple[Array, Array]:
        """At each data set's alphas: c times the risk less a constant, and V's coefficients."""
        alpha = alphas[:, None]
        inverse = 1 / (ratio + alpha * (1 - ratio))
        b = (cross_bpe + alpha * (cross_mle - cross_bpe)) * inverse
        leverages = (noise_bpe + alpha * (noise_mle - noise_bpe)) * inverse
        risk = (b * (ratio * b - 2 * cross_bpe) + 2 * leverages).sum(axis=1)
        # The ridge is in those sums, but is no part of the areas' squared residuals.
        slope = (V[:, -1:] @ b)[:, 0]
        risk -= ridge(spread[0])[:, None] * (slope - data.slope_mean[:, None]) ** 2
        return risk, b

    each = np.arange(len(data.y))
    best = np.full(len(each), (LEAST_ALPHA + 1) / 2)
    steps = np.linspace(-0.5, 0.5, _ALPHA_POINTS)
    if not design.compromises:
        best, scans = np.ones(len(each)), 0
    for _ in range(scans):
        alphas = np.clip(best[:, None] + steps, LEAST_ALPHA, 1)
        best = alphas[each, at(alphas)[0].argmin(axis=1)]
        steps = steps * 2 / (_ALPHA_POINTS - 1)
    # Where alpha does not matter, as with equal variances, it is 1.
    alpha = np.column_stack([best, np.ones(len(best))])
    risk, b = at(alpha)
    chosen = np.where(risk[:, 1] <= risk[:, 0] + _TIE * len(design.z), 1, 0)
    coefficients = V @ b
    compromised = coefficients[each, :, chosen]
    gap = compromised - coefficients[..., 1]
    return SizeFits(spread, alpha[each, chosen], compromised.T, gap.T)
