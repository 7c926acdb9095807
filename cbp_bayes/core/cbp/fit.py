"""Fit any method to one data set or to a batch that shares a design."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.compression import Design, Pooled, pool, pool_residuals
from cbp_bayes.core.cbp.criteria import CRITERIA, search_tau
from cbp_bayes.core.cbp.two_taus import mixed_risk, multitau, plugin_alpha
from cbp_bayes.core.optimise import FULL, Effort, replicate_effort

METHODS = ("cbp", "cbp-plugin", "cbp-multitau", *(name for name in CRITERIA if name != "cbp"))


@dataclass(frozen=True)
class Fits:
    """Parameters of R fitted data sets. The two taus differ only in the plug-in and multi-tau."""

    alpha: Array  # (R,)
    tau2_mle: Array
    tau2_bpe: Array
    beta: Array  # (p, R)

    @property
    def tau2(self) -> Array:
        """The tau^2 of the shrinkage."""
        return self.tau2_bpe + self.alpha * (self.tau2_mle - self.tau2_bpe)


def solve(pooled: Pooled, method: str, ceiling: float, effort: Effort) -> Fits:
    """The one kernel behind every fit and refit. Coefficients are in the design's basis."""
    if method in CRITERIA:
        found = search_tau(pooled, CRITERIA[method], ceiling, effort)[1]
        return Fits(found[1], found[0], found[0], found[2:])
    if method == "cbp-plugin":
        taus = [solve(pooled, part, ceiling, effort).tau2 for part in ("eblup-reml", "obp")]
        chosen = np.stack([plugin_alpha(pooled, taus[0], taus[1], effort.exact), *taus])
    else:
        known = [solve(pooled, part, ceiling, effort) for part in ("cbp", "cbp-plugin")]
        starts = np.stack([(fit.alpha, fit.tau2_mle, fit.tau2_bpe) for fit in known], axis=1)
        chosen = multitau(pooled, starts, ceiling, effort)
    alpha, tau2_mle, tau2_bpe = chosen
    fits = Fits(alpha, tau2_mle, tau2_bpe, np.empty(0))
    return replace(fits, beta=_risk(pooled, fits)[1][:, 0].T)


def _risk(pooled: Pooled, fits: Fits) -> tuple[Array, Array]:
    parameters = (values[:, None] for values in (fits.alpha, fits.tau2_mle, fits.tau2_bpe))
    alpha, tau2_mle, tau2_bpe = parameters
    return mixed_risk(pooled, alpha, tau2_mle, tau2_bpe, np.arange(len(alpha)))


def tau2_ceiling(y: Array, basis: Array, variance: Array, method: str) -> float:
    """Upper end of the search: tau = 10 sd(y), as in the paper.

    Without an intercept the residuals can exceed the spread of y, and then they set the scale.
    The adjusted likelihood keeps tau near the standard errors even when y has no spread at all.
    """
    residual = y - basis @ (basis.T @ y)
    spread = max(y.var(axis=0, ddof=1).max(), (residual**2).sum(axis=0).max() / (len(y) - 1))
    least = variance.mean() if method == "eblup-adjusted" else 1e-12 * variance.min()
    return float(100 * max(spread, least))


@dataclass(frozen=True)
class Problem:
    """Observed data, pooled once for any number of methods."""

    y: Array  # (K, R), in the design's order
    pooled: Pooled
    rough: Array

    @classmethod
    def of(cls, design: Design, y: Array) -> "Problem":
        """Pool y, which is one data set or has one in each column."""
        y = y.reshape(len(y), -1)
        return cls(y.take(design.order, axis=0), *pool_residuals(design, y))

    def ceiling(self, method: str) -> float:
        design = self.pooled.design
        return tau2_ceiling(self.y, design.basis, design.variance, method)

    def fit(self, method: str, effort: Effort = FULL) -> Fits:
        """Fit every data set, with coefficients for the columns of X."""
        fits = solve(self.pooled, method, self.ceiling(method), effort)
        return replace(fits, beta=self.pooled.design.to_beta @ (self.rough + fits.beta))

    def sure(self, fits: Fits) -> Array:
        """Each data set's risk estimate at its fitted parameters."""
        return _risk(self.pooled, fits)[0][:, 0] + self.pooled.design.noise_count.sum()

    def surface(self, alpha: Array, tau2: Array) -> Array:
        """The first data set's risk estimate at each pair of alpha and tau^2."""
        risk = mixed_risk(self.pooled, alpha[None], tau2[None], tau2[None], np.zeros(1, int))[0]
        return risk[0] + self.pooled.design.noise_count.sum()


def refit_simulated(
    problem: Problem,
    method: str,
    beta: Array,
    tau2: float | Array,
    draws: int,
    rng: np.random.Generator,
    effort: Effort | None = None,
) -> Fits:
    """Simulate data sets from the model at beta and tau^2, and refit each.

    Every method moves with the regression, so only the deviations from it are simulated.
    `tau2` may have one value for each area, in the design's order.
    """
    design = problem.pooled.design
    sd = np.sqrt(design.variance + tau2)

    def deviations(rows: slice) -> Array:
        noise = rng.standard_normal((rows.stop - rows.start, draws))
        noise *= sd[rows, None]
        return noise

    ceiling = problem.ceiling(method) + 100 * float(np.mean(sd**2))
    effort = effort or replicate_effort(design.variance, len(beta))
    fits = solve(pool(design, deviations, draws), method, ceiling, effort)
    return replace(fits, beta=beta[:, None] + design.to_beta @ fits.beta)
