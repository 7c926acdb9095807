"""Fit any method to one data set or to a batch that shares a design."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.compression import Compressed, Design, compress, rough_fit
from cbp_bayes.core.cbp.criteria import CRITERIA, Criterion, search_tau
from cbp_bayes.core.cbp.sums import SumsSource
from cbp_bayes.core.cbp.two_taus import mixed_risk, multitau, plugin_alpha, risk_and_beta
from cbp_bayes.core.optimise import FULL, Effort, replicate_effort

TWO_TAU_METHODS = ("cbp-plugin", "cbp-multitau")
METHODS = ("cbp", *TWO_TAU_METHODS, *(name for name in CRITERIA if name != "cbp"))

#: The search reaches this many times the variance of y, which is tau = 10 sd(y) as in the paper.
_CEILING = 100


class Fits(NamedTuple):
    """Parameters of R fitted data sets. The two taus differ only in the plug-in and multi-tau."""

    alpha: Array  # (R,)
    tau2_mle: Array
    tau2_bpe: Array
    beta: Array  # (p, R)

    @property
    def tau2(self) -> Array:
        """The tau^2 of the shrinkage."""
        return self.tau2_bpe + self.alpha * (self.tau2_mle - self.tau2_bpe)

    @property
    def tuning(self) -> Array:
        """Rows of alpha and the two tau^2, which together set the regression's weights."""
        return np.stack([self.alpha, self.tau2_mle, self.tau2_bpe])

    def restored(self, rough: Array, to_beta: Array) -> "Fits":
        """From a fit to residuals in some basis, to coefficients for y and the columns of X."""
        return self._replace(beta=to_beta @ (rough + self.beta))


def fit_one_tau(source: SumsSource, criterion: Criterion, ceiling: float, effort: Effort) -> Fits:
    """Minimise a criterion that has one tau. Coefficients are in the source's basis."""
    _, parameters = search_tau(source, criterion, ceiling, effort)
    tau2, alpha = parameters[:2]
    return Fits(alpha, tau2, tau2, beta=parameters[2:])


def solve(sums: Compressed, method: str, ceiling: float, effort: Effort) -> Fits:
    """The one kernel behind every fit and refit. Coefficients are in the design's basis."""
    if method in CRITERIA:
        return fit_one_tau(sums, CRITERIA[method], ceiling, effort)
    tau2_mle = solve(sums, "eblup-reml", ceiling, effort).tau2
    tau2_bpe = solve(sums, "obp", ceiling, effort).tau2
    alpha = plugin_alpha(sums, tau2_mle, tau2_bpe, effort.exact)
    if method == "cbp-multitau":
        plugin = np.stack([alpha, tau2_mle, tau2_bpe])
        cbp = solve(sums, "cbp", ceiling, effort).tuning
        alpha, tau2_mle, tau2_bpe = multitau(sums, cbp, plugin, ceiling, effort)
    _, beta = risk_and_beta(sums, alpha, tau2_mle, tau2_bpe)
    return Fits(alpha, tau2_mle, tau2_bpe, beta)


def tau2_ceiling(y: Array, basis: Array, variance: Array, method: str) -> float:
    """Upper end of the search for tau^2.

    Without an intercept the residuals can exceed the spread of y, and then they set the scale.
    The adjusted likelihood keeps tau near the standard errors even when y has no spread at all.
    """
    residual = y - basis @ (basis.T @ y)
    spread = max(y.var(axis=0, ddof=1).max(), (residual**2).sum(axis=0).max() / (len(y) - 1))
    # If y has no spread, this keeps the search's range open.
    least = variance.mean() if method == "eblup-adjusted" else 1e-12 * variance.min()
    return float(_CEILING * max(spread, least))


@dataclass(frozen=True)
class Problem:
    """Observed data, compressed once for any number of methods."""

    design: Design
    y: Array  # (K, R), in the design's order
    rough: Array  # (p, R), the coefficients of a rough fit
    compressed: Compressed  # the residuals from that fit

    @classmethod
    def of(cls, design: Design, y: Array) -> Self:
        """Compress y, which is one data set or has one in each column."""
        y = y.reshape(len(y), -1).take(design.order, axis=0)
        rough = rough_fit(design.basis, design.variance, y)
        residuals = compress(design, lambda rows: y[rows] - design.basis[rows] @ rough, y.shape[1])
        return cls(design, y, rough, residuals)

    @property
    def to_beta(self) -> Array:
        return self.design.to_beta

    def ceiling(self, method: str) -> float:
        return tau2_ceiling(self.y, self.design.basis, self.design.variance, method)

    def fit(self, method: str, effort: Effort = FULL) -> Fits:
        """Fit every data set, with coefficients for the columns of X."""
        fits = solve(self.compressed, method, self.ceiling(method), effort)
        return fits.restored(self.rough, self.to_beta)

    def sure(self, fits: Fits) -> Array:
        """Each data set's risk estimate at its fitted parameters."""
        risk, _ = risk_and_beta(self.compressed, *fits.tuning)
        return risk + self.design.noise_count.sum()

    def surface(self, alpha: Array, tau2: Array) -> Array:
        """The first data set's risk estimate at each pair of alpha and tau^2."""
        risk, _ = mixed_risk(self.compressed, alpha[None], tau2, tau2, np.zeros(1, int))
        return risk[0] + self.design.noise_count.sum()

    def refit_simulated(
        self, method: str, tau2: float, draws: int, rng: np.random.Generator
    ) -> Fits:
        """Simulate data sets from the model with beta = 0, and refit each.

        Every method moves with the regression, so adding any beta to the refitted ones gives the
        refits under that beta.
        """
        sd = np.sqrt(self.design.variance + tau2)

        def simulate(rows: slice) -> Array:
            y = rng.standard_normal((rows.stop - rows.start, draws))
            y *= sd[rows, None]
            return y

        ceiling = self.ceiling(method) + _CEILING * np.mean(sd**2)
        effort = replicate_effort(self.design.variance, len(self.rough))
        fits = solve(compress(self.design, simulate, draws), method, ceiling, effort)
        return fits._replace(beta=self.to_beta @ fits.beta)
