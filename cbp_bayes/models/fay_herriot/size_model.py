"""The size model: effects whose mean and spread may depend on how small an area's sample is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks, triangular_factor
from cbp_bayes.core.cbp.compression import rough_fit
from cbp_bayes.core.fay_herriot import size_posterior
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.estimates import sampled_rows
from cbp_bayes.models.fay_herriot.draws import conditional_draws
from cbp_bayes.models.variances import Variances
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates


def _sample_sizes(areas: AreaData) -> Array | None:
    if areas.effective_n is not None:
        return areas.effective_n
    if areas.n is None and areas.counts is not None:
        return areas.counts.size
    return areas.n


def size_is_predictor(areas: AreaData, variances: Variances) -> bool:
    """Whether z may enter the regression.

    With no sample sizes z is the log variance. A published error is often a function of its own
    estimate, as a percentage's is, and as a predictor it would then fit the sampling error. So it
    enters only if the user has said that the variances are known.
    """
    if variances.detached is not None:
        return False
    return _sample_sizes(areas) is not None or not variances.assumed


def log_sizes(areas: AreaData, variances: Variances) -> Array:
    """z: the log of 1 / n or else of the variance, centred, and 0 for unsampled areas.

    Exact areas count as the largest of the others. Values past 2.5 sd are drawn in to there, so
    that no trend is carried far beyond the areas that show it.
    """
    noisy, z = areas.sampled & ~areas.exact, np.zeros(len(areas))
    if noisy.any():
        size = _sample_sizes(areas)
        own = np.log(variances.value[noisy]) if size is None else -np.log(size[noisy])
        own = np.clip(own - own.mean(), -2.5 * own.std(), 2.5 * own.std())
        if own.std() > 1e-6:
            z[noisy], z[areas.exact] = own - own.mean(), own.min() - own.mean()
    return z


@dataclass(frozen=True)
class SizeModel:
    """The posterior, with what it takes to predict every area."""

    areas: AreaData
    variances: Variances
    X: Array
    added: Array  # to each effect's variance, such as the error in its covariates
    z: Array
    trend: Array
    to_beta: Array  # from the posterior's coefficients, less `rough`, to those of X
    rough: Array
    posterior: size_posterior.Posterior

    @classmethod
    def of(
        cls, areas: AreaData, variances: Variances, X: Array | None = None, added: Any = 0.0
    ) -> "SizeModel":
        X, added = areas.X if X is None else X, np.broadcast_to(added, len(areas))
        if variances.detached is not None:
            variances = replace(variances, value=variances.detached)
        z = log_sizes(areas, variances)
        trend = np.zeros(len(z))
        if size_is_predictor(areas, variances):
            trend = z / (z[areas.sampled].std() or 1)
        y, seen, variance = (sampled_rows(areas, v) for v in (areas.y, X, variances.value + added))
        factor = triangular_factor(seen)
        to_beta = np.linalg.inv(factor) * np.sign(np.diag(factor))  # so that seeds mean the same
        basis = seen @ to_beta
        rough = rough_fit(basis, variance, y)
        slope, size = (sampled_rows(areas, values) for values in (trend, z))
        found = size_posterior.posterior(
            size_posterior.Sample(y - basis @ rough, basis, slope, size, variance)
        )
        return cls(areas, variances, X, added, z, trend, to_beta, to_beta @ rough, found)

    def effects(self, rows: slice, spread: Array, slope: Array) -> Array:
        """The effects' variances as (areas, columns of log tau^2 and the power).

        An unsampled area's size is not known. It counts as one sd from the mean, on the side of
        more spread, and the trend that it would have there counts as spread too.
        """
        found = self.z[rows, None] * spread[1]
        found += spread[0]
        np.exp(found, out=found)
        if not (sampled := self.areas.sampled[rows]).all():
            found[~sampled] = np.exp(spread[0] + np.abs(spread[1]) * self._sd) + slope**2
        if self.added[rows].any():
            found += self.added[rows, None]
        return found

    @cached_property
    def _sd(self) -> float:
        return float(self.z[self.areas.sampled].std())

    @cached_property
    def typical(self) -> Array:
        """Each effect's variance at the posterior mean of log tau^2 and the power."""
        spread = self.posterior.at(self.posterior.cells) @ self.posterior.weight
        return self.effects(slice(None), spread[:, None], np.zeros(1))[:, 0]

    def moments(self) -> tuple[Array, Array, Array]:
        """Each area's posterior mean and variance of theta, and mean shrinkage."""
        areas, found = self.areas, self.posterior
        covariance = found.root @ found.root.mT
        slope = np.sqrt(found.mean[:, -1] ** 2 + covariance[:, -1, -1]) * self.trend.any()
        spread, moments = found.at(found.cells), np.empty((3, len(areas)))
        y = np.where(areas.sampled, areas.y, self.X @ self.rough)
        variance = np.where(areas.sampled, self.variances.value, np.inf)
        for rows in blocks(len(areas), len(slope) + covariance[0].size, least=16):
            Z = np.column_stack([self.X[rows] @ self.to_beta, self.trend[rows]])
            products = (Z[:, :, None] * Z[:, None]).reshape(len(Z), -1)
            effect = self.effects(rows, spread, slope)
            B = 1 / (1 + effect / variance[rows, None])
            move = B * (Z @ found.mean.T + (self.X[rows] @ self.rough - y[rows])[:, None])
            within = B * effect + B**2 * (products @ covariance.reshape(len(slope), -1).T)
            mean = move @ found.weight
            within += (move - mean[:, None]) ** 2
            moments[:, rows] = y[rows] + mean, within @ found.weight, B @ found.weight
        return moments[0], moments[1], moments[2]

    def parameters(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draws of (log tau^2, power), of beta and of the slope, along the last axis."""
        spread, drawn = self.posterior.draw(draws, rng)
        return spread, self.rough[:, None] + self.to_beta @ drawn[:-1], drawn[-1] * self.trend.any()

    def replicates(
        self,
        spread: Array,
        beta: Array,
        slope: Array,
        random: Streams,
        instead: tuple[Index, Array] | None = None,
        **more: Array,
    ) -> Replicates:
        """Draws of theta given the parameters. `instead` is some rows, with a beta for them."""
        X, coefficients = np.column_stack([self.X, self.trend]), np.vstack([beta, slope])

        def mean(rows: slice) -> Array:
            found = X[rows] @ coefficients
            if instead is not None:
                at = instead[0][(instead[0] >= rows.start) & (instead[0] < rows.stop)]
                found[at - rows.start] = X[at] @ np.vstack([instead[1], slope])
            return found

        draw = conditional_draws(
            self.areas,
            self.variances,
            len(slope),
            mean,
            lambda rows: self.effects(rows, spread, slope),
            random,
            self.variances.slope,
        )
        named = {"tau": np.exp(spread[0] / 2), "size_power": spread[1], "size_slope": slope}
        return Replicates(len(slope), draw, {"beta": beta.T} | named | more)
