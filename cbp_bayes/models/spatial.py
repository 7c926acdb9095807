"""The area-level model with spatially correlated effects: its fit, and its bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh, norm

from cbp_bayes.core.arrays import Array, Index, Mask, blocks, row_forms
from cbp_bayes.core.cbp.compression import make_design, rough_fit, stable_basis
from cbp_bayes.core.cbp.fit import Problem, tau2_ceiling
from cbp_bayes.core.fay_herriot.mse import eblup_mse
from cbp_bayes.core.spatial.islands import with_islands
from cbp_bayes.core.spatial.posterior import posterior
from cbp_bayes.core.spatial.sar import Lattice, System, regress, risk_at
from cbp_bayes.core.spatial.search import SHOCK_ADJUSTED, fit_rho, refit_rho
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph, neighbour_graph
from cbp_bayes.errors import warn
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.near_exact import lifted_variances, near_exact_areas, needs_lifting
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates

#: The intercept counts as confounded with the effects if rho is above this,
_HIGH_RHO = 0.75
#: and the regression's level is this many residual standard deviations from the data's.
_FAR_LEVEL = 0.5
#: Areas times refits, and the fewest refits. The parameters' share of the uncertainty falls with
#: the number of areas, so on a large map each refit can serve many draws.
REFIT_CELLS = 200_000
LEAST_REFITS = 40


def _fit_parameters(lattice: Lattice, y: Array, method: str) -> tuple[float, float, float, Array]:
    """Rho, tau^2, alpha, and the coefficients of the lattice's basis."""
    basis = lattice.basis
    variance = lattice.variance
    plain_method = "eblup-adjusted" if method == SHOCK_ADJUSTED else method
    plain_tau2 = Problem.of(make_design(basis, variance), y).fit(plain_method).tau2[0]
    ceiling = tau2_ceiling(y, basis, variance, plain_method)
    rough = rough_fit(basis, variance, y)
    with progress("Fitting the spatial model", total=1) as advance:
        best = fit_rho(lattice, y - basis @ rough, method, ceiling, plain_tau2, advance)
    return best[0], best[1], best[2], rough + best[3:]


@dataclass(frozen=True)
class SizeDependence:
    """Each draw's trend with sample size, and how the variance of its shocks depends on size."""

    model: SizeModel
    spread: Array  # rows of log tau^2 and the power of size
    slope: Array
    information_share: Array  # of each sampled area, in the information on tau^2
    lattice: Lattice  # with the shocks' variances at the posterior mean, for the predictions

    @classmethod
    def of(cls, model: SizeModel, lattice: Lattice, draws: int, rng: Generator) -> Self:
        spread, _, slope = model.parameters(draws, rng)
        typical = lattice.sampled_rows(model.typical)
        information = (typical / (lattice.variance + typical)) ** 2
        geometric_mean = np.exp(np.log(typical).mean())
        lattice = replace(lattice, shock_variance=model.typical / geometric_mean)
        return cls(model, spread, slope, information / information.sum(), lattice)

    def shock_variance(self, chosen: Index) -> Array:
        """What multiplies tau^2 in each area, for the chosen draws."""
        variance = self.model.effects(slice(None), self.spread[:, chosen], self.slope[chosen])
        relative = self.lattice.sampled_rows(variance * self.lattice.shock_precision[:, None])
        return variance / (self.information_share @ relative)


@dataclass(frozen=True)
class SpatialRefits:
    """Each draw's parameters."""

    rho: Array
    tau2: Array
    alpha: Array  # as in `System.sums`
    naive: bool = False  # whether beta and the sampling variances are taken as known too
    sizes: SizeDependence | None = None


@dataclass(frozen=True)
class Spatial:
    """Simultaneous autoregressive effects: each area borrows from its neighbours too."""

    areas: AreaData
    method: str
    variances: Variances
    graph: Graph
    lattice: Lattice
    to_beta: Array  # from the coefficients of the lattice's basis to those of X
    beta: Array
    alpha: float  # as in `System.sums`
    rho: float
    tau2: float
    near_exact: Mask  # areas so precise that they can pull a likelihood's tau to 0
    lifted: bool  # whether they did, so that the fit raised their variances

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> "Spatial":
        method = settings.method
        sampled = areas.sampled
        variances = resolve(areas, settings.variances)
        graph = neighbour_graph(settings.neighbours, areas.area)
        near_exact = near_exact_areas(areas, variances.value, method)

        def fit_at(variance: Array, lifted: bool) -> "Spatial":
            basis, to_beta = stable_basis(areas.X[sampled], variance[sampled])
            lattice = Lattice(graph.weights, sampled, basis, variance[sampled])
            rho, tau2, alpha, coefficients = _fit_parameters(lattice, areas.y[sampled], method)
            fitted = lattice, to_beta, to_beta @ coefficients, alpha, rho, tau2
            return cls(areas, method, variances, graph, *fitted, near_exact, lifted)

        model = fit_at(variances.value, lifted=False)
        if near_exact.any() and needs_lifting(model.effect_variance, variances.value, near_exact):
            return fit_at(lifted_variances(variances.value, near_exact), lifted=True)
        return model

    @cached_property
    def residual(self) -> Array:
        """The sampled areas' residuals from the fitted regression."""
        return self.lattice.sampled_rows(self.areas.y - self.areas.X @ self.beta)

    @cached_property
    def basis(self) -> Array:
        """The lattice's basis, for all the areas."""
        return self.areas.X @ self.to_beta

    @cached_property
    def cut_off(self) -> Mask:
        """The areas that no chain of neighbours joins to a sampled one."""
        return ~np.isin(self.graph.component, self.graph.component[self.areas.sampled])

    @cached_property
    def level_directions(self) -> Array:
        """The orthonormal directions of the regression that are constant in each connected region.

        As rho nears 1, a constant added to all the effects of a region costs almost nothing, so
        along these directions the coefficients are confounded with the effects.
        """
        W = self.lattice.weights
        differences = (self.basis - W @ self.basis)[W.sum(axis=1) > 0]
        values, directions = eigh(differences.T @ differences)
        return directions[:, values < 1e-12]

    def level(self, effects: Array) -> Array:
        """The change in the coefficients that takes the level out of the sampled areas' effects."""
        columns = self.lattice.basis @ self.level_directions
        return self.level_directions @ (columns.T @ effects)

    @cached_property
    def intercept_confounded(self) -> bool:
        """Whether a high rho has let the regression leave the data, and the effects make up for it.

        Areas that are joined to a sample do not notice. One that is cut off has only the
        regression, and would.
        """
        distance = norm(self.level(self.residual))
        spread = norm(self.lattice.ols_residual(self.residual))
        return self.rho > _HIGH_RHO and distance > _FAR_LEVEL * spread

    @property
    def effect_variance(self) -> float:
        """The effects' average variance about the regression."""
        return self.tau2 * self.lattice.effect_variance(self.rho)

    def _mse(self, conditional_variance: Array) -> Array:
        """The conditional variance, with the error in beta as for the EBLUP.

        The error in the other parameters is taken from independent effects, as at rho = 0.
        """
        lattice = self.lattice
        variance = self.variances.or_infinite
        lifted = lifted_variances(variance, self.near_exact)
        plain = partial(eblup_mse, X=self.basis, variance=lifted)
        effects, BX = System(lattice, self.rho, self.tau2).predict(lattice.basis)
        information = (lattice.basis.T / lattice.variance) @ BX
        mse = conditional_variance + row_forms(self.basis - effects, np.linalg.inv(information))
        mse += plain(self.method, tau2=self.tau2) - plain("cbp", tau2=self.tau2)
        if self.cut_off.any():
            mse[self.cut_off] = plain(self.method, tau2=self.effect_variance)[self.cut_off]
        return np.where(self.near_exact, variance, np.maximum(mse, conditional_variance))

    @cached_property
    def prediction(self) -> Prediction:
        areas = self.areas
        lattice = self.lattice
        system = System(lattice, self.rho, self.tau2)
        beta = self.beta
        effects = system.predict(self.residual[:, None])[0][:, 0]
        mean = areas.X @ beta + effects
        variance = system.conditional_variance
        shrinkage = np.where(areas.sampled, lattice.all_rows(system.shrinkage), 1)
        if self.intercept_confounded:
            beta = beta + self.to_beta @ self.level(lattice.sampled_rows(effects))
            prior_variance: Array | float = self.effect_variance
            message = (
                f"at rho = {self.rho:.3f} the data cannot tell the intercept from the effects' "
                "common level, so beta is reported for effects that average zero."
            )
            warn(message, "model")
        else:
            prior_variance = lattice.sampled_rows(system.prior_variance())
        if self.cut_off.any():
            mean[self.cut_off] = areas.X[self.cut_off] @ beta
            variance[self.cut_off] = self.effect_variance
        if self.lifted:
            # The near-exact areas go back towards their own estimates, at their true variances.
            rows = self.near_exact
            sigma2 = self.variances.value[rows]
            tau2 = np.maximum(self.tau2, lattice.all_rows(lattice.variance)[rows])
            B = sigma2 / (sigma2 + tau2)
            shrinkage[rows] = B
            mean[rows] += (1 - B) * (areas.y - mean)[rows]
            variance[rows] = sigma2 * (1 - B)
        notes = dict.fromkeys(np.flatnonzero(self.cut_off).tolist(), "joined to no sampled area")
        return Prediction(
            mean=mean,
            shrinkage=shrinkage,
            variance=lambda: variance,
            mse=lambda: self._mse(variance),
            regression=Regression(beta, np.sqrt(lattice.variance + prior_variance)),
            scalars={
                "alpha": float(system.true_alpha(self.alpha, system.totals())),
                "tau": np.sqrt(self.tau2),
                "rho": self.rho,
                "sure": risk_at(system, self.residual, self.alpha),
            },
            record=self.graph.record,
            notes=notes | self.graph.notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> SpatialRefits:
        """Parameters for each draw: the method's fits to simulated maps, or the posterior's."""
        if interval == "naive":
            ones = np.ones(draws)
            return SpatialRefits(self.rho * ones, self.tau2 * ones, self.alpha * ones, naive=True)
        if interval == "sized":
            return self._from_posterior(draws, random.simulation)
        lattice = self.lattice
        observed = lattice.sampled_rows(self.areas.y)
        rho = self.rho
        tau2 = self.tau2
        if interval == "adjusted":
            # Rho and tau trade off, so the two fits are compared by their effects' variance.
            fits = (rho, tau2), _fit_parameters(lattice, observed, SHOCK_ADJUSTED)[:2]
            rho, tau2 = max(fits, key=lambda pair: pair[1] * lattice.effect_variance(pair[0]))
        count = min(draws, max(LEAST_REFITS, REFIT_CELLS // len(self.areas)))
        shocks = np.sqrt(tau2) * random.simulation.standard_normal((len(self.areas), count))
        y = lattice.sampled_rows(lattice.spread(rho, shocks))
        y += np.sqrt(lattice.variance)[:, None] * random.simulation.standard_normal(y.shape)
        y -= lattice.basis @ rough_fit(lattice.basis, lattice.variance, y)
        residual = lattice.ols_residual(observed)
        ceiling = tau2_ceiling(residual, lattice.basis, lattice.variance, "eblup-adjusted")
        with progress("Refitting the spatial model", total=1) as advance:
            parameters = refit_rho(lattice, y, self.method, ceiling, advance)
        return SpatialRefits(*parameters[:3, np.arange(draws) % count])

    def _from_posterior(self, draws: int, rng: Generator) -> SpatialRefits:
        """Draws from the posterior, with the likelihood's regression, whatever the method.

        A risk estimate's refits can put tau at 0 and ignore precise areas, which would then be
        drawn about a regression that lies far from them.
        """
        model = SizeModel.of(self.areas, self.variances)
        smoothing = self.lattice.sampled_rows(model.variances.value / self.variances.value)
        smoothed = replace(self.lattice, variance=self.lattice.variance * smoothing)
        sizes = SizeDependence.of(model, with_islands(smoothed, self.graph.component), draws, rng)
        lattice = sizes.lattice
        y = lattice.sampled_rows(self.areas.y - sizes.slope.mean() * model.trend)
        y -= lattice.basis @ rough_fit(lattice.basis, lattice.variance, y)
        with progress("Weighing rho and tau", total=1) as advance:
            rho, tau2, weight = posterior(lattice, y, advance)
        node = rng.choice(len(weight), draws, p=weight)
        return SpatialRefits(rho[node], tau2[node], np.ones(draws), sizes=sizes)

    def draw(self, refits: SpatialRefits, random: Streams) -> Replicates:
        """Theta and beta for each refit. Draws with equal parameters share a factor."""
        areas = self.areas
        lattice = refits.sizes.lattice if refits.sizes else self.lattice
        draws = len(refits.rho)
        theta = np.empty((len(areas), draws))
        by_area: dict[str, Array] = {"theta": theta}
        variances = refits.sizes.model.variances if refits.sizes else self.variances
        if variances.sampler and not refits.naive:
            sampler = variances.sampler(random.scales, draws)
            by_area["sigma2"] = np.empty_like(theta)
            for rows in blocks(len(areas), draws):
                by_area["sigma2"][rows] = sampler(rows)
        beta = np.empty((len(self.beta), draws))
        alpha = refits.alpha.copy()
        points, point_of_draw = np.unique([refits.rho, refits.tau2], axis=1, return_inverse=True)
        with progress("Drawing the areas", total=draws) as advance:
            for point, (rho, tau2) in enumerate(points.T):
                system = System(lattice, rho, tau2)
                members = np.flatnonzero(point_of_draw == point)
                if (alpha[members] % 1).any():  # 0 and 1 need no relabelling
                    totals = system.totals() if refits.naive else system.probed_totals()
                    alpha[members] = system.true_alpha(alpha[members], totals)
                for part in blocks(len(members), len(areas), least=32):
                    chosen = members[part]
                    variance = lattice.variance[:, None]
                    if "sigma2" in by_area:
                        sigma2 = np.where(areas.exact[:, None], 0, by_area["sigma2"][:, chosen])
                        variance = lattice.sampled_rows(sigma2)
                    theta[:, chosen], beta[:, chosen] = self._conditional_draws(
                        system, refits, chosen, variance, random.normals
                    )
                    advance(len(chosen))
        tau = np.sqrt(refits.tau2)
        parameters = {"beta": beta.T, "tau": tau, "alpha": alpha, "rho": refits.rho}
        if refits.sizes:
            parameters |= {"size_power": refits.sizes.spread[1], "size_slope": refits.sizes.slope}
        if self.lifted:
            sd = np.sqrt(self.variances.value[self.near_exact])
            mean = self.prediction.mean[self.near_exact]
            theta[self.near_exact] = random.normals.normal(mean, sd, (draws, len(sd))).T
        return Replicates.whole(by_area, parameters)

    def _conditional_draws(
        self, system: System, refits: SpatialRefits, chosen: Index, variance: Array, rng: Generator
    ) -> tuple[Array, Array]:
        """Theta and beta for the chosen draws, whose sampling errors have this variance.

        A draw from the prior, moved by the prediction from what it leaves unexplained, is a draw
        from the conditional distribution. Beta is fitted within that prediction: its error depends
        so much on rho that a refit's own beta, simulated at another, would not suit.
        """
        lattice = system.lattice
        X = self.areas.X
        shocks = np.sqrt(system.tau2) * rng.standard_normal((len(X), len(chosen)))
        if sizes := refits.sizes:
            shock_variance = sizes.shock_variance(chosen)
            trend = np.outer(sizes.model.trend, sizes.slope[chosen])
            effects = lattice.spread(system.rho, shocks * np.sqrt(shock_variance)) + trend
        else:
            shock_variance = np.ones((len(X), 1))
            effects = lattice.spread(system.rho, shocks)
        unexplained = self.residual[:, None] - lattice.sampled_rows(effects)
        unexplained -= np.sqrt(variance) * rng.standard_normal(unexplained.shape)
        if refits.naive:
            change: Array = np.zeros((len(self.beta), len(chosen)))
            predicted = system.predict(unexplained)[0]
        else:
            change, predicted = regress(system, unexplained, refits.alpha[chosen])
        effects += predicted
        beta = self.beta[:, None] + self.to_beta @ change
        theta = effects + X @ beta
        level = self.level(lattice.sampled_rows(effects))
        centred_beta = beta + self.to_beta @ level
        if self.cut_off.any():
            # Areas with no sample in reach differ from the regression as much as sampled ones do.
            centred = lattice.sampled_rows(effects) - lattice.basis @ level
            df = len(centred) - self.level_directions.shape[1]
            ratio = shock_variance[self.cut_off] / lattice.sampled_rows(shock_variance).mean(axis=0)
            sd = np.sqrt(np.sum(centred**2, axis=0) / df * ratio)
            noise = sd * rng.standard_normal(sd.shape)
            theta[self.cut_off] = X[self.cut_off] @ centred_beta + noise
        return theta, centred_beta if self.intercept_confounded else beta
