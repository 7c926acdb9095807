"""The posterior of the size model over time, by adaptive importance sampling.

The variance of the area effects follows a power of the area's sample size, that of the AR(1) a
power of its sampling variance, and both a power of the period's spread. Beta and the shared effects
are integrated out. The priors are flat near zero in the total variance and in the decorrelation,
and so in the variance of a step's change: that is the counterpart of the adjusted likelihood, and
keeps changes' intervals from collapsing.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.size_posterior import POWER_MEAN, POWER_SD, SLOPE_SD
from cbp_bayes.core.temporal.area_effects import joined_variance
from cbp_bayes.core.temporal.grid import PanelGrid, Parameters
from cbp_bayes.core.temporal.search import (
    CURVATURE_STEP,
    SPATIAL_RANGE,
    Optimum,
    local_minimum,
)
from cbp_bayes.core.temporal.shared import SharedEffects

#: The islands' variance is interpolated between these values of atanh(rho_space).
_SPATIAL_NODES = np.linspace(*SPATIAL_RANGE, 12)
#: The ranges of the logs and logits, and of the powers. The priors have next to no mass beyond.
_LOG_RANGE = (-25.0, 25.0)
_POWER_RANGE = (-4.0, 4.0)
#: The proposals' degrees of freedom. Heavy tails keep the importance weights from growing large.
_DF = 6
#: Batches of this size are drawn until they are worth so many independent draws, or for at most
#: so many rounds.
_BATCH = 120
_EFFECTIVE_DRAWS = 100
_MOST_ROUNDS = 8
#: In fitting the next proposal, the last one counts as this many draws, which keeps it steady.
_PROPOSAL_WEIGHT = 10


def _log_island_ratios(grid: PanelGrid) -> Array:
    """At each node, the variance that lets an island differ as much as the joined areas do.

    The autoregression alone would give it one shock, where a joined area sums those of many.
    """
    if not grid.islands.any():
        return np.zeros(len(_SPATIAL_NODES))
    return np.log([joined_variance(grid, rho) for rho in np.tanh(_SPATIAL_NODES)])


class PanelPosterior:
    """Minus twice the log density.

    Its points are the log total variance, the logits of the decorrelation and of rho's position,
    the powers that can have an effect, the log of any slopes' ratio over `SLOPE_SD`, and
    atanh(rho_space) if the model is spatial.
    """

    def __init__(self, shared: SharedEffects) -> None:
        grid = shared.problem.grid
        self.shared = shared
        self.problem = shared.problem
        self.log_island_ratios = _log_island_ratios(grid)
        self.has_power = np.array([grid.z.any(), grid.noise.any(), grid.spread.any()])
        self.powers = slice(3, 3 + self.has_power.sum())
        bounds = [_LOG_RANGE] * 3 + [_POWER_RANGE] * self.has_power.sum()
        self.slope = slice(len(bounds), len(bounds) + int(shared.trend.any()))
        if shared.trend.any():
            bounds.append(_LOG_RANGE)
        if grid.autoregression:
            bounds.append(SPATIAL_RANGE)
        self.bounds = np.array(bounds)

    def parameters(self, point: Array) -> Parameters:
        most = self.problem.most_decorrelation
        total = self.problem.rough_total * np.exp(point[0])
        decorrelation = most * expit(point[1])
        position = expit(point[2])
        one_minus_rho = max(decorrelation ** (1 - position) * most**position, 1e-9)
        rho_space = np.tanh(point[-1]) if self.problem.grid.autoregression else 0.0
        powers = np.zeros(3)
        powers[self.has_power] = point[self.powers]
        found = Parameters.from_total(total, decorrelation, one_minus_rho, rho_space, *powers)
        log_ratio = np.interp(point[-1], _SPATIAL_NODES, self.log_island_ratios)
        slope_ratio = SLOPE_SD * np.exp(point[self.slope]).sum()
        return replace(found, slope_ratio=slope_ratio, island_ratio=np.exp(log_ratio))

    def __call__(self, point: Array) -> float:
        problem = self.problem
        # The total's prior falls away beyond ten times the variance of y, which makes it proper.
        ceiling = np.log(10 * (1 + problem.typical_variance / problem.rough_total))
        prior = point[0] + 2 * log_expit(ceiling - point[0])
        prior += log_expit(point[1]) + (2 * problem.most_decorrelation - 1) * log_expit(-point[1])
        prior += log_expit(point[2]) + log_expit(-point[2])
        prior -= np.sum(((point[self.powers] - POWER_MEAN) / POWER_SD) ** 2) / 2
        # The slopes' ratio is half-normal. A fixed one would let small slopes pull v and u to zero.
        prior += np.sum(point[self.slope] - np.exp(2 * point[self.slope]) / 2)
        if problem.grid.autoregression:
            prior -= 2 * np.log(np.cosh(point[-1]))
        return self.shared.posterior(self.parameters(point)).deviance - 2 * prior

    def _start(self, fit: Optimum) -> Array:
        """A point near REML's fit, drawn in from the edges, where the density is zero."""
        problem = self.problem
        total = max(fit.parameters.total_variance, problem.rough_total / 10)
        share = np.clip(fit.parameters.semivariance / total / problem.most_decorrelation, 1e-3, 0.8)
        powers = [POWER_MEAN] * self.has_power.sum()
        spatial = 0.8 * fit.point[3:]
        slope = [-0.5] * int(self.shared.trend.any())
        log_total = np.log(total / problem.rough_total)
        return np.array([log_total, logit(share), 0, *powers, *slope, *spatial])

    def mode(self, reml: Optimum) -> Optimum:
        point = local_minimum(self, self._start(reml), self.bounds)[1]
        return Optimum(point, self.parameters(point))


def _laplace_covariance(target: PanelPosterior, mode: Array) -> Array:
    """The covariance that matches the curvature at the mode, with no sd above 2."""
    steps = CURVATURE_STEP * np.eye(len(mode))
    value = target(mode)
    up = np.array([target(mode + step) for step in steps])
    down = np.array([target(mode - step) for step in steps])
    curvature = np.diag(up + down - 2 * value)
    for i, j in combinations(range(len(mode)), 2):
        mixed = target(mode + steps[i] + steps[j]) - up[i] - up[j] + value
        curvature[i, j] = curvature[j, i] = mixed
    values, vectors = np.linalg.eigh(curvature / (2 * CURVATURE_STEP**2))
    return (vectors / np.maximum(values, 0.25)) @ vectors.T


def _log_t_density(points: Array, centre: Array, root: Array) -> Array:
    squares = (np.linalg.solve(root, (points - centre).T) ** 2).sum(axis=0)
    return -(_DF + len(centre)) / 2 * np.log1p(squares / _DF) - np.log(root.diagonal()).sum()


def sample_parameters(
    target: PanelPosterior, mode: Optimum, count: int, rng: np.random.Generator
) -> list[Parameters]:
    """Equally likely parameters, among which some repeat.

    Antithetic batches come from t distributions, each fitted to all before it, and are weighted
    against the mixture of those. Systematic resampling then makes the weights equal.
    """
    low, high = target.bounds.T
    centre = mode.point
    covariance = _laplace_covariance(target, centre)
    points = np.empty((0, len(centre)))
    log_density: list[float] = []
    proposals = []
    for _ in range(_MOST_ROUNDS):
        root = np.linalg.cholesky(covariance)
        proposals.append((centre, root))
        offsets = rng.standard_normal((_BATCH // 2, len(centre))) @ root.T
        offsets *= np.sqrt(_DF / rng.chisquare(_DF, (len(offsets), 1)))
        batch = np.vstack([centre + offsets, centre - offsets])
        batch = batch[((batch >= low) & (batch <= high)).all(axis=1)]
        points = np.vstack([points, batch])
        log_density += [-target(point) / 2 for point in batch]
        mixture = logsumexp([_log_t_density(points, *proposal) for proposal in proposals], axis=0)
        weights = softmax(log_density - mixture)
        effective = 1 / np.sum(weights**2)
        if effective >= _EFFECTIVE_DRAWS:
            break
        share = effective / (effective + _PROPOSAL_WEIGHT)
        mean = weights @ points
        deviations = points - mean
        centre = centre + share * (mean - centre)
        covariance = covariance + share * ((deviations.T * weights) @ deviations - covariance)
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)
    return [target.parameters(point) for point in points[chosen]]
