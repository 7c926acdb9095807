"""Residuals whose distribution is known, whichever method made the estimates.

A method's own regression and tau are chosen to predict, and need not describe the data: the CBP
often has tau = 0 beside a plain spread. So the same regression is fitted afresh by likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special
from scipy.optimize import minimize_scalar

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.transforms import SHARES, Transform, scale_of
from cbp_bayes.record import Record, record_of
from cbp_bayes.results.labels import by_area

#: For counts: the link, its inverse, and the inverse's slope as a function of the mean.
LINKS: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "arcsine": (
        lambda p: np.arcsin(np.sqrt(p)),
        lambda z: np.sin(z) ** 2,
        lambda p: 2 * np.sqrt(p * (1 - p)),
    ),
    "logit": (special.logit, special.expit, lambda p: p * (1 - p)),
    "sqrt": (np.sqrt, np.square, lambda p: 2 * np.sqrt(p)),
    "log": (np.log, np.exp, lambda p: p),
}


@dataclass(frozen=True)
class Counts:
    """Rates that are binomial or Poisson."""

    rate: Array
    size: Array
    poisson: bool


@dataclass(frozen=True)
class Residuals:
    """A likelihood fit to the areas that have a sampling error. All is on the model's scale."""

    fitted: Array
    gap: Array
    variance: Array  # of the sampling errors
    shape: Array  # of the effects' variances, which are tau2 times this
    X: Array
    tau2: float = 0.0
    link: str = ""  # for counts

    @property
    def total(self) -> Array:
        return self.variance + self.tau2 * self.shape

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the whitened regression."""
        white = self.X / np.sqrt(self.total)[:, None]
        return linalg.orth(white / np.maximum(linalg.norm(white, axis=0), 1e-300), rcond=1e-9)

    @property
    def room(self) -> Array:
        """The share of each area's variance that the regression leaves in its gap."""
        return np.maximum(1 - (self.basis**2).sum(axis=1), 1e-9)

    def stepped(self) -> "Residuals":
        """One round of weighted least squares, and then of REML for tau."""
        Q, sd = self.basis, np.sqrt(self.total)
        step = sd * (Q @ (Q.T @ (self.gap / sd)))
        gap, room = self.gap - step, 1 - (Q**2).sum(axis=1)

        def deviance(log_tau2: float) -> float:
            total = self.variance + np.exp(log_tau2) * self.shape
            return float(np.sum(room * np.log(total) + gap**2 / total))

        top = np.log(4 * max(np.max(gap**2), self.variance.max()))
        grid = np.linspace(np.log(self.variance.min()) - 7, top, 25)
        best, width = min(grid, key=deviance), grid[1] - grid[0]
        found = minimize_scalar(
            deviance, bounds=(best - width, best + width), options={"xatol": 0.01}
        )
        return replace(self, fitted=self.fitted + step, gap=gap, tau2=float(np.exp(found.x)))

    def refitted(self) -> "Residuals":
        return replace(self, tau2=float(self.gap.var())).stepped().stepped().stepped()


def _shape(effect: Array) -> Array:
    """Variances of effects as shares of the typical one; all alike if they are next to none."""
    usable = np.isfinite(effect) & (effect > 0)
    if usable.mean() < 0.9:
        return np.ones(len(effect))
    return np.where(usable, np.maximum(effect / np.median(effect[usable]), 0.01), 1)


def _at_rates(fit: Residuals, counts: Counts) -> Residuals:
    """Working residuals. Unlike transformed rates, they have mean zero in the smallest sample."""
    link, back, slope = LINKS[fit.link]
    least = 0.25 / counts.size.sum()
    most = 4 * counts.rate.max() + least if counts.poisson else 1 - least
    mean = back(np.clip(fit.fitted, *link(np.array([least, most]))))
    variance = mean * (1 if counts.poisson else 1 - mean) / counts.size
    gap, variance = (counts.rate - mean) / slope(mean), variance / slope(mean) ** 2
    return replace(fit, fitted=link(mean), gap=gap, variance=variance)


def _fit_counts(fit: Residuals, counts: Counts, link: str) -> tuple[float, Residuals]:
    """The quasi-likelihood fit with this link, and a deviance by which to compare links."""
    pooled = (counts.rate @ counts.size + 0.5) / (counts.size.sum() + 1)
    start, X = np.full(len(fit.X), pooled), np.column_stack([np.ones(len(fit.X)), fit.X])
    forward, back, slope = LINKS[link]
    fit = replace(fit, fitted=forward(start), X=X, link=link)
    fit = replace(fit, tau2=float(np.var(counts.rate / slope(start))))
    for _ in range(6):
        fit = _at_rates(fit, counts).stepped()
    fit = _at_rates(fit, counts)
    logs = np.log(fit.total * slope(back(fit.fitted)) ** 2)
    return float(np.sum(logs + fit.gap**2 / fit.total)), fit


@dataclass(frozen=True)
class Evidence:
    """What the checks use from one fit."""

    estimates: xr.Dataset
    used: Mask  # areas with a residual and a sampling error
    table: pd.DataFrame  # of those areas

    @classmethod
    def of(cls, estimates: xr.Dataset) -> "Evidence":
        table = by_area(estimates)
        table["theta"] = table.get("unbenchmarked", table["theta"])
        used = (table["residual"].notna() & (table["model_se"] > 0)).to_numpy()
        return cls(estimates, used, table[used])

    @cached_property
    def record(self) -> Record:
        return record_of(self.estimates)

    @property
    def scale(self) -> Transform:
        return scale_of(self.record)

    def column(self, *names: str) -> Array | None:
        """The first of these that every area has."""
        found = (self.table[name].to_numpy(dtype=float) for name in names if name in self.table)
        return next((values for values in found if np.isfinite(values).all()), None)

    def on_model_scale(self, name: str) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.scale.forward(self.table[name].to_numpy())

    @property
    def spatial(self) -> bool:
        return self.record.spec.spatial

    @property
    def variance(self) -> Array:
        return self.table["model_se"].to_numpy() ** 2

    @property
    def y(self) -> Array:
        """What the model saw. For respondent rows, that is adjusted for their covariates."""
        if "adjusted" in self.table:
            return self.on_model_scale("adjusted")
        if self.record.design == "fixed":
            sd = np.sqrt(self.variance + float(self.estimates["tau"]) ** 2)
            return self.on_model_scale("synthetic") + sd * self.table["residual"].to_numpy()
        return self.on_model_scale("direct")

    @cached_property
    def counts(self) -> Counts | None:
        """The counts, if the variances follow from the rates and the sample sizes."""
        scale = self.scale
        size = self.column("exposure", "effective_n", "n")
        if "events" in self.table and size is not None:
            return Counts(self.table["events"].to_numpy() / size, size, "exposure" in self.table)
        rate = scale.share(self.table["direct"].to_numpy())
        if self.record.spec.likelihood == "binomial" and size is not None:
            return Counts(rate, size, False)
        if scale.name not in SHARES or self.record.variances != "known":
            return None
        implied = (0.25 if scale.name == "arcsine" else 1 / (rate * (1 - rate))) / self.variance
        whole = np.allclose(implied, implied.round(), 1e-9, 0)
        binomial = whole if size is None else np.allclose(implied, size, 0.02, 0)
        return Counts(rate, implied, False) if binomial else None

    def marginal(self) -> Residuals:
        """The gaps from the regression."""
        spec = self.record.spec
        variance = self.variance
        centre = self.on_model_scale("synthetic")
        if "X" in self.estimates:
            X = self.estimates["X"].transpose("area", ...).to_numpy()[self.used]
            X = X[:, np.isfinite(X).all(axis=0)]
        else:
            X = np.column_stack([np.ones(len(centre)), centre])
        counts, effect = self.counts, np.ones(len(centre))
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = self.y - centre
            if self.spatial and counts is None:
                effect = (gap / self.table["residual"].to_numpy()) ** 2 - variance
            elif not self.spatial and not spec.temporal:
                own = variance * (1 / self.table["shrinkage"].to_numpy() - 1)
                if spec.noisy_covariates:  # their errors count with the sampling errors
                    variance = variance + np.fmax(own - own.min(), 0)
                elif spec.spread or spec.size_spread:
                    effect = own
        fit = Residuals(centre, gap, variance, _shape(effect), X)
        if counts is None:
            return fit.refitted()
        # The arcsine and the root are chosen for their variance, and stand in for the usual link.
        links = {"log" if counts.poisson else "logit"} | {self.scale.name} & {
            "arcsine",
            "sqrt",
        }
        return min((_fit_counts(fit, counts, link) for link in sorted(links)), key=itemgetter(0))[1]

    def conditional(self, marginal: Residuals) -> Residuals:
        """With neighbours, the gaps from what all the other areas predict.

        Those from the regression are alike in neighbours, which would pass for a trend.
        """
        counts = self.counts
        if not self.spatial or (counts and self.record.spec.likelihood == "normal"):
            return marginal
        B, scale = np.maximum(self.table["shrinkage"].to_numpy(), 1e-6), self.scale
        if counts:
            theta, direct = self.table["theta"].to_numpy(), self.table["direct"].to_numpy()
            unit = counts.rate.sum() / direct.sum()
            _, back, slope = LINKS[marginal.link]
            move = (direct - theta) * unit / slope(back(marginal.fitted))
        else:
            # The estimate is a mean on the user's scale, which is not the centre's image.
            seen = self.on_model_scale("theta")
            bias = scale.forward(scale.mean(seen, lambda: self.variance * (1 - B))) - seen
            move = self.y - seen + bias
        shape = _shape(marginal.variance * (1 / B - 1))
        return replace(marginal, gap=move / B, shape=shape).refitted()
