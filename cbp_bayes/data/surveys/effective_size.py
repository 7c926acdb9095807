"""A working model of the clustering, which gives every area an effective sample size.

Within an area, a share rho of an answer's variance is common to its PSU. A variance is then
sigma^2 (rho a + (1 - rho) b), with a and b known from the weights. Pairs (a, b) are held as rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.surveys.design import by_level, crossed, sums
from cbp_bayes.data.surveys.replicate_weights import Replicates
from cbp_bayes.data.surveys.units import Units, deviations

_RHO = expit(np.linspace(-10, 6, 161))


@dataclass(frozen=True, eq=False)
class Cells:
    """The part of each area that lies in each PSU."""

    count: int  # of areas
    of: Index  # each respondent's cell
    area: Index
    psu: Index
    stratum: Index
    share: Array  # of the area's weight
    gap: Array  # of the cell's mean from the area's
    noise: Array  # the pair for the variance of the cell's mean
    squares: Array  # weighted mean square of the answers about the area's mean

    @classmethod
    def build(cls, units: Units, stratum: Index, psu: Index) -> "Cells":
        _, share, gap = deviations(units)
        of = crossed(units.member, psu)
        mass = sums(of, share)
        return cls(
            count=len(units.n),
            of=of,
            area=by_level(of, units.member),
            psu=by_level(of, psu),
            stratum=by_level(of, stratum),
            share=mass,
            gap=np.bincount(of, share * gap) / mass,
            noise=np.array([np.ones(len(mass)), np.bincount(of, share**2) / mass**2]),
            squares=np.bincount(of, share * gap**2) / mass,
        )

    def total(self, values: Array) -> Array:
        """Sum over each area's cells, along the last axis."""
        return sums(self.area, values, self.count)

    @property
    def parts(self) -> Array:
        """Each cell's part in the variance of its area's mean, with no finite-population factor."""
        return self.share**2 * self.noise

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
    parts, whole = cells.parts, cells.total(cells.parts)

    def mean_square(part: Array, share: Array, area: Index) -> Array:
        return part * (1 - 2 * share) + share**2 * whole[:, area]

    factor = (1 - fraction) * np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1), lonely_counts)
    expected = cells.total(factor * mean_square(parts, cells.share, cells.area))
    piece = crossed(cells.area, cells.stratum)
    area, centring = by_level(piece, cells.area), by_level(piece, (drawn > 1) * factor / drawn)
    squares = mean_square(sums(piece, parts), sums(piece, cells.share), area)
    expected -= sums(area, centring * squares, cells.count)
    inside = cells.total(parts * [[0], [1]] * fraction * (1 - later))
    return cells.total(parts * (1 - fraction)) + inside, expected + inside


@dataclass(frozen=True, eq=False)
class Replicated:
    """What one pass over the replicates gives."""

    true: Array
    expected: Array
    changes: Array  # of each area's mean, by replicate; NaN where it is left empty
    implied: float  # a typical respondent's sum of scaled squared changes of weight


def replicate_moments(cells: Cells, replicates: Replicates) -> Replicated:
    """As `linearised_moments`. The true variance is the one that the scales mean to estimate."""
    units, changes = replicates.units, []
    main, gap = np.bincount(cells.of, units.weight), deviations(units)[2]
    plain, relative = np.zeros(len(main)), np.zeros(len(main))
    for scale, weight in zip(replicates.scales, replicates.weights(), strict=True):
        mass = np.bincount(cells.of, weight)
        whole = np.bincount(cells.area, mass, cells.count)
        whole[whole == 0] = np.nan
        plain += scale * (mass / main - 1) ** 2
        relative += scale * np.nan_to_num(mass / whole[cells.area] - cells.share) ** 2
        changes.append(units.total(weight * gap) / whole)
    true, expected = cells.total(cells.parts * plain), cells.total(cells.noise * relative)
    return Replicated(true, expected, np.array(changes), float(np.median(plain)))


def intraclass_correlation(cells: Cells, variance: Array, expected: Array, df: Array) -> float:
    """The posterior mean of rho under a flat prior, from the areas that have degrees of freedom.

    Their variances and the squares within cells count as scaled chi-squares.
    """
    spare = np.where(cells.noise[1] < 1 - 1e-9, 1 / cells.noise[1] - 1, 0)
    within = np.sum((spare > 0) * np.maximum(cells.squares - cells.gap**2, 0) / cells.noise[1])
    variance, expected, df = variance[df > 0], expected[:, df > 0], df[df > 0]
    if not spare.any() or not within + variance.sum() > 0:
        return 0.0
    log_density = np.log(_RHO * (1 - _RHO))  # the grid is even in the logit
    for at, rho in enumerate(_RHO):
        mean = mixed(expected, rho)
        squares = df @ (variance / mean) + within / (1 - rho)
        log_density[at] -= (df.sum() + spare.sum()) / 2 * np.log(squares)
        log_density[at] -= (df @ np.log(mean) + spare.sum() * np.log1p(-rho)) / 2
    return float(np.average(_RHO, weights=np.exp(log_density - log_density.max())))


def shared_correlation(cells: Cells, variance: Array, between: float) -> float:
    """The mean over areas of the summed correlations of their errors with other areas'.

    Two cells of a PSU have the covariance that their gaps show, if that is clear. With too few
    shared PSUs to tell, it is `between`, the variance of a PSU's effect.
    """

    def pairs(values: Array) -> Array:
        return sums(cells.psu, values) ** 2 - sums(cells.psu, values**2)

    weight = (cells.n_psu[cells.area] > 1) / np.sqrt(cells.noise[1])
    if (pairs(weight) > 1e-9).sum() >= 10:
        product = pairs(weight * cells.gap).sum()
        if product <= 2.33 * np.sqrt(2 * max(pairs((weight * cells.gap) ** 2).sum(), 0)):
            return 0.0
        between = product / pairs(weight).sum()
    overlap = pairs(cells.share / np.sqrt(variance[cells.area])).sum()
    return float(between * overlap / np.count_nonzero(cells.n_psu))
