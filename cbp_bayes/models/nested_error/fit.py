"""The nested-error model as a `Fit`, with its Laird-Louis bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core import nested_error
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.optimise import Effort
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.surveys.units import POPULATION, Units
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import column
from cbp_bayes.messages import counted
from cbp_bayes.models.area_fit import AreaFit
from cbp_bayes.models.description import Description, shrinkage_model
from cbp_bayes.models.estimates import changing_theta
from cbp_bayes.models.guard import guarded
from cbp_bayes.models.nested_error.model import UnitFit, eblup_estimates, fit_means
from cbp_bayes.models.protocol import AreaModel, Draws, Fit, Request, Settings
from cbp_bayes.record import Record
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import Replicates

#: Refits search more coarsely than the fit itself, as their own scatter far exceeds the error.
_EFFORT = Effort(step=0.3, cells=16, tolerance=0.04)


def _refits(fit: UnitFit, draws: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """REML's tau^2, unit variance and change in beta, simulated at the adjusted tau."""
    adjusted = max(fit.tau2, nested_error.reml(fit.stats, _EFFORT, adjusted=True)[0][0])
    simulated = nested_error.simulate(fit.stats, adjusted, fit.sigma2, draws, rng)
    tau2, sigma2, change = nested_error.reml(simulated, _EFFORT)
    # A variance is a scale, so its error is reflected as a ratio. That gives t-like tails.
    stretch = (fit.sigma2 / sigma2) ** 2
    return tau2, sigma2 * stretch, change


def _expected_sizes(units: Units, expected: str | None) -> Array:
    """Each area's expected sample size, from the population's column of that name."""
    if np.isinf(units.size).any():
        raise InputError('design="bernoulli" needs size=, the column of population sizes.')
    if expected is None:
        warn(
            "the realised sample sizes stand in for the expected ones, which overstates the "
            'noise. Pass expected=, or use design="fixed".',
            "design",
        )
        return units.n
    values = column(units.population, expected, POPULATION).to_numpy()
    sizes = numbers_by_area(values, units.area, f"column {expected!r}", least=0)
    impossible = (sizes > units.size) | ((sizes == 0) & (units.n > 0))
    if impossible.any():
        raise InputError(
            f"column {expected!r} is above the population size, or zero despite respondents, for "
            f"{counted(units.area[impossible])}. It must hold each area's expected sample size."
        )
    return sizes


@dataclass(frozen=True)
class Eblup:
    """Battese, Harter and Fuller's predictor."""

    fit: UnitFit

    @property
    def areas(self) -> AreaData:
        return self.fit.areas

    def estimates(self) -> Estimates:
        return eblup_estimates(self.fit)

    def draws(self, request: Request) -> Draws:
        rng = request.random.parent
        tau2, sigma2, change = _refits(self.fit, request.draws, rng)
        beta = self.fit.beta[:, None] + change
        mean, variance, _ = self.fit.predict(beta, tau2, sigma2)
        theta = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        beta = (self.fit.to_beta @ beta).T
        parameters = {"beta": beta, "tau": np.sqrt(tau2), "sigma": np.sqrt(sigma2)}
        return Draws(Replicates.whole({"theta": theta}, parameters))


@dataclass(frozen=True)
class Compromise(AreaFit):
    """An area-level fit to the areas' means, with the risk estimate of the sampling design."""

    fit: UnitFit
    design: str

    def estimates(self) -> Estimates:
        estimates = super().estimates()
        return replace(estimates, record=replace(estimates.record, design=self.design))

    def draws(self, request: Request) -> Draws:
        replicates = super().draws(request).replicates
        if self.design != "fixed":
            return Draws(replicates)
        # The means were adjusted with estimated slopes, so the draws get those slopes' error.
        fit = self.fit
        error = _refits(fit, replicates.count, request.random.parent)[2]
        imbalance = fit.areas.X @ fit.to_beta - fit.x_mean
        lever = (1 - self.model.prediction.shrinkage)[:, None] * imbalance
        return Draws(changing_theta(replicates, lambda theta, rows: theta + lever[rows] @ error))


def fit_nested_error(fit: UnitFit, settings: Settings, design: str, expected: str | None) -> Fit:
    """The predictor that the method asks for, given the REML fit to the respondents."""
    if settings.method == "eblup-reml":
        return Eblup(fit)
    sizes = _expected_sizes(fit.units, expected) if design == "bernoulli" else None
    model: AreaModel = fit_means(fit, settings.method, sizes)
    if settings.guard:
        model = guarded(model, lambda: fit_means(fit, "eblup-reml", sizes))
    return Compromise(model.areas, model, fit, design)


def describe(record: Record) -> Description:
    return shrinkage_model(record, "nested-error model", "battese")
