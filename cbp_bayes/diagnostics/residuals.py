"""Residuals whose distribution is known, whichever method made the estimates.

A method's own regression and tau are chosen to predict, and need not describe the data: the CBP
often has tau = 0 beside a plain spread. So the same regression is fitted afresh by likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special
from scipy.optimize import minimize_scalar

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.transforms import SHARES, scale_of
from cbp_bayes.record import record_of
from cbp_bayes.results.labels import by_area

#: The search for log tau² starts from a grid of this many points,
_GRID_POINTS = 25
#: which reaches this far below the log of the least sampling variance, where tau is as good as 0.
_GRID_DEPTH = 7
#: The search ends when it knows tau² to about 1%.
_LOG_TAU2_TOLERANCE = 0.01
#: Counts take this many rounds of fitting, as their variances move with the fitted rates.
_COUNT_ROUNDS = 6
#: Effects' variances count as equal unless this share of them is positive.
_LEAST_POSITIVE = 0.9
#: No effect's variance is taken as less than this share of the median one.
_LEAST_SHAPE = 0.01
#: Variances are binomial if they imply the sample sizes to this relative error, as from rounding.
_SIZE_TOLERANCE = 0.02


class Link(NamedTuple):
    """A link function for counts."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the inverse, as a function of the mean


LINKS = {
    "arcsine": Link(
        lambda p: np.arcsin(np.sqrt(p)),
        lambda z: np.sin(z) ** 2,
        lambda p: 2 * np.sqrt(p * (1 - p)),
    ),
    "logit": Link(special.logit, special.expit, lambda p: p * (1 - p)),
    "sqrt": Link(np.sqrt, np.square, lambda p: 2 * np.sqrt(p)),
    "log": Link(np.log, np.exp, lambda p: p),
}


class ObservedRates(NamedTuple):
    """Rates that are binomial or Poisson, with their sample sizes or exposures."""

    rate: Array
    size: Array
    poisson: bool = False


@dataclass(frozen=True)
class ReferenceFit:
    """A likelihood fit to the areas that have a sampling error. All is on the model's scale."""

    fitted: Array
    residual: Array
    variance: Array  # of the sampling errors
    shape: Array  # of the effects' variances, which are tau2 times this
    X: Array
    tau2: float = 0.0
    link: str = ""  # for counts

    @property
    def total(self) -> Array:
        """The variance of the sampling error and the effect together."""
        return self.variance + self.tau2 * self.shape

    @property
    def sd(self) -> Array:
        return np.sqrt(self.total)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the whitened regression."""
        white = self.X / self.sd[:, None]
        return linalg.orth(white / np.maximum(linalg.norm(white, axis=0), 1e-300), rcond=1e-9)

    @property
    def one_minus_leverage(self) -> Array:
        """The share of each area's variance that stays in its residual, kept above zero."""
        return np.maximum(1 - (self.basis**2).sum(axis=1), 1e-9)

    def stepped(self) -> "ReferenceFit":
        """One round of weighted least squares, and then of REML for tau."""
        Q = self.basis
        step = self.sd * (Q @ (Q.T @ (self.residual / self.sd)))
        residual = self.residual - step
        one_minus_leverage = 1 - (Q**2).sum(axis=1)

        def deviance(log_tau2: float) -> float:
            total = self.variance + np.exp(log_tau2) * self.shape
            return np.sum(one_minus_leverage * np.log(total) + residual**2 / total)

        top = np.log(4 * max(np.max(residual**2), self.variance.max()))
        grid = np.linspace(np.log(self.variance.min()) - _GRID_DEPTH, top, _GRID_POINTS)
        best = min(grid, key=deviance)
        spacing = grid[1] - grid[0]
        bounds = (best - spacing, best + spacing)
        optimum = minimize_scalar(deviance, bounds=bounds, options={"xatol": _LOG_TAU2_TOLERANCE})
        return replace(self, fitted=self.fitted + step, residual=residual, tau2=np.exp(optimum.x))

    def refitted(self) -> "ReferenceFit":
        """Three rounds, starting from a tau that accounts for all of the residuals' variance."""
        return replace(self, tau2=self.residual.var()).stepped().stepped().stepped()


def _shape(effect_variance: Array) -> Array:
    """Variances of effects as shares of the typical one; all alike if they are next to none."""
    positive = np.isfinite(effect_variance) & (effect_variance > 0)
    if positive.mean() < _LEAST_POSITIVE:
        return np.ones(len(positive))
    shape = effect_variance / np.median(effect_variance[positive])
    return np.where(positive, np.maximum(shape, _LEAST_SHAPE), 1)


def _linearised(fit: ReferenceFit, counts: ObservedRates) -> ReferenceFit:
    """Working residuals. Unlike transformed rates, they have mean zero in the smallest sample."""
    link = LINKS[fit.link]
    least = 0.25 / counts.size.sum()  # a quarter of an event in all the samples
    most = 4 * counts.rate.max() + least if counts.poisson else 1 - least
    mean = link.inverse(np.clip(fit.fitted, *link.forward(np.array([least, most]))))
    variance = (mean if counts.poisson else mean * (1 - mean)) / counts.size
    slope = link.slope(mean)
    residual = (counts.rate - mean) / slope
    return replace(fit, fitted=link.forward(mean), residual=residual, variance=variance / slope**2)


def _fit_counts(fit: ReferenceFit, counts: ObservedRates, name: str) -> tuple[float, ReferenceFit]:
    """A deviance by which to compare links, and the quasi-likelihood fit with the named link."""
    link = LINKS[name]
    ones = np.ones(len(fit.X))
    pooled = ones * (counts.rate @ counts.size + 0.5) / (counts.size.sum() + 1)
    X = np.column_stack([ones, fit.X])
    tau2 = float(np.var(counts.rate / link.slope(pooled)))
    fit = replace(fit, fitted=link.forward(pooled), X=X, tau2=tau2, link=name)
    for _ in range(_COUNT_ROUNDS):
        fit = _linearised(fit, counts).stepped()
    fit = _linearised(fit, counts)
    rate_variance = fit.total * link.slope(link.inverse(fit.fitted)) ** 2
    return np.sum(np.log(rate_variance) + fit.residual**2 / fit.total), fit


def before_benchmarking(estimates: xr.Dataset) -> pd.DataFrame:
    """One fit's variables by area, with `theta` as the model gave it."""
    table = by_area(estimates)
    return table.assign(theta=table.get("unbenchmarked", table["theta"]))


class Evidence:
    """What the checks use from one fit: the areas that have a residual and a sampling error."""

    def __init__(self, estimates: xr.Dataset) -> None:
        table = before_benchmarking(estimates)
        self.estimates = estimates
        self.record = record_of(estimates)
        self.scale = scale_of(self.record)
        self.used = (table["residual"].notna() & (table["model_se"] > 0)).to_numpy()
        self.table = table[self.used]
        self.variance = self["model_se"] ** 2

    def __getitem__(self, name: str) -> Array:
        """A variable's values in those areas."""
        return self.table[name].to_numpy(dtype=float)

    def first_complete(self, *names: str) -> Array | None:
        """The first of these variables that every area has."""
        columns = (self[name] for name in names if name in self.table)
        return next((values for values in columns if np.isfinite(values).all()), None)

    def on_model_scale(self, name: str) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.scale.forward(self[name])

    @property
    def y(self) -> Array:
        """What the model saw. For respondent rows, that is adjusted for their covariates."""
        if "linked_y" in self.table:
            return self["linked_y"]
        if "adjusted" in self.table:
            return self.on_model_scale("adjusted")
        if self.record.design == "fixed":
            sd = np.sqrt(self.variance + float(self.estimates["tau"]) ** 2)
            return self.on_model_scale("synthetic") + sd * self["residual"]
        return self.on_model_scale("direct")

    @cached_property
    def counts(self) -> ObservedRates | None:
        """The counts, if the variances follow from the rates and the sample sizes."""
        size = self.first_complete("exposure", "effective_n", "n")
        if "events" in self.table and size is not None:
            return ObservedRates(self["events"] / size, size, poisson="exposure" in self.table)
        rate = self.scale.share(self["direct"])
        if self.record.spec.likelihood == "binomial" and size is not None:
            return ObservedRates(rate, size)
        if self.scale.name not in SHARES or self.record.variances != "known":
            return None
        unit_variance = 0.25 if self.scale.name == "arcsine" else 1 / (rate * (1 - rate))
        implied_size = unit_variance / self.variance
        if size is None:
            binomial = np.allclose(implied_size, implied_size.round(), rtol=1e-9, atol=0)
        else:
            binomial = np.allclose(implied_size, size, rtol=_SIZE_TOLERANCE, atol=0)
        return ObservedRates(rate, implied_size) if binomial else None

    def marginal(self) -> ReferenceFit:
        """The fit whose residuals are distances from the regression."""
        spec = self.record.spec
        counts = self.counts
        synthetic = self.on_model_scale("synthetic")
        ones = np.ones(len(synthetic))
        if "X" in self.estimates:
            X = self.estimates["X"].transpose("area", ...).to_numpy()[self.used]
            X = X[:, np.isfinite(X).all(axis=0)]
        else:
            X = np.column_stack([ones, synthetic])
        variance = self.variance
        shape: Array = ones
        with np.errstate(divide="ignore", invalid="ignore"):
            residual = self.y - synthetic
            if spec.spatial and counts is None:
                shape = _shape((residual / self["residual"]) ** 2 - variance)
            elif not spec.spatial and not spec.temporal:
                effect_variance = variance * (1 / self["shrinkage"] - 1)
                if spec.noisy_covariates:  # Their errors count with the sampling errors.
                    variance = variance + np.fmax(effect_variance - effect_variance.min(), 0)
                elif spec.spread or spec.size_spread:
                    shape = _shape(effect_variance)
        fit = ReferenceFit(synthetic, residual, variance, shape, X)
        if counts is None:
            return fit.refitted()
        links = ["log" if counts.poisson else "logit"]
        # The arcsine and the root are chosen for their variance, and stand in for the usual link.
        if self.scale.name in ("arcsine", "sqrt"):
            links.append(self.scale.name)
        return min((_fit_counts(fit, counts, link) for link in sorted(links)), key=itemgetter(0))[1]

    def conditional(self, marginal: ReferenceFit) -> ReferenceFit:
        """With neighbours, the fit whose residuals are distances from what other areas predict.

        Those from the regression are alike in neighbours, which would pass for a trend.
        """
        spec = self.record.spec
        if not spec.spatial or (self.counts and spec.likelihood == "normal"):
            return marginal
        B = np.maximum(self["shrinkage"], 1e-6)
        if self.counts:
            link = LINKS[marginal.link]
            unit = self.counts.rate.sum() / self["direct"].sum()
            slope = link.slope(link.inverse(marginal.fitted))
            shift = (self["direct"] - self["theta"]) * unit / slope
        else:
            # The estimate is a mean on the user's scale, which is not the centre's image.
            theta = self.on_model_scale("theta")
            mean = self.scale.mean(theta, lambda: self.variance * (1 - B))
            bias = self.scale.forward(mean) - theta
            shift = self.y - theta + bias
        shape = _shape(marginal.variance * (1 / B - 1))
        return replace(marginal, residual=shift / B, shape=shape).refitted()
