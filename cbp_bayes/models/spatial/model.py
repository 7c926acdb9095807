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
from cbp_bayes.models.fay_herriot.near_exact import (
    lifted_variances,
    near_exact_areas,
    needs_lifting,
)
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.spatial.draws import SpatialRefits, draw, refit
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
    near_exact: Mask  # areas so precise that they can pull a likelihood's tau to 0
    lifted: bool  # whether they did, so that the fit raised their variances

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        method = settings.method
        variances = resolve(areas, settings.variances)
        graph = neighbour_graph(settings.neighbours, areas.area)
        fitted = SpatialFit.of(areas, method, graph, variances.value)
        near_exact = near_exact_areas(areas, variances.value) & (method in HAS_MSE)
        variance = variances.value
        lifted = near_exact.any() and needs_lifting(fitted.effect_variance, variance, near_exact)
        if lifted:
            fitted = SpatialFit.of(areas, method, graph, lifted_variances(variance, near_exact))
        return cls(areas, method, variances, fitted, near_exact, bool(lifted))

    def _mse(self, conditional_variance: Array) -> Array:
        """The conditional variance, with the error in beta as for the EBLUP.

        The error in the other parameters is taken from independent effects, as at rho = 0.
        """
        fit = self.fitted
        lattice = fit.lattice
        variance = np.where(self.areas.sampled, self.variances.value, np.inf)
        lifted = lifted_variances(variance, self.near_exact)
        plain = partial(eblup_mse, X=fit.basis, variance=lifted)
        effects, BX = System(lattice, fit.rho, fit.tau2).predict(lattice.basis)
        information = (lattice.basis.T / lattice.variance) @ BX
        mse = conditional_variance + row_forms(fit.basis - effects, np.linalg.inv(information))
        mse += plain(self.method, tau2=fit.tau2) - plain("cbp", tau2=fit.tau2)
        if fit.cut_off.any():
            mse[fit.cut_off] = plain(self.method, tau2=fit.effect_variance)[fit.cut_off]
        return np.where(self.near_exact, variance, np.maximum(mse, conditional_variance))

    @cached_property
    def prediction(self) -> Prediction:
        areas = self.areas
        fit = self.fitted
        lattice = fit.lattice
        system = System(lattice, fit.rho, fit.tau2)
        beta = fit.beta
        effects = system.predict(fit.residual[:, None])[0][:, 0]
        mean = areas.X @ beta + effects
        variance = system.conditional_variance
        shrinkage = np.where(areas.sampled, lattice.all_rows(system.shrinkage), 1)
        if fit.intercept_confounded:
            beta = beta + fit.to_beta @ fit.level(lattice.sampled_rows(effects))
            prior_variance: Array | float = fit.effect_variance
            message = (
                f"at rho = {fit.rho:.3f} the data cannot tell the intercept from the effects' "
                "common level, so beta is reported for effects that average zero."
            )
            warn(message, "model")
        else:
            prior_variance = lattice.sampled_rows(system.prior_variance())
        if fit.cut_off.any():
            mean[fit.cut_off] = areas.X[fit.cut_off] @ beta
            variance[fit.cut_off] = fit.effect_variance
        if self.lifted:
            # The near-exact areas go back towards their own estimates, at their true variances.
            rows = self.near_exact
            sigma2 = self.variances.value[rows]
            tau2 = np.maximum(fit.tau2, lattice.all_rows(lattice.variance)[rows])
            B = sigma2 / (sigma2 + tau2)
            shrinkage[rows] = B
            mean[rows] += (1 - B) * (areas.y - mean)[rows]
            variance[rows] = sigma2 * (1 - B)
        notes = dict.fromkeys(np.flatnonzero(fit.cut_off).tolist(), "joined to no sampled area")
        return Prediction(
            mean=mean,
            shrinkage=shrinkage,
            variance=lambda: variance,
            mse=lambda: self._mse(variance),
            regression=Regression(beta, np.sqrt(lattice.variance + prior_variance)),
            scalars={
                "alpha": float(system.true_alpha(fit.alpha, system.totals())),
                "tau": np.sqrt(fit.tau2),
                "rho": fit.rho,
                "sure": risk_at(system, fit.residual, fit.alpha),
            },
            record=fit.graph.record,
            notes=notes | fit.graph.notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> SpatialRefits:
        return refit(self.fitted, self.variances, interval, draws, random)

    def draw(self, refits: SpatialRefits, random: Streams) -> Replicates:
        by_area, parameters = draw(self.fitted, self.variances, refits, random)
        if self.lifted:
            rows = self.near_exact
            sd = np.sqrt(self.variances.value[rows])
            shape = len(refits.rho), len(sd)
            by_area["theta"][rows] = random.normals.normal(self.prediction.mean[rows], sd, shape).T
        return Replicates.whole(by_area, parameters)


def describe(record: Record) -> Description:
    return description.fay_herriot(record) + description.neighbours("sar")
