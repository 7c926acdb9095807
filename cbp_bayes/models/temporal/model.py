"""Rao and Yu's model: an area effect, and an effect that follows an AR(1) over the periods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.spatial.sar import Autoregression
from cbp_bayes.core.temporal.area_effects import joined_variance
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import Parameters, inner
from cbp_bayes.core.temporal.mse import CellMoments
from cbp_bayes.core.temporal.posterior import PanelPosterior, sample_parameters
from cbp_bayes.core.temporal.search import Optimum, PanelProblem, fit_likelihood, fit_risk
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph, neighbour_graph
from cbp_bayes.errors import warn
from cbp_bayes.messages import phrase
from cbp_bayes.models.protocol import Prediction, Regression, Settings
from cbp_bayes.models.temporal.design import PanelDesign, check_panel, warn_of_period_levels
from cbp_bayes.models.temporal.draws import TemporalRefits, draw_cells, reported
from cbp_bayes.models.temporal.noisy_cells import rests_on_few_cells, strays, warn_of_noisy_cells
from cbp_bayes.models.temporal.overlap import warn_of_overlap
from cbp_bayes.models.temporal.variances import at_period_levels, two_way_fit
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record, merged
from cbp_bayes.results.draws import Replicates

#: The most sets of parameters that share the draws, from the posterior and from refits. Each set
#: costs a factorisation, and each refit a whole search.
_POSTERIOR_SETS = 100
REFITS = 50
#: How far known variances may move towards their two-way fit, each with the deviance that the move
#: must gain. A gain of 4 is about the 5% point of a chi-square on one degree of freedom.
_SMOOTHING_PENALTIES = {0.0: 0, 0.5: 4, 0.9: 4}


class Predictor:
    """Every cell's prediction at the parameters that a search found."""

    def __init__(self, design: PanelDesign, fit: Optimum) -> None:
        grid = design.problem.grid
        self.design = design
        self.fit = fit
        self.moments = CellMoments(grid, fit.parameters)
        self._weights = self.moments.regression_weights(fit.bpe_weight)
        #: The core's coefficients, less the rough ones.
        self.coefficients = inner(self._weights, design.problem.y)[:, 0]
        #: The residuals from the regression, as one column.
        self.residual = design.problem.y - grid.regression(self.coefficients[:, None])

    @property
    def mean(self) -> Array:
        fitted = self.moments.grid.regression(self.design.rough + self.coefficients)
        return fitted + self.moments.effects(self.residual)[:, 0]

    @property
    def alpha(self) -> float:
        return self.moments.alpha(self.fit.bpe_weight) if self.fit.bpe_weight else 1.0

    @property
    def sure(self) -> float:
        grid = self.moments.grid
        Br = grid.times_sigma(self.moments.solve(self.residual))
        BX = grid.times_sigma(self.moments.solve(grid.X))
        penalty = np.vdot(self._weights, grid.times_sigma(BX)) - self.moments.shrunk_noise()
        return float(np.vdot(Br, Br) + 2 * penalty + grid.variance.sum())

    def mse(self, second_order: bool) -> Array:
        """With the error in beta and, if `second_order`, that in REML's other parameters."""
        mse = self.moments.conditional_variance + self.moments.regression_variance()
        mse += (self.design.unobserved_level_root**2).sum(axis=1)[:, None]
        if second_order:
            mse += 2 * self.moments.parameter_variance(self.design.problem.has_rho)
        return mse


def _with_progress(problem: PanelProblem, advance: Callable[[float], None]) -> PanelProblem:
    """A search has no set length, so each step takes a share of what is left of the bar."""
    steps = count()
    return replace(problem, advance=lambda: advance(0.995 ** next(steps) * 0.005))


def _misled(cbp: Predictor, reml: Predictor) -> bool:
    """Whether the CBP has followed the errors of a few very noisy cells."""
    design = cbp.design
    return rests_on_few_cells(design) and strays(design, cbp.mean - reml.mean, reml.mse(False))


def _advice_on_levels(design: PanelDesign, added: bool) -> str:
    """How to give each period a level. A term in the formula cannot give a forecast one."""
    name = design.panel.name
    term = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    if not added:
        return f"Add {term} to it, or use the guarded CBP, which gives each period its own level."
    return "" if design.unobserved_level_root.size else f"Adding {term} to the formula does so too."


def _smoothed_for_intervals(
    design: PanelDesign, variances: Variances, parameters: Parameters
) -> Variances:
    """Known errors, evened out over the periods for the intervals if the data clearly prefer it.

    Errors that jump about within an area are mostly estimates from a few respondents.
    """
    variance = variances.steadiest.value
    move = two_way_fit(design.areas, design.panel, variance) - variance

    def penalised_deviance(share: float) -> float:
        problem = design.with_variances(replace(variances, value=variance + share * move)).problem
        return problem.deviance(parameters) + _SMOOTHING_PENALTIES[share]

    share = min(_SMOOTHING_PENALTIES, key=penalised_deviance)
    if share == 0:
        return variances
    note = "For the intervals, each area's standard errors were evened out over the periods."
    note = f"{variances.note} {note}".strip()
    evened = replace(variances.steadiest, value=variance + share * move, sampler=None, note=note)
    return replace(variances, smoothed=evened, note=note)


@dataclass(frozen=True)
class Temporal:
    """Each area borrows from its other periods too, and with neighbours from theirs."""

    areas: AreaData
    method: str
    variances: Variances
    design: PanelDesign
    predictor: Predictor  # the method's
    reml: Predictor  # on the same design
    guarded: bool  # whether cells with no estimate take REML's prediction
    reports_mode: bool  # whether the result has the posterior's parameters for the risk's own
    as_written: PanelDesign  # the formula's own, which `design` is unless levels were added
    graph: Graph | None

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        method = settings.method
        panel = areas.panel
        assert panel is not None
        check_panel(areas, panel)
        variances = at_period_levels(areas, panel, resolve(areas, settings.variances))
        graph = autoregression = None
        if settings.neighbours is not None:
            graph = neighbour_graph(settings.neighbours, panel.codes)
            autoregression = Autoregression(graph.weights)
        design = as_written = PanelDesign.of(areas, panel, variances, autoregression)
        guard = method == "cbp" and settings.guard
        with progress("Fitting", total=1 if method == "eblup-reml" else 2) as advance:
            fit = fit_likelihood(_with_progress(design.problem, advance))
            with_levels = design.with_levels(variances, fit.parameters)
            if with_levels and guard:
                design = with_levels
                fit = fit_likelihood(design.problem)
            predictor = reml = Predictor(design, fit)
            if method != "eblup-reml":
                by_risk = fit_risk(_with_progress(design.problem, advance), method, fit)
                predictor = Predictor(design, by_risk)
        if guard and _misled(predictor, reml):
            warn_of_noisy_cells(design)
            predictor = reml
        automatic = isinstance(settings.variances, str) and settings.variances == "auto"
        if automatic and variances.label == "known" and not (areas.from_counts or variances.skewed):
            variances = _smoothed_for_intervals(design, variances, fit.parameters)
        if with_levels:
            warn_of_period_levels(guard, _advice_on_levels(design, guard))
        warn_of_overlap(design, reml.residual[:, 0])
        reports_mode = settings.guard and method != "eblup-reml"
        fits = design, predictor, reml
        return cls(areas, method, variances, *fits, guard, reports_mode, as_written, graph)

    def by_likelihood(self) -> Self:
        """REML's fit with the same period levels, for the guard to fall back on."""
        return replace(
            self, method="eblup-reml", predictor=self.reml, guarded=False, reports_mode=False
        )

    @cached_property
    def _sized_design(self) -> PanelDesign:
        """The design of the `sized` draws, whose shocks take the place of any added levels."""
        design = self.as_written
        if self.graph is not None:
            design = design.with_small_components_as_islands(self.graph)
        smoothed = self.variances.smoothed
        return design if smoothed is None else design.with_variances(smoothed)

    def _posterior(self, advance: Callable[[float], None]) -> PanelPosterior:
        shared = self._sized_design.shared_effects()
        return PanelPosterior(replace(shared, problem=_with_progress(shared.problem, advance)))

    @cached_property
    def _mode(self) -> Optimum:
        with progress("Finding the likeliest parameters", total=1) as advance:
            return self._posterior(advance).mode(self.reml.fit)

    def _reported_parameters(self) -> dict[str, float]:
        """The risk estimate is so flat in its parameters that its own say little of the effects."""
        grid = self.design.problem.grid
        parameters = self.predictor.fit.parameters
        if self.reports_mode and self.design.problem.has_rho:
            grid = self._sized_design.problem.grid
            parameters = self._mode.parameters
        elif self.reports_mode:
            parameters = self.reml.fit.parameters
        lasting = parameters.area_variance * joined_variance(grid, parameters.rho_space)
        tau = np.sqrt(lasting + parameters.ar1_variance)
        return reported(parameters, self.graph is not None) | {"tau": tau}

    def _by_row(self, quantity: Callable[[Predictor], Array]) -> Array:
        """A quantity for each row, from the predictor that the row takes."""
        values = self.design.by_row(quantity(self.predictor))
        if not self.guarded or self.areas.sampled.all():
            return values
        # The risk estimate sums over the cells with an estimate, and says nothing of the others.
        return np.where(self.areas.sampled, values, self.design.by_row(quantity(self.reml)))

    @cached_property
    def prediction(self) -> Prediction:
        design = self.design
        predictor = self.predictor
        graph = self.graph
        analytic = self.method == "eblup-reml" and graph is None
        all_beta = design.to_beta @ (design.rough + predictor.coefficients)
        beta, level_beta = np.split(all_beta, [len(self.areas.coef)])
        # The risk hardly depends on the total variance, so residuals are scaled by REML's.
        y_variance = design.by_row(self.reml.moments.effect_variance + design.problem.grid.variance)
        record = Record(period_levels=None if design is self.as_written else "added")
        notes = {}
        if graph is not None:
            record = merged(record, graph.record)
            area = design.panel.area_index
            rows = np.flatnonzero(np.isin(area, [*graph.notes])).tolist()
            notes = {row: graph.notes[area[row]] for row in rows}
        return Prediction(
            mean=self._by_row(lambda fit: fit.mean),
            shrinkage=design.by_row(predictor.moments.shrinkage),
            variance=lambda: self._by_row(lambda fit: fit.moments.conditional_variance),
            mse=lambda: self._by_row(lambda fit: fit.mse(analytic)),
            has_rmse=analytic,
            regression=Regression(
                beta,
                np.sqrt(y_variance[self.areas.sampled]),
                offset=(design.levels @ level_beta)[design.panel.period_index],
            ),
            scalars={
                "alpha": predictor.alpha,
                **self._reported_parameters(),
                "sure": predictor.sure,
            },
            record=record,
            notes=notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> TemporalRefits:
        if interval == "sized":
            return self._from_posterior(draws, random.simulation)
        fit = self.predictor.fit
        if interval == "naive":
            if fit.parameters.total_variance == 0 < self.prediction.scalars["tau"]:
                message = "the fit's own tau is 0, so the naive intervals have no width. "
                warn(message + phrase("Leave {interval=} out."), "coverage")
            beta = self.predictor.coefficients
            return TemporalRefits(self.design, draws, [fit.parameters], [fit.bpe_weight], beta=beta)
        if interval == "adjusted":
            fit = fit_likelihood(self.design.problem, self.reml.fit, adjusted=True)
        return self._bootstrap(fit, draws, random.simulation)

    def _from_posterior(self, draws: int, rng: np.random.Generator) -> TemporalRefits:
        mode = self._mode
        with progress("Weighing the parameters", total=1) as advance:
            sets = sample_parameters(
                self._posterior(advance), mode, min(draws, _POSTERIOR_SETS), rng
            )
        return TemporalRefits(
            self._sized_design,
            draws,
            sets,
            bpe_weights=[0.0] * len(sets),
            sampler=self.variances.steadiest.sampler,
            slope=self.variances.steadiest.slope,
            shared=self._sized_design.shared_effects(),
        )

    def _bootstrap(self, truth: Optimum, draws: int, rng: np.random.Generator) -> TemporalRefits:
        """The method's fits to panels that are simulated from `truth`."""
        grid = self.design.problem.grid
        covariance = Covariance(grid, truth.parameters)
        refits = min(draws, REFITS)
        fits = []
        with progress("Refitting", total=refits) as advance:
            for _ in range(refits):
                y = covariance.simulate(rng, 1) + grid.simulate_errors(rng, 1, grid.sd)
                y *= grid.sampled[:, None]
                problem = PanelProblem(grid, y, original=self.design.problem)
                if self.predictor is self.reml:
                    fits.append(fit_likelihood(problem, truth))
                else:
                    fits.append(fit_risk(problem, self.method, truth, thorough=False))
                advance(1)
        sets = [fit.parameters for fit in fits]
        weights = [fit.bpe_weight for fit in fits]
        return TemporalRefits(self.design, draws, sets, weights, self.variances.sampler)

    def draw(self, refits: TemporalRefits, random: Streams) -> Replicates:
        return draw_cells(refits, self.prediction.mean, random)
