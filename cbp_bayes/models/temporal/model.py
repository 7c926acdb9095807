"""Rao and Yu's model: a lasting area effect, and one that moves as an AR(1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.temporal import posterior
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import Parameters, inner
from cbp_bayes.core.temporal.mse import Errors
from cbp_bayes.core.temporal.search import Fit, Problem, fit_likelihood, fit_risk
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph, neighbour_graph
from cbp_bayes.errors import warn
from cbp_bayes.models import description
from cbp_bayes.models.description import Description
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.temporal.design import Design, check_panel
from cbp_bayes.models.temporal.draws import Refits, draw_cells, named
from cbp_bayes.models.temporal.overlap import warn_of_overlap
from cbp_bayes.models.temporal.variances import by_period, steadied
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.record.fields import merged
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class Predictor:
    design: Design
    fit: Fit

    @cached_property
    def errors(self) -> Errors:
        return Errors(Covariance(self.design.problem.grid, self.fit.parameters))

    @cached_property
    def _weights(self) -> Array:
        return self.errors.at.regression_weights(self.fit.bpe)

    @cached_property
    def coefficients(self) -> Array:
        """The core's, less the rough ones."""
        return inner(self._weights, self.design.problem.y)[:, 0]

    @property
    def beta(self) -> Array:
        return self.design.to_beta @ (self.design.rough + self.coefficients)

    @cached_property
    def residual(self) -> Array:
        """As one column."""
        problem = self.design.problem
        return problem.y - problem.grid.regression(self.coefficients[:, None])

    @property
    def mean(self) -> Array:
        fitted = self.design.problem.grid.regression(self.design.rough + self.coefficients)
        return fitted + self.errors.at.effects(self.residual)[:, 0]

    @property
    def alpha(self) -> float:
        return self.errors.alpha(self.fit.bpe) if self.fit.bpe else 1.0

    @property
    def sure(self) -> float:
        at, grid = self.errors.at, self.design.problem.grid
        left, BX = (grid.times_noise(at.solve(Z)) for Z in (self.residual, grid.X))
        fitting = np.vdot(self._weights, grid.times_noise(BX))
        return float(np.vdot(left, left) + 2 * (fitting - at.shrunk_noise()) + grid.noise.sum())

    def mse(self, second_order: bool) -> Array:
        """With the error in beta and, if `second_order`, that in REML's other parameters."""
        found = self.errors.conditional_variance + self.errors.regression_variance()
        found += (self.design.unforeseen**2).sum(axis=1)[:, None]
        if second_order:
            found += 2 * self.errors.parameter_variance(self.design.problem.has_rho)
        return found


#: The most sets of parameters that share the draws: from the posterior, and from refits.
SETS, REFITS = 100, 50


def _watched(problem: Problem, advance: Callable[[float], None]) -> Problem:
    """A search has no set length, so each step takes a share of what is left of the bar."""
    steps = count()
    return replace(problem, advance=lambda: advance(0.995 ** next(steps) * 0.005))


def _warn_of_levels(design: Design, added: bool) -> None:
    name = design.panel.name
    term = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    if added:
        result = "each period was given its own level."
        result += "" if design.unforeseen.size else f" Adding {term} to the formula does so too."
    else:
        result = (
            f"the estimates are smoothed too flat. Add {term} to it, or use the guarded CBP, "
            "which gives each period its own level."
        )
    opening = "the areas rise and fall together in a way that the formula does not allow for, so"
    warn(f"{opening} {result}", "model")


def _evened(design: Design, variances: Variances, at: Parameters) -> Variances:
    """Known errors, evened out over the periods for the intervals if the data clearly prefer it.

    Errors that jump about within an area are mostly estimates from a few respondents.
    """
    own = variances.value if variances.detached is None else variances.detached
    steady = steadied(design.areas, design.panel, own)
    values = [own + share * (steady - own) for share in (0, 0.5, 0.9)]
    designs = (design.with_variances(replace(variances, value=value)) for value in values)
    best = int(np.argmin(np.add([d.problem.deviance(at) for d in designs], [0, 4, 4])))
    note = "For the intervals, each area's standard errors were evened out over the periods."
    note = f"{variances.note} {note}".strip()
    return replace(variances, detached=values[best], note=note) if best else variances


@dataclass(frozen=True)
class Temporal:
    """Each area borrows from its other periods too, and with neighbours from theirs."""

    areas: AreaData
    method: str
    variances: Variances
    design: Design
    found: Predictor
    likelihood: Predictor  # REML's, on the same design
    borrowed: Mask  # the rows that take REML's prediction
    levelled: Design | None  # with a level for each period, if the formula lacks one it needs
    graph: Graph | None

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        panel, method = areas.panel, settings.method
        assert panel is not None
        check_panel(areas, panel)
        variances, given = (
            by_period(areas, panel, resolve(areas, settings.variances)),
            settings.neighbours,
        )
        graph = None if given is None else neighbour_graph(given, panel.codes)
        design = Design.of(areas, panel, variances, None if graph is None else graph.weights)
        guard = method == "cbp" and settings.guard
        with progress("Fitting", total=1 + (method != "eblup-reml")) as advance:
            fit = fit_likelihood(_watched(design.problem, advance))
            levelled = design.with_levels(variances, fit.parameters)
            if levelled and guard:
                design, fit = levelled, fit_likelihood(levelled.problem)
            found = reml = Predictor(design, fit)
            if method != "eblup-reml":
                found = Predictor(design, fit_risk(_watched(design.problem, advance), method, fit))
        automatic = isinstance(settings.variances, str) and settings.variances == "auto"
        if automatic and variances.label == "known" and not (areas.from_counts or variances.skewed):
            variances = _evened(design, variances, fit.parameters)
        if levelled:
            _warn_of_levels(design, guard)
        warn_of_overlap(design, reml.residual[:, 0])
        # The risk estimate sums over the cells with an estimate, and says nothing of the others.
        borrowed = guard & ~areas.sampled
        return cls(areas, method, variances, design, found, reml, borrowed, levelled, graph)

    def by_likelihood(self) -> Self:
        """REML's fit with the same period levels, for the guard to fall back on."""
        borrowed = np.zeros_like(self.borrowed)
        return replace(self, method="eblup-reml", found=self.likelihood, borrowed=borrowed)

    @cached_property
    def prediction(self) -> Prediction:
        areas, design, graph, main = self.areas, self.design, self.graph, self.found
        analytic = self.method == "eblup-reml" and graph is None

        def either(part: Callable[[Predictor], Array]) -> Array:
            own = design.rows(part(main))
            if not self.borrowed.any():
                return own
            return np.where(self.borrowed, design.rows(part(self.likelihood)), own)

        # The risk hardly depends on the total variance, so residuals are scaled by REML's.
        effect, width = self.likelihood.errors.effect_variance, len(areas.coef)
        scalars = {"alpha": main.alpha, **named(main.fit.parameters, graph is not None)}
        scalars |= {"tau": np.sqrt(np.median(main.errors.effect_variance)), "sure": main.sure}
        record = Record(period_levels="added" if design is self.levelled else None)
        notes = {}
        if graph is not None:
            index = design.panel.area_index
            record = merged(record, graph.record)
            rows = np.flatnonzero(np.isin(index, [*graph.notes])).tolist()
            notes = {row: graph.notes[index[row]] for row in rows}
        return Prediction(
            mean=either(lambda fit: fit.mean),
            shrinkage=design.rows(main.errors.shrinkage),
            variance=lambda: either(lambda fit: fit.errors.conditional_variance),
            mse=lambda: either(lambda fit: fit.mse(analytic)),
            has_rmse=analytic,
            regression=Regression(
                main.beta[:width],
                np.sqrt(design.rows(effect + design.problem.grid.noise)[areas.sampled]),
                offset=(design.levels @ main.beta[width:])[design.panel.period_index],
            ),
            scalars=scalars,
            record=record,
            notes=notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> Refits:
        if interval == "naive":
            fit, beta = self.found.fit, self.found.coefficients
            return Refits(self.design, draws, [fit.parameters], [fit.bpe], beta=beta)
        if interval == "sized":
            return self._posterior(draws, random)
        return self.simulated(interval == "adjusted", draws, min(draws, REFITS), random)

    def _posterior(self, draws: int, random: Streams) -> Refits:
        design, variances = self.levelled or self.design, self.variances
        if variances.detached is not None:
            design = design.with_variances(replace(variances, value=variances.detached))
        with progress("Weighing the parameters", total=1) as advance:
            problem = _watched(design.problem, advance)
            found = posterior.sample(
                problem, self.likelihood.fit, min(draws, SETS), random.simulation
            )
        return Refits(
            design, draws, found, [0.0] * len(found), variances.sampler, slope=variances.slope
        )

    def simulated(self, adjusted: bool, draws: int, refits: int, random: Streams) -> Refits:
        """The parametric bootstrap, from the adjusted likelihood's parameters or the fit's own."""
        problem, rng, fits = self.design.problem, random.simulation, []
        truth = fit_likelihood(problem, self.likelihood.fit, True) if adjusted else self.found.fit
        at = Covariance(problem.grid, truth.parameters)
        with progress("Refitting", total=refits) as advance:
            for _ in range(refits):
                y = (at.simulate(rng, 1) + problem.grid.errors(rng, 1)) * problem.grid.seen[:, None]
                again = problem.on(y)
                if self.method == "eblup-reml":
                    fits.append(fit_likelihood(again, truth))
                else:
                    fits.append(fit_risk(again, self.method, truth, thorough=False))
                advance(1)
        parameters, bpe = [fit.parameters for fit in fits], [fit.bpe for fit in fits]
        return Refits(self.design, draws, parameters, bpe, self.variances.sampler)

    def draw(self, refits: Refits, random: Streams) -> Replicates:
        return draw_cells(refits, self.prediction.mean, random)


def describe(record: Record) -> Description:
    text = description.shrinkage_model(record, "Rao–Yu model", "fay")
    if record.spec.spatial:
        text += description.neighbours("sar")
    return text + description.periods(record)
