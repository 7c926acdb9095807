"""The area-level model with spatially correlated effects."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Mask, row_forms
from cbp_bayes.core.fay_herriot.mse import HAS_MSE, eblup_mse
from cbp_bayes.core.spatial.sar import System, risk_at
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import neighbour_graph
from cbp_bayes.errors import warn
from cbp_bayes.models import description
from cbp_bayes.models.description import Description
from cbp_bayes.models.fay_herriot.near_exact import lifted_variances, pins_of
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.spatial import draws as spatial_draws
from cbp_bayes.models.spatial.draws import Refits
from cbp_bayes.models.spatial.fit import SpatialFit
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class Spatial:
    """Simultaneous autoregressive effects: each area borrows from its neighbours too."""

    areas: AreaData
    method: str
    variances: Variances
    fitted: SpatialFit
    pins: Mask  # all but exact areas, which can pull a likelihood's tau to 0
    lifted: bool  # whether they did, so that the fit raised their variances

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        method, variances = settings.method, resolve(areas, settings.variances)
        fit = partial(
            SpatialFit.of, areas, method, neighbour_graph(settings.neighbours, areas.area)
        )
        pins = pins_of(areas, variances.value) & (method in HAS_MSE)
        fitted, raised = fit(variances.value), lifted_variances(variances.value, pins)
        lifted = bool(pins.any() and fitted.scatter < np.nanmedian(raised) / 25)
        return cls(areas, method, variances, fit(raised) if lifted else fitted, pins, lifted)

    def _mse(self, system: System, variance: Array) -> Array:
        """The conditional variance, with the error in beta as for the EBLUP.

        The error in the other parameters is taken from independent effects, as at rho = 0.
        """
        fit, lattice = self.fitted, system.lattice
        own = np.where(self.areas.sampled, self.variances.value, np.inf)
        plain = partial(eblup_mse, X=fit.basis, variance=lifted_variances(own, self.pins))
        effects, left = system.split(lattice.basis)
        gram = (lattice.basis.T / lattice.variance) @ left
        found = variance + row_forms(fit.basis - effects, np.linalg.inv(gram))
        found += plain(self.method, tau2=fit.tau2) - plain("cbp", tau2=fit.tau2)
        if fit.cut_off.any():
            found[fit.cut_off] = plain(self.method, tau2=fit.scatter)[fit.cut_off]
        return np.where(self.pins, own, np.maximum(found, variance))

    @cached_property
    def prediction(self) -> Prediction:
        areas, fit, lattice = self.areas, self.fitted, self.fitted.lattice
        system = System(lattice, fit.rho, fit.tau2)
        beta = fit.beta
        effects = system.split(fit.residual[:, None])[0][:, 0]
        mean, variance = areas.X @ beta + effects, system.conditional_variance
        shrinkage = np.where(areas.sampled, lattice.fill(system.shrinkage), 1)
        if fit.ran_away:
            beta = beta + fit.to_beta @ fit.levels.shift(lattice.seen(effects))
            message = (
                f"at rho = {fit.rho:.3f} the data cannot tell the intercept from the effects' "
                "common level, so beta is reported for effects that average zero."
            )
            warn(message, "model")
        if fit.cut_off.any():
            mean[fit.cut_off], variance[fit.cut_off] = areas.X[fit.cut_off] @ beta, fit.scatter
        if self.lifted:
            pins, own = self.pins, self.variances.value[self.pins]
            shrinkage[pins] = own / (
                own + np.maximum(fit.tau2, lattice.fill(lattice.variance)[pins])
            )
            mean[pins] += (1 - shrinkage[pins]) * (areas.y - mean)[pins]
            variance[pins] = own * (1 - shrinkage[pins])
        prior = fit.scatter if fit.ran_away else lattice.seen(system.prior_variance())
        scalars = {
            "alpha": float(system.true_alpha(np.array(fit.alpha), system.totals())),
            "tau": np.sqrt(fit.tau2),
            "rho": fit.rho,
            "sure": risk_at(system, fit.residual, fit.alpha),
        }
        notes = dict.fromkeys(np.flatnonzero(fit.cut_off).tolist(), "joined to no sampled area")
        return Prediction(
            mean=mean,
            shrinkage=shrinkage,
            variance=lambda: variance,
            mse=lambda: self._mse(System(lattice, fit.rho, fit.tau2), variance),
            regression=Regression(beta, np.sqrt(lattice.variance + prior)),
            scalars=scalars,
            record=fit.graph.record,
            notes=notes | fit.graph.notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> Refits:
        return spatial_draws.refit(self.fitted, self.variances, interval, draws, random)

    def draw(self, refits: Refits, random: Streams) -> Replicates:
        drawn, parameters = spatial_draws.draw(self.fitted, self.variances, refits, random)
        draws = len(refits.rho)
        if self.lifted:
            mean, sd = self.prediction.mean[self.pins], np.sqrt(self.variances.value[self.pins])
            drawn["theta"][self.pins] = random.normals.normal(mean, sd, (draws, len(sd))).T
        return Replicates.whole(drawn, parameters)


def describe(record: Record) -> Description:
    return description.fay_herriot(record) + description.neighbours("sar")
