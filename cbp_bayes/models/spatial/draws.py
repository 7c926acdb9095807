"""The spatial model's bootstrap: refits to simulated maps, and draws of theta given each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.compression import rough_fit
from cbp_bayes.core.cbp.fit import tau2_ceiling
from cbp_bayes.core.spatial.posterior import posterior
from cbp_bayes.core.spatial.sar import Lattice, System, regress
from cbp_bayes.core.spatial.search import SHOCK_ADJUSTED, refit_rho
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.spatial.fit import SpatialFit, fit_parameters
from cbp_bayes.models.variances import Variances
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams

#: Areas times refits, and the fewest refits. The parameters' share of the uncertainty falls with
#: the number of areas, so on a large map each refit can serve many draws.
REFIT_CELLS = 200_000
LEAST_REFITS = 40


@dataclass(frozen=True)
class SizeDependence:
    """Each draw's trend with sample size, and how the variance of its shocks depends on size."""

    model: SizeModel
    spread: Array  # rows of log tau^2 and the power of size
    slope: Array
    information_share: Array  # of each sampled area, in the information on tau^2
    lattice: Lattice  # with the shocks' variances at the posterior mean, for the predictions

    @classmethod
    def of(cls, fit: SpatialFit, variances: Variances, draws: int, random: Streams) -> Self:
        model = SizeModel.of(fit.areas, variances)
        spread, _, slope = model.parameters(draws, random.simulation)
        typical = fit.lattice.sampled_rows(model.typical)
        information = (typical / (fit.lattice.variance + typical)) ** 2
        geometric_mean = np.exp(np.log(typical).mean())
        lattice = replace(fit.lattice, shock_variance=model.typical / geometric_mean)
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


def _from_posterior(
    fit: SpatialFit, variances: Variances, draws: int, random: Streams
) -> SpatialRefits:
    """Draws from the posterior, with the likelihood's regression, whatever the method.

    A risk estimate's refits can put tau at 0 and ignore precise areas, which would then be drawn
    about a regression that lies far from them.
    """
    sizes = SizeDependence.of(fit, variances, draws, random)
    lattice = sizes.lattice
    y = lattice.sampled_rows(fit.areas.y - sizes.slope.mean() * sizes.model.trend)
    y -= lattice.basis @ rough_fit(lattice.basis, lattice.variance, y)
    with progress("Weighing rho and tau", total=1) as advance:
        rho, tau2, weight = posterior(lattice, y, advance)
    node = random.simulation.choice(len(weight), draws, p=weight)
    return SpatialRefits(rho[node], tau2[node], np.ones(draws), sizes=sizes)


def refit(
    fit: SpatialFit, variances: Variances, interval: str, draws: int, random: Streams
) -> SpatialRefits:
    """Parameters for each draw: the method's fits to simulated maps, or the posterior's."""
    if interval == "naive":
        ones = np.ones(draws)
        return SpatialRefits(fit.rho * ones, fit.tau2 * ones, fit.alpha * ones, naive=True)
    if interval == "sized":
        return _from_posterior(fit, variances, draws, random)
    lattice = fit.lattice
    observed = lattice.sampled_rows(fit.areas.y)
    rho = fit.rho
    tau2 = fit.tau2
    if interval == "adjusted":
        # Rho and tau trade off, so the two fits are compared by their effects' variance.
        fits = (rho, tau2), fit_parameters(lattice, observed, SHOCK_ADJUSTED)[:2]
        rho, tau2 = max(fits, key=lambda pair: pair[1] * lattice.effect_variance(pair[0]))
    count = min(draws, max(LEAST_REFITS, REFIT_CELLS // len(fit.areas)))
    shocks = np.sqrt(tau2) * random.simulation.standard_normal((len(fit.areas), count))
    y = lattice.sampled_rows(lattice.spread(rho, shocks))
    y += np.sqrt(lattice.variance)[:, None] * random.simulation.standard_normal(y.shape)
    y -= lattice.basis @ rough_fit(lattice.basis, lattice.variance, y)
    residual = lattice.ols_residual(observed)
    ceiling = tau2_ceiling(residual, lattice.basis, lattice.variance, "eblup-adjusted")
    with progress("Refitting the spatial model", total=1) as advance:
        parameters = refit_rho(lattice, y, fit.method, ceiling, advance)
    return SpatialRefits(*parameters[:3, np.arange(draws) % count])


def _conditional_draws(
    fit: SpatialFit,
    system: System,
    refits: SpatialRefits,
    chosen: Index,
    variance: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Theta and beta for the chosen draws, whose sampling errors have this variance.

    A draw from the prior, moved by the prediction from what it leaves unexplained, is a draw from
    the conditional distribution. Beta is fitted within that prediction: its error depends so much
    on rho that a refit's own beta, simulated at another, would not suit.
    """
    lattice = fit.lattice
    X = fit.areas.X
    shocks = np.sqrt(system.tau2) * rng.standard_normal((len(X), len(chosen)))
    if sizes := refits.sizes:
        shock_variance = sizes.shock_variance(chosen)
        trend = np.outer(sizes.model.trend, sizes.slope[chosen])
        effects = lattice.spread(system.rho, shocks * np.sqrt(shock_variance)) + trend
    else:
        shock_variance = np.ones((len(X), 1))
        effects = lattice.spread(system.rho, shocks)
    unexplained = fit.residual[:, None] - lattice.sampled_rows(effects)
    unexplained -= np.sqrt(variance) * rng.standard_normal(unexplained.shape)
    if refits.naive:
        change: Array = np.zeros((len(fit.beta), len(chosen)))
        predicted = system.predict(unexplained)[0]
    else:
        change, predicted = regress(system, unexplained, refits.alpha[chosen])
    effects += predicted
    beta = fit.beta[:, None] + fit.to_beta @ change
    theta = effects + X @ beta
    level = fit.level(lattice.sampled_rows(effects))
    centred_beta = beta + fit.to_beta @ level
    if fit.cut_off.any():
        # Areas with no sample in reach differ from the regression as much as the sampled ones do.
        centred = lattice.sampled_rows(effects) - lattice.basis @ level
        mean_square = np.sum(centred**2, axis=0) / (len(centred) - fit.level_directions.shape[1])
        ratio = shock_variance[fit.cut_off] / lattice.sampled_rows(shock_variance).mean(axis=0)
        sd = np.sqrt(mean_square * ratio)
        theta[fit.cut_off] = X[fit.cut_off] @ centred_beta + sd * rng.standard_normal(sd.shape)
    return theta, centred_beta if fit.intercept_confounded else beta


def draw(
    fit: SpatialFit, variances: Variances, refits: SpatialRefits, random: Streams
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The draws by area, and the parameters'. Draws with equal parameters share a factor."""
    areas = fit.areas
    lattice = refits.sizes.lattice if refits.sizes else fit.lattice
    draws = len(refits.rho)
    theta = np.empty((len(areas), draws))
    by_area: dict[str, Array] = {"theta": theta}
    if variances.sampler and not refits.naive:
        sampler = variances.sampler(random.scales, draws)
        by_area["sigma2"] = np.empty_like(theta)
        for rows in blocks(len(areas), draws):
            by_area["sigma2"][rows] = sampler(rows)
    beta = np.empty((len(fit.beta), draws))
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
                theta[:, chosen], beta[:, chosen] = _conditional_draws(
                    fit, system, refits, chosen, variance, random.normals
                )
                advance(len(chosen))
    parameters = {"beta": beta.T, "tau": np.sqrt(refits.tau2), "alpha": alpha, "rho": refits.rho}
    if refits.sizes:
        parameters |= {"size_power": refits.sizes.spread[1], "size_slope": refits.sizes.slope}
    return by_area, parameters
