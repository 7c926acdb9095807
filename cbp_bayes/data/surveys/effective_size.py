"""A working model of the clustering, which gives every area an effective sample size.

Within an area, a share rho of an answer's variance is common to its PSU. A variance is then
sigma^2 (rho a + (1 - rho) b), with a and b known from the weights. Pairs (a, b) are held as rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.surveys.design import by_level, crossed, sums
from cbp_bayes.data.surveys.replicate_weights import ReplicateWeights
from cbp_bayes.data.surveys.units import Units, deviations

#: The grid for rho's posterior, from 0.00005 to 0.998. It is even in the logit.
_RHO = expit(np.linspace(-10, 6, 161))
#: A difference below this, between sums of shares or weights, comes from rounding.
_ROUNDING = 1e-9
#: The covariance within shared PSUs is estimated only if there are this many.
_FEWEST_SHARED = 10
#: That covariance is clear if it is this many standard errors above 0: a one-sided test at 1%.
_CLEAR_COVARIANCE = 2.33


@dataclass(frozen=True, eq=False)
class Cells:
    """The part of each area that lies in each PSU."""

    count: int  # of areas
    of: Index  # each respondent's cell
    area: Index
    psu: Index
    stratum: Index
    share: Array  # of the area's weight
    residual: Array  # of the cell's mean from the area's
    pair: Array  # for the variance of the cell's mean
    squares: Array  # weighted mean square of the answers about the area's mean

    @classmethod
    def build(cls, units: Units, stratum: Index, psu: Index) -> "Cells":
        """From the stratum and the PSU of every respondent in the table."""
        _, share, residual = deviations(units)
        of = crossed(units.member, psu[units.used])
        cell_share = sums(of, share)
        return cls(
            count=len(units.n),
            of=of,
            area=by_level(of, units.member),
            psu=by_level(of, psu[units.used]),
            stratum=by_level(of, stratum[units.used]),
            share=cell_share,
            residual=np.bincount(of, share * residual) / cell_share,
            pair=np.array([np.ones_like(cell_share), np.bincount(of, share**2) / cell_share**2]),
            squares=np.bincount(of, share * residual**2) / cell_share,
        )

    def total(self, values: Array) -> Array:
        """Sum over each area's cells, along the last axis."""
        return sums(self.area, values, self.count)

    @property
    def parts(self) -> Array:
        """Each cell's part in the variance of its area's mean, with no finite-population factor."""
        return self.share**2 * self.pair

    @property
    def n_psu(self) -> Array:
        return self.total(np.ones(len(self.area)))

    @property
    def n_strata(self) -> Array:
        area = by_level(crossed(self.area, self.stratum), self.area)
        return np.bincount(area, minlength=self.count).astype(float)


def mixed(pair: Array, rho: float) -> Array:
    """The variance, in units of sigma^2."""
    return rho * pair[0] + (1 - rho) * pair[1]


def linearised_moments(
    cells: Cells, drawn: Array, fraction: Array, later: Array, lonely_counts: bool
) -> tuple[Array, Array]:
    """The true variance of each area's mean, and the mean of its linearised estimate.

    The estimate is too low by about one PSU's worth, as it measures from the area's own mean.
    `drawn`, `fraction` and `later` are the stratum's PSUs and the sampling fractions, by cell.
    """
    parts = cells.parts
    whole = cells.total(parts)

    def mean_square(part: Array, share: Array, area: Index) -> Array:
        return part * (1 - 2 * share) + share**2 * whole[:, area]

    factor = (1 - fraction) * np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1), lonely_counts)
    expected = cells.total(factor * mean_square(parts, cells.share, cells.area))
    piece = crossed(cells.area, cells.stratum)  # the part of an area that lies in a stratum
    area = by_level(piece, cells.area)
    centring = by_level(piece, np.where(drawn > 1, factor / drawn, 0))
    squares = mean_square(sums(piece, parts), sums(piece, cells.share), area)
    expected -= sums(area, centring * squares, cells.count)
    # Later stages add only to b, the variance within PSUs.
    within = cells.total(parts * [[0], [1]] * fraction * (1 - later))
    return cells.total(parts * (1 - fraction)) + within, expected + within


def replicate_moments(
    cells: Cells, replicates: ReplicateWeights
) -> tuple[Array, Array, Array, float]:
    """The two pairs of `linearised_moments`, and what else one pass over the replicates gives.

    The true variance is the one that the scales mean to estimate. Third come the changes in each
    area's mean by replicate, which are NaN where it is left empty. Last is a typical respondent's
    sum of scaled squared changes of weight.
    """
    units = replicates.units
    residual = deviations(units)[2]
    main = np.bincount(cells.of, units.weight)
    weight_squares = np.zeros(len(main))
    share_squares = np.zeros(len(main))
    changes = []
    for scale, weight in zip(replicates.scales, replicates.weights(), strict=True):
        cell_weight = np.bincount(cells.of, weight)
        area_weight = np.bincount(cells.area, cell_weight, cells.count)
        area_weight[area_weight == 0] = np.nan
        share = cell_weight / area_weight[cells.area]
        weight_squares += scale * (cell_weight / main - 1) ** 2
        share_squares += scale * np.nan_to_num(share - cells.share) ** 2
        changes.append(units.total(weight * residual) / area_weight)
    true = cells.total(cells.parts * weight_squares)
    expected = cells.total(cells.pair * share_squares)
    return true, expected, np.array(changes), float(np.median(weight_squares))


def intraclass_correlation(cells: Cells, variance: Array, expected: Array, df: Array) -> float:
    """The posterior mean of rho under a flat prior, from the areas that have degrees of freedom.

    Their variances and the squares within cells count as scaled chi-squares.
    """
    b = cells.pair[1]  # 1 over the cell's effective number of respondents
    cell_df = np.where(b < 1 - _ROUNDING, 1 / b - 1, 0)
    within = np.sum((cell_df > 0) * np.maximum(cells.squares - cells.residual**2, 0) / b)
    variance, expected, df = (values[..., df > 0] for values in (variance, expected, df))
    if not cell_df.any() or not within + variance.sum() > 0:
        return 0.0
    log_density = np.log(_RHO * (1 - _RHO))  # the flat prior, on a grid of logits
    for i, rho in enumerate(_RHO):
        mean = mixed(expected, rho)
        squares = df @ (variance / mean) + within / (1 - rho)
        log_density[i] -= (df.sum() + cell_df.sum()) / 2 * np.log(squares)
        log_density[i] -= (df @ np.log(mean) + cell_df.sum() * np.log1p(-rho)) / 2
    return float(np.average(_RHO, weights=np.exp(log_density - log_density.max())))


def shared_correlation(cells: Cells, variance: Array, covariance: float) -> float:
    """The mean over areas of the summed correlations of their errors with other areas'.

    Two cells of a PSU have the covariance that their residuals show, if that is clear. With too few
    shared PSUs to tell, it is the given `covariance`, the variance of a PSU's effect.
    """

    def cross_products(values: Array) -> Array:
        """For each PSU, the sum of products over pairs of different cells."""
        return sums(cells.psu, values) ** 2 - sums(cells.psu, values**2)

    weight = (cells.n_psu[cells.area] > 1) / np.sqrt(cells.pair[1])
    if (cross_products(weight) > _ROUNDING).sum() >= _FEWEST_SHARED:
        product = cross_products(weight * cells.residual).sum()
        se = np.sqrt(2 * max(cross_products((weight * cells.residual) ** 2).sum(), 0))
        if product <= _CLEAR_COVARIANCE * se:
            return 0.0
        covariance = product / cross_products(weight).sum()
    overlap = cross_products(cells.share / np.sqrt(variance[cells.area])).sum()
    return float(covariance * overlap / np.count_nonzero(cells.n_psu))
