"""The spatial model's bootstrap: refits to simulated maps, and draws of theta given each."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array, Index, blocks
from cbp_bayes.core.cbp.compression import rough_fit
from cbp_bayes.core.cbp.fit import tau2_ceiling
from cbp_bayes.core.spatial.posterior import posterior
from cbp_bayes.core.spatial.sar import Lattice, System, regress
from cbp_bayes.core.spatial.search import SHOCK_ADJUSTED, refit_rho
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.spatial.fit import SpatialFit, search
from cbp_bayes.models.variances import Variances
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams

#: Areas times refits, and the fewest refits. The parameters' share of the uncertainty falls with
#: the number of areas, so on a large map each refit can serve many draws.
REFIT_CELLS, LEAST_REFITS = 200_000, 40


@dataclass(frozen=True)
class Sizes:
    """Each draw's trend with sample size, and how the spread of its shocks depends on size."""

    model: SizeModel
    spread: Array
    slope: Array
    say: Array  # each sampled area's share in the information on tau^2
    lattice: Lattice  # with the stretch at the posterior mean, for the predictions within draws

    @classmethod
    def of(cls, fit: SpatialFit, variances: Variances, draws: int, random: Streams) -> "Sizes":
        model, variance = SizeModel.of(fit.areas, variances), fit.lattice.variance
        spread, _, slope = model.parameters(draws, random.simulation)
        typical = fit.lattice.seen(model.typical)
        say = (typical / (variance + typical)) ** 2
        stretch = model.typical / np.exp(np.log(typical).mean())
        return cls(model, spread, slope, say / say.sum(), replace(fit.lattice, stretch=stretch))

    def stretch(self, at: Index) -> Array:
        """What multiplies tau^2 in each area, for these draws."""
        found = self.model.effects(slice(None), self.spread[:, at], self.slope[at])
        return found / (self.say @ self.lattice.seen(found * self.lattice.firmness[:, None]))


@dataclass(frozen=True)
class Refits:
    """Each draw's parameters."""

    rho: Array
    tau2: Array
    alpha: Array  # as in `System.sums`
    naive: bool = False  # whether beta and the sampling variances are taken as known too
    sizes: Sizes | None = None


def _sized(fit: SpatialFit, variances: Variances, draws: int, random: Streams) -> Refits:
    """Draws from the posterior, with the likelihood's regression, whatever the method.

    A risk estimate's refits can put tau at 0 and ignore precise areas, which would then be drawn
    about a regression that lies far from them.
    """
    sizes = Sizes.of(fit, variances, draws, random)
    lattice, y = (
        sizes.lattice,
        fit.lattice.seen(fit.areas.y - sizes.slope.mean() * sizes.model.trend),
    )
    y = y - lattice.basis @ rough_fit(lattice.basis, lattice.variance, y)
    with progress("Weighing rho and tau", total=1) as advance:
        rho, tau2, weight = posterior(lattice, y, advance)
    node = random.simulation.choice(len(weight), draws, p=weight)
    return Refits(rho[node], tau2[node], np.ones(draws), sizes=sizes)


def refit(
    fit: SpatialFit, variances: Variances, interval: str, draws: int, random: Streams
) -> Refits:
    """Parameters for each draw: the method's fits to simulated maps, or the posterior's."""
    lattice, rho, tau2, size = fit.lattice, fit.rho, fit.tau2, len(fit.areas)
    if interval == "naive":
        return Refits(np.full(draws, rho), np.full(draws, tau2), np.full(draws, fit.alpha), True)
    if interval == "sized":
        return _sized(fit, variances, draws, random)
    basis, variance, observed = lattice.basis, lattice.variance, lattice.seen(fit.areas.y)
    if interval == "adjusted":
        # Rho and tau trade off, so the two fits are compared by their effects' scatter.
        fits = (rho, tau2), search(lattice, observed, SHOCK_ADJUSTED)[:2]
        rho, tau2 = max(fits, key=lambda pair: pair[1] * lattice.scatter(pair[0]))
    count = min(draws, max(LEAST_REFITS, REFIT_CELLS // size))
    normal = random.simulation.standard_normal
    y = lattice.seen(lattice.spread(rho, np.sqrt(tau2) * normal((size, count))))
    y += np.sqrt(variance)[:, None] * normal(y.shape)
    y -= basis @ rough_fit(basis, variance, y)
    residual = observed - basis @ (basis.T @ observed)
    ceiling = tau2_ceiling(residual, basis, variance, "eblup-adjusted")
    with progress("Refitting the spatial model", total=1) as advance:
        found = refit_rho(lattice, y, fit.method, ceiling, advance)[:, np.arange(draws) % count]
    return Refits(found[0], found[1], found[2])


def _prior(
    fit: SpatialFit, system: System, sizes: Sizes | None, at: Index, rng: np.random.Generator
) -> Array:
    """Draws of the effects before y is seen."""
    shocks = np.sqrt(system.tau2) * rng.standard_normal((len(fit.areas), len(at)))
    if sizes is None:
        return fit.lattice.spread(system.rho, shocks)
    effects = fit.lattice.spread(system.rho, shocks * np.sqrt(sizes.stretch(at)))
    return effects + np.outer(sizes.model.trend, sizes.slope[at])


def _cut_off(fit: SpatialFit, effects: Array, stretch: Array, rng: np.random.Generator) -> Array:
    """Effects for areas with no sample in reach, which vary as much as the sampled areas' do."""
    spread = np.sum(effects**2, axis=0) / (len(effects) - fit.levels.columns.shape[1])
    return np.sqrt(spread * stretch) * rng.standard_normal((fit.cut_off.sum(), len(spread)))


def _conditional(
    fit: SpatialFit, system: System, refits: Refits, at: Index, noise: Array, random: Streams
) -> tuple[Array, Array]:
    """Theta and beta for the draws `at`, whose sampling errors have the variances `noise`.

    A draw from the prior, moved by the prediction from what it leaves unexplained, is a draw from
    the conditional distribution. Beta is fitted within that prediction: its error depends so much
    on rho that a refit's own beta, simulated at another, would not suit.
    """
    lattice, rng, sizes = fit.lattice, random.normals, refits.sizes
    effects = _prior(fit, system, sizes, at, rng)
    gap = fit.residual[:, None] - lattice.seen(effects)
    gap -= np.sqrt(noise) * rng.standard_normal(gap.shape)
    if refits.naive:
        change: Array = np.zeros((len(fit.beta), len(at)))
        moved = system.split(gap)[0]
    else:
        change, moved = regress(system, gap, refits.alpha[at])
    effects += moved
    beta, shift = fit.beta[:, None] + fit.to_beta @ change, fit.levels.shift(lattice.seen(effects))
    theta, levelled = effects + fit.areas.X @ beta, beta + fit.to_beta @ shift
    if fit.cut_off.any():
        stretch: Array = np.ones((len(theta), 1)) if sizes is None else sizes.stretch(at)
        stretch = stretch[fit.cut_off] / lattice.seen(stretch).mean(axis=0)
        own = _cut_off(fit, lattice.seen(effects) - lattice.basis @ shift, stretch, rng)
        theta[fit.cut_off] = fit.areas.X[fit.cut_off] @ levelled + own
    return theta, levelled if fit.ran_away else beta


def draw(
    fit: SpatialFit, variances: Variances, refits: Refits, random: Streams
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The draws by area, and the parameters'. Draws with equal parameters share a factor."""
    areas, lattice, draws = fit.areas, (refits.sizes or fit).lattice, len(refits.rho)
    drawn: dict[str, Array] = {"theta": np.empty((len(areas), draws))}
    if variances.sampler and not refits.naive:
        sampler, drawn["sigma2"] = variances.sampler(random.scales, draws), drawn["theta"].copy()
        for rows in blocks(len(areas), draws):
            drawn["sigma2"][rows] = sampler(rows)
    beta, alpha = np.empty((len(fit.beta), draws)), refits.alpha.copy()
    points, member = np.unique([refits.rho, refits.tau2], axis=1, return_inverse=True)
    with progress("Drawing the areas", total=draws) as advance:
        for group, (rho, tau2) in enumerate(points.T):
            system, own = System(lattice, rho, tau2), np.flatnonzero(member.ravel() == group)
            if (alpha[own] % 1).any():  # 0 and 1 need no relabelling
                totals = system.totals() if refits.naive else system.probed_totals()
                alpha[own] = system.true_alpha(alpha[own], totals)
            for part in blocks(len(own), len(areas), least=32):
                at, noise = own[part], lattice.variance[:, None]
                if "sigma2" in drawn:
                    noise = lattice.seen(np.where(areas.exact[:, None], 0, drawn["sigma2"][:, at]))
                drawn["theta"][:, at], beta[:, at] = _conditional(
                    fit, system, refits, at, noise, random
                )
                advance(len(at))
    named = {"beta": beta.T, "tau": np.sqrt(refits.tau2), "alpha": alpha, "rho": refits.rho}
    if refits.sizes:
        named |= {"size_power": refits.sizes.spread[1], "size_slope": refits.sizes.slope}
    return drawn, named
