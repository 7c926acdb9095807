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
from scipy import sparse

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.spatial.sparse_factor import Factor, Pattern, factorise

METHODS = ("cbp", "obp", "eblup-reml", "eblup-ml", "eblup-ure", "eblup-adjusted")

#: Where tau^2 is this many times the sampling variance, a residual less its prediction cancels.
_CANCELLING_RATIO = 1e4
#: Hutchinson's estimate of a trace takes this many probes, which leave an error of a few per cent.
_PROBES = 24


@dataclass(frozen=True)
class Autoregression:
    """Row-standardised weights W over all areas, and what follows from them at any rho."""

    weights: sparse.csc_array
    #: The shocks' variances at tau = 1, if they differ. Q then has their inverses in the middle.
    shock_variance: Array | None = field(default=None, kw_only=True)
    _log_determinants: dict[float, float] = field(default_factory=dict, init=False)

    @cached_property
    def shock_precision(self) -> Array:
        if self.shock_variance is None:
            return np.ones(self.weights.shape[0])
        return 1 / self.shock_variance

    def shock_precision_at(self, rho: float) -> Array:
        """The shocks' precisions, which a subclass may let depend on rho."""
        return self.shock_precision

    @cached_property
    def _pattern(self) -> Pattern:
        """The terms of Q that go with 1, rho and rho^2."""
        D = sparse.diags_array(self.shock_precision)
        DW = D @ self.weights
        return Pattern.of([D, -DW - DW.T, self.weights.T @ DW])

    def factor(
        self, rho: float, added: Array, trace_weights: Any = None, traced: bool = False
    ) -> Factor:
        """The factor of Q + diag(added), as in `Pattern.factor`."""
        return self._pattern.factor(rho ** np.arange(3), added, trace_weights, traced)

    @cached_property
    def _filter(self) -> Callable[[float], Any]:
        """The factor of I - rho W. Draws come in order of rho, so the last one is kept."""
        W = self.weights
        identity = sparse.eye_array(W.shape[0], format="csc")
        return lru_cache(1)(lambda rho: factorise(identity - rho * W))

    def spread(self, rho: float, shocks: Array) -> Array:
        """The effects (I - rho W)^-1 u, for each column u of shocks."""
        return self._filter(rho).solve(shocks)

    def log_determinant(self, rho: float) -> float:
        """log |Q|."""
        if rho not in self._log_determinants:
            of_filters = 2 * np.log(self._filter(rho).U.diagonal()).sum()
            self._log_determinants[rho] = of_filters + np.log(self.shock_precision).sum()
        return self._log_determinants[rho]


@dataclass(frozen=True)
class Lattice(Autoregression):
    """An autoregression, with the sampled areas' orthonormal basis and sampling variances."""

    sampled: Mask
    basis: Array
    variance: Array
    _effect_variances: dict[float, float] = field(default_factory=dict, init=False)

    @cached_property
    def transposed(self) -> sparse.sparray:
        return self.weights.T

    @cached_property
    def precision(self) -> Array:
        """The diagonal of P."""
        return self.all_rows(1 / self.variance)

    @cached_property
    def typical_variance(self) -> float:
        """The median sampling variance, or a tenth of the mean if most areas are exact."""
        return float(max(np.median(self.variance), self.variance.mean() / 10))

    @property
    def df(self) -> int:
        """The regression's residual degrees of freedom."""
        return len(self.basis) - self.basis.shape[1]

    def all_rows(self, values: Array) -> Array:
        """The sampled areas' rows, with rows of zeros for the others."""
        if len(values) == len(self.sampled):
            return values
        padded = np.zeros((len(self.sampled), *values.shape[1:]))
        padded[self.sampled] = values
        return padded

    def sampled_rows(self, values: Array) -> Array:
        return values if len(values) == len(self.variance) else values[self.sampled]

    def ols_residual(self, y: Array) -> Array:
        return y - self.basis @ (self.basis.T @ y)

    def effect_variance(self, rho: float) -> float:
        """The sampled effects' average variance about the regression, at tau = 1.

        As rho nears 1 their common level varies without bound, but an intercept absorbs that.
        """
        if rho not in self._effect_variances:
            factor = System(self, rho, 0, traced=True).factor
            basis = self.all_rows(self.basis)
            total = factor.trace() - np.sum(basis * factor.solve(basis))
            self._effect_variances[rho] = total / self.df
        return self._effect_variances[rho]


@dataclass(frozen=True)
class System:
    """The model at one rho and tau^2."""

    lattice: Lattice
    rho: float
    tau2: float
    traced: bool = False  # whether `shrunk_noise` will be wanted

    @cached_property
    def factor(self) -> Factor:
        """The factor of N. Its trace is over the sampled areas."""
        lattice = self.lattice
        return lattice.factor(self.rho, self.tau2 * lattice.precision, lattice.sampled, self.traced)

    def predict(self, residual: Array) -> tuple[Array, Array]:
        """Each column's predicted effects in all areas, and B times it in the sampled ones."""
        lattice = self.lattice
        if self.tau2 == 0:
            return np.zeros((len(lattice.sampled), residual.shape[1])), residual
        variance = lattice.variance[:, None]
        effects = self.factor.solve(lattice.all_rows(residual * (self.tau2 / variance)))
        Br = residual - lattice.sampled_rows(effects)
        precise = self.tau2 > _CANCELLING_RATIO * lattice.variance
        if precise.any():
            # There V^-1 r is better taken as Q v / tau^2.
            shocks = effects - self.rho * (lattice.weights @ effects)
            weighted = lattice.shock_precision_at(self.rho)[:, None] * shocks
            Qv = lattice.sampled_rows(weighted - self.rho * (lattice.transposed @ weighted))
            Br[precise] = Qv[precise] * (variance[precise] / self.tau2)
        return effects, Br

    def sums(self, y: Array, risk: bool = True) -> tuple[Weighted, Weighted]:
        """The MLE's and the BPE's sums for the columns of y, with the noise terms if `risk`.

        They have no axis for tau. Their totals are only of the right order, which relabels alpha,
        and `true_alpha` undoes that.
        """
        X = self.lattice.basis
        variance = self.lattice.variance[:, None]
        shrunk = self.predict(np.hstack([X, y]))[1]
        BX = shrunk[:, : X.shape[1]]
        By = shrunk[:, X.shape[1] :]
        VX = BX / variance  # V^-1 X
        information = X.T @ VX
        gram = BX.T @ BX
        noise = BX.T @ self.predict(variance * BX)[1] if risk else np.empty(0)
        mle_total, bpe_total = self.rough_totals
        mle_square = np.einsum("kr,kr->r", y / variance, By)
        mle = Weighted((information + information.T) / 2, VX.T @ y, mle_square, gram, mle_total)
        bpe = Weighted(gram, BX.T @ By, np.einsum("kr,kr->r", By, By), noise, bpe_total)
        return mle, bpe

    @property
    def rough_totals(self) -> Array:
        """The traces of V^-1 and B'B for a typical area with an independent effect."""
        total = self.lattice.typical_variance + self.tau2
        return np.array([1 / total, (self.lattice.typical_variance / total) ** 2])

    def log_determinant(self) -> float:
        """log |V| less log |Sigma|."""
        if self.tau2 == 0:
            return 0.0
        return self.factor.log_determinant() - self.lattice.log_determinant(self.rho)

    def shrunk_noise(self) -> float:
        """The trace of B Sigma."""
        remaining = self.tau2 * self.factor.trace() if self.tau2 else 0
        return self.lattice.variance.sum() - remaining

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
        B = 1 - lattice.sampled_rows(self.conditional_variance) / lattice.variance
        # For an area that is all but exact this cancels, and its limit Q_kk / N_kk takes over.
        precision = lattice.shock_precision_at(self.rho)
        from_neighbours = precision @ lattice.weights.power(2)
        Q_kk = lattice.sampled_rows(precision + self.rho**2 * from_neighbours)
        return np.where(B > 1e-10, B, Q_kk / (Q_kk + self.tau2 / lattice.variance))

    def prior_variance(self) -> Array:
        """Variance of each area's effect before y is seen."""
        return self.tau2 * System(self.lattice, self.rho, 0)._diagonals[0]

    def totals(self) -> Array:
        """The traces of V^-1 and B'B."""
        B = self.shrinkage
        # The second diagonal holds the sum of squares of each row of I - B. Where B is tiny, the
        # step from there to the rows of B cancels.
        row_squares = self.lattice.sampled_rows(self._diagonals[1]) + 2 * B - 1
        row_squares = np.where(B > 1e-6, row_squares, B**2)
        return np.array([np.sum(B / self.lattice.variance), row_squares.sum()])

    def probed_totals(self) -> Array:
        """Hutchinson's estimates of `totals`, from fixed random signs."""
        variance = self.lattice.variance[:, None]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(variance), _PROBES))
        shrunk = self.predict(signs)[1]
        return np.array([np.sum(signs * shrunk / variance), np.sum(shrunk**2)]) / _PROBES

    def true_alpha(self, alpha: Any, totals: Array) -> Array:
        """The paper's alpha, for weights of trace 1, from that which goes with `sums`."""
        mle, bpe = totals / self.rough_totals
        return alpha * mle / (alpha * mle + (1 - alpha) * bpe)


def regress(system: System, y: Array, alpha: Array) -> tuple[Array, Array]:
    """For each column of y at its own alpha: the coefficients, and the predicted effects."""
    X = system.lattice.basis
    p = X.shape[1]
    effects, shrunk = system.predict(np.hstack([X, y]))
    BX, By = np.hsplit(shrunk, [p])
    VX = BX / system.lattice.variance[:, None]
    mle, bpe = (alpha, 1 - alpha) / system.rough_totals[:, None]
    gram = mle[:, None, None] * (X.T @ VX) + bpe[:, None, None] * (BX.T @ BX)
    cross = mle * (VX.T @ y) + bpe * (BX.T @ By)
    beta = np.linalg.solve(gram, cross.T[..., None])[..., 0].T
    return beta, effects[:, p:] - effects[:, :p] @ beta


def risk_at(system: System, residual: Array, alpha: float) -> float:
    """The risk estimate of a data set, from its residuals about the regression at this alpha."""
    mle, bpe = system.sums(residual[:, None])
    mle_weight = alpha / mle.total
    bpe_weight = (1 - alpha) / bpe.total
    gram = mle_weight * mle.gram + bpe_weight * bpe.gram
    noise = mle_weight * mle.noise + bpe_weight * bpe.noise
    trace = np.trace(np.linalg.solve(gram, noise)) - system.shrunk_noise()
    return float(bpe.square[0] + 2 * trace + system.lattice.variance.sum())
