"""Simultaneous autoregressive effects: v = rho W v + u, with u independent of variance tau^2.

This is the paper's general model with Z = A = R = I. Put Q = (I - rho W)'(I - rho W), let P hold
the sampling precisions, with zeros for unsampled areas, and let N = Q + tau^2 P, which is sparse.
For residuals r the predicted effects are tau^2 N^-1 P r, and their variance is tau^2 N^-1. What
they leave of r is B r = Sigma V^-1 r. So one factor of N gives every sum that a criterion needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.spatial.sparse_factor import Factor, Pattern, factorise

METHODS = ("cbp", "obp", "eblup-reml", "eblup-ml", "eblup-ure", "eblup-adjusted")

_SHARP = 1e4  # tau^2 over a sampling variance, beyond which r less its prediction cancels
_PROBES = 24


@dataclass(frozen=True)
class Lattice:
    """Row-standardised weights over all areas, and the sampled areas' basis and variances."""

    weights: sparse.csc_array
    sampled: Mask
    basis: Array
    variance: Array
    stretch: Array | None = None  # of each shock's variance; Q then has its inverse in the middle
    _known: dict[tuple[str, float], float] = field(default_factory=dict, init=False)

    @cached_property
    def pattern(self) -> Pattern:
        D = sparse.diags_array(self.firmness)
        DW = D @ self.weights
        return Pattern.of([D, -DW - DW.T, self.weights.T @ DW], self.sampled.astype(float))

    @cached_property
    def firmness(self) -> Array:
        """Each shock's precision at tau = 1."""
        return np.ones(len(self.sampled)) if self.stretch is None else 1 / self.stretch

    @cached_property
    def transposed(self) -> sparse.sparray:
        return self.weights.T

    @cached_property
    def precision(self) -> Array:
        """The diagonal of P."""
        return self.fill(1 / self.variance)

    @cached_property
    def typical(self) -> float:
        """The median sampling variance, or a tenth of the mean if most areas are exact."""
        return float(max(np.median(self.variance), self.variance.mean() / 10))

    def fill(self, values: Array) -> Array:
        """The sampled areas' rows, with rows of zeros for the others."""
        if len(values) == len(self.sampled):
            return values
        filled = np.zeros((len(self.sampled), *values.shape[1:]))
        filled[self.sampled] = values
        return filled

    def seen(self, values: Array) -> Array:
        """The sampled areas' rows."""
        return values if len(values) == len(self.variance) else values[self.sampled]

    @cached_property
    def _filter(self) -> Callable[[float], Any]:
        """The factor of I - rho W. Draws come in order of rho, so the last one is kept."""
        identity, W = sparse.eye_array(len(self.sampled), format="csc"), self.weights
        return lru_cache(1)(lambda rho: factorise(identity - rho * W))

    def spread(self, rho: float, shocks: Array) -> Array:
        """The effects (I - rho W)^-1 u, for each column u of shocks."""
        return self._filter(rho).solve(shocks)

    def log_determinant(self, rho: float) -> float:
        """log |Q|."""
        if ("log", rho) not in self._known:
            self._known["log", rho] = 2 * np.log(self._filter(rho).U.diagonal()).sum()
        return self._known["log", rho] + np.log(self.firmness).sum()

    def scatter(self, rho: float) -> float:
        """The sampled effects' average variance about the regression, at tau = 1.

        As rho nears 1 their common level varies without bound, but an intercept absorbs that.
        """
        if ("scatter", rho) not in self._known:
            factor, basis = System(self, rho, 0, traced=True).factor, self.fill(self.basis)
            total = factor.trace() - np.sum(basis * factor.solve(basis))
            self._known["scatter", rho] = total / (len(self.basis) - basis.shape[1])
        return self._known["scatter", rho]


@dataclass(frozen=True)
class System:
    """The model at one rho and tau^2."""

    lattice: Lattice
    rho: float
    tau2: float
    traced: bool = False  # whether `shrunk_noise` will be wanted

    @cached_property
    def factor(self) -> Factor:
        shares, added = self.rho ** np.arange(3), self.tau2 * self.lattice.precision
        return self.lattice.pattern.factor(shares, added, self.traced)

    def split(self, residual: Array) -> tuple[Array, Array]:
        """Each column's predicted effects in all areas, and B times it in the sampled ones."""
        lattice, variance = self.lattice, self.lattice.variance[:, None]
        if self.tau2 == 0:
            return np.zeros((len(lattice.sampled), residual.shape[1])), residual
        effects = self.factor.solve(lattice.fill(residual * (self.tau2 / variance)))
        left = residual - lattice.seen(effects)
        if (sharp := self.tau2 > _SHARP * lattice.variance).any():
            # There V^-1 r is better taken as Q v / tau^2.
            shocks = lattice.firmness[:, None] * (effects - self.rho * (lattice.weights @ effects))
            pull = lattice.seen(shocks - self.rho * (lattice.transposed @ shocks))
            left[sharp] = pull[sharp] * (variance[sharp] / self.tau2)
        return effects, left

    def sums(self, y: Array, risk: bool = True) -> tuple[Weighted, Weighted]:
        """The MLE's and the BPE's sums for the columns of y, with the noise terms if `risk`.

        Their totals are only of the right order, which relabels alpha. `true_alpha` undoes that.
        """
        X, variance = self.lattice.basis, self.lattice.variance[:, None]
        p, left = X.shape[1], self.split(np.hstack([X, y]))[1]
        BX, By = left[:, :p], left[:, p:]
        VX, gram, noise = BX / variance, BX.T @ BX, np.empty(0)
        if risk:
            noise = BX.T @ self.split(variance * BX)[1]
        squares = np.einsum("kr,kr->r", y / variance, By), np.einsum("kr,kr->r", By, By)
        totals, inner = np.array(self.rough_totals), X.T @ VX
        mle = (inner + inner.T) / 2, VX.T @ y, squares[0], gram, totals[0]
        bpe = gram, BX.T @ By, squares[1], noise, totals[1]
        return Weighted(*(part[None] for part in mle)), Weighted(*(part[None] for part in bpe))

    @property
    def rough_totals(self) -> tuple[float, float]:
        """The traces of V^-1 and B'B for a typical area with an independent effect."""
        total = self.lattice.typical + self.tau2
        return 1 / total, (self.lattice.typical / total) ** 2

    def log_determinant(self) -> float:
        """log |V| less log |Sigma|."""
        if self.tau2 == 0:
            return 0.0
        return self.factor.log_determinant() - self.lattice.log_determinant(self.rho)

    def shrunk_noise(self) -> float:
        """The trace of B Sigma."""
        return self.lattice.variance.sum() - (self.tau2 and self.tau2 * self.factor.trace())

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        return self.factor.diagonals((self.tau2 * self.lattice.precision) ** 2)

    @property
    def conditional_variance(self) -> Array:
        """Variance of each area's effect given y, at known parameters."""
        return self.tau2 * self._diagonals[0]

    @cached_property
    def shrinkage(self) -> Array:
        """The diagonal of B."""
        lattice = self.lattice
        found = 1 - lattice.seen(self.conditional_variance) / lattice.variance
        # For an area that is all but exact this cancels, and its limit Q_kk / N_kk takes over.
        own = lattice.seen(
            lattice.firmness + self.rho**2 * (lattice.firmness @ lattice.weights.power(2))
        )
        return np.where(found > 1e-10, found, own / (own + self.tau2 / lattice.variance))

    def prior_variance(self) -> Array:
        """Variance of each area's effect before y is seen."""
        return self.tau2 * System(self.lattice, self.rho, 0)._diagonals[0]

    def totals(self) -> tuple[float, float]:
        """The traces of V^-1 and B'B."""
        B, variance = self.shrinkage, self.lattice.variance
        # Each row of I - B has the sum of squares that the second diagonal holds.
        rows = self.lattice.seen(self._diagonals[1]) + 2 * B - 1
        return float(np.sum(B / variance)), float(np.where(B > 1e-6, rows, B**2).sum())

    def probed_totals(self) -> tuple[float, float]:
        """Hutchinson's estimates of `totals`, from fixed random signs: good to a few per cent."""
        variance = self.lattice.variance[:, None]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(variance), _PROBES))
        left = self.split(signs)[1]
        return float(np.sum(signs * left / variance)) / _PROBES, float(np.sum(left**2)) / _PROBES

    def true_alpha(self, alpha: Array, totals: tuple[float, float]) -> Array:
        """The paper's alpha, for weights of trace 1, from that which goes with `sums`."""
        mle, bpe = np.divide(totals, self.rough_totals)
        return alpha * mle / (alpha * mle + (1 - alpha) * bpe)


def regress(system: System, y: Array, alpha: Array) -> tuple[Array, Array]:
    """For each column of y at its own alpha: the coefficients, and the predicted effects."""
    X, variance = system.lattice.basis, system.lattice.variance[:, None]
    p, (effects, left) = X.shape[1], system.split(np.hstack([X, y]))
    mle, bpe = np.divide((alpha, 1 - alpha), np.array(system.rough_totals)[:, None])
    BX, VX = left[:, :p], left[:, :p] / variance
    gram = mle[:, None, None] * (X.T @ VX) + bpe[:, None, None] * (BX.T @ BX)
    cross = mle * (VX.T @ y) + bpe * (BX.T @ left[:, p:])
    beta = np.linalg.solve(gram, cross.T[..., None])[..., 0].T
    return beta, effects[:, p:] - effects[:, :p] @ beta


def risk_at(system: System, residual: Array, alpha: float) -> float:
    """The risk estimate of a data set, from its residuals about the regression at this alpha."""
    mle, bpe = system.sums(residual[:, None])
    a, b = alpha / mle.total[0], (1 - alpha) / bpe.total[0]
    gram, noise = a * mle.gram + b * bpe.gram, a * mle.noise + b * bpe.noise
    trace = np.trace(np.linalg.solve(gram[0], noise[0])) - system.shrunk_noise()
    return float(bpe.square[0, 0] + 2 * trace + system.lattice.variance.sum())


# The level that spatial effects and the regression cannot tell apart.
#
# As rho nears 1, a constant added to all the effects of a connected region costs almost nothing, so
# the intercept can run far from the data while the effects make up the difference. Areas that are
# joined to a sample do not notice. An area that is cut off has only the regression, and would.

_HIGH_RHO = 0.75
_FAR = 0.5  # standard deviations of the data about their least-squares regression


@dataclass(frozen=True)
class Levels:
    """The directions of the regression that are constant within each connected region."""

    directions: Array  # (p, d), orthonormal, in the lattice's basis
    columns: Array  # the basis times them

    @classmethod
    def of(cls, lattice: Lattice, basis: Array) -> "Levels":
        """`basis` is the lattice's, with rows for the unsampled areas too."""
        joined = lattice.weights.sum(axis=1) > 0
        rough = (basis - lattice.weights @ basis)[joined]
        values, axes = linalg.eigh(rough.T @ rough)
        directions = axes[:, values < 1e-12]
        return cls(directions, lattice.basis @ directions)

    def shift(self, effects: Array) -> Array:
        """The change in the coefficients that takes the level out of the sampled areas' effects."""
        return self.directions @ (self.columns.T @ effects)

    def ran_away(self, lattice: Lattice, rho: float, residual: Array) -> bool:
        """Whether a high rho has let the regression leave the data."""
        spread = residual - lattice.basis @ (lattice.basis.T @ residual)
        return rho > _HIGH_RHO and linalg.norm(self.shift(residual)) > _FAR * linalg.norm(spread)
