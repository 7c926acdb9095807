"""Check a model's options, and gather all that defines it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_bayes.bayes.count_likelihoods import Family
from cbp_bayes.bayes.effects import Effects, SizeTerms, Spread
from cbp_bayes.bayes.prior_scales import (
    Scales,
    link_scales,
    normal_scales,
    over_time,
    with_precise_areas,
)
from cbp_bayes.bayes.series import Series
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.measurement_error.calibration import calibrate
from cbp_bayes.core.spatial.icar import Icar
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.core.temporal.search import fit_likelihood
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph, neighbour_graph
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.errors import InputError, check_choice, warn
from cbp_bayes.messages import arg, phrase
from cbp_bayes.models.estimates import all_rows
from cbp_bayes.models.fay_herriot.size_model import size_is_predictor
from cbp_bayes.models.protocol import spec_of
from cbp_bayes.models.temporal.design import PanelDesign, check_panel, warn_of_period_levels
from cbp_bayes.models.temporal.model import Predictor
from cbp_bayes.models.temporal.overlap import warn_of_overlap
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.models.variances.base import with_stand_ins
from cbp_bayes.models.variances.smoothing import variance_prior
from cbp_bayes.models.variances.without_sizes import sample_sizes, warn_if_skewed
from cbp_bayes.options.panels import without
from cbp_bayes.record import ModelSpec

#: The joint model warns if the rank correlation of the errors with the residuals is this many
#: standard errors from 0, which chance gives about once in a hundred times.
_LINK_Z = 2.5


@dataclass(frozen=True)
class Choices:
    """The options that `sample` and `pymc_model` share."""

    variances: Any = "auto"
    likelihood: str = "normal"
    neighbours: Any = None
    effects: str = "normal"
    sized: bool | None = None
    spread: str | None = None
    priors: Any = None

    def spec(self, areas: AreaData) -> ModelSpec:
        """The model that they ask for. Whether it has sizes by default is settled in `set_up`."""
        return replace(
            spec_of(areas, self.neighbours),
            noisy_covariates=areas.covariate_se is not None and bool(areas.covariate_se.any()),
            heavy_tails=self.effects == "student-t",
            likelihood=self.likelihood,
            spread=self.spread or "",
            size_spread=bool(self.sized),
        )


@dataclass(frozen=True)
class VarianceData:
    """What the joint model of the variances sees, for the sampled areas that are not exact."""

    size: Array
    df: Array  # 0 where the area has no variance of its own
    estimate: Array
    scale: float  # a typical variance of one respondent


@dataclass(frozen=True)
class Setup:
    """All that defines a model."""

    areas: AreaData  # on the model's scale; for counts, y is the working data
    variances: Variances
    effects: Effects
    scales: Scales
    spec: ModelSpec
    priors: dict[str, Any]
    variance_data: VarianceData | None
    family: Family | None
    graph: Graph | None
    icar: Icar | None
    series: Series | None
    levelled: PanelDesign | None  # if each period was given a level

    @property
    def area_of(self) -> Any:
        """An index that gives each row its area's value."""
        return self.series.panel.area_index if self.series else slice(None)

    @property
    def parameters(self) -> list[str]:
        """The names that `priors=` takes."""
        used = {
            ("beta", "tau"): True,
            ("nu",): self.spec.heavy_tails,
            ("gamma",): self.effects.spread,
            ("size_power", "size_slope"): self.effects.sizes,
            ("variance_shape", "variance_scale"): self.variance_data,
            ("spatial_share",): self.icar,
            ("lasting_share", "rho_time"): self.series,
        }
        return [name for names, is_used in used.items() if is_used for name in names]


def _check(areas: AreaData, choices: Choices) -> None:
    check_choice("variances", choices.variances, ("auto", "known", "pool", "shrink"))
    if choices.likelihood != "normal" and choices.variances not in ("auto", "known"):
        raise InputError(
            phrase(
                "{cb.sample} cannot combine {likelihood} with {variances}. Leave one out.",
                likelihood=arg("likelihood", choices.likelihood),
                variances=arg("variances", choices.variances),
            )
        )
    if areas.panel:
        check_panel(areas, areas.panel)
    if not isinstance(choices.priors, Mapping | None):
        raise InputError("priors must be a dict, as in {'tau': pm.HalfNormal.dist(1)}.")


def _variance_data(areas: AreaData) -> VarianceData:
    areas = with_stand_ins(areas)
    prior, size, df = variance_prior(areas)
    noisy = areas.sampled & ~areas.exact
    estimate = np.where(df > 0, areas.variance, 0)[noisy]
    return VarianceData(size[noisy], df[noisy], estimate, prior.scale)


def _warn_if_linked(areas: AreaData, data: VarianceData) -> None:
    """The joint model takes an estimate and its error to be independent."""
    link = resolve(areas, "auto").scalars.get("variance_link", 0.0)
    if abs(link) * np.sqrt(np.count_nonzero(data.df) - 1) >= _LINK_Z:
        message = phrase(
            "the estimates and their standard errors move together (rank correlation {link:.2f}), "
            'as with a skewed outcome. {variances="shrink"} then trusts the wrong areas, and its '
            "intervals can cover far too little. Leave {variances=} out.",
            link=link,
        )
        warn(message, "coverage")


def _errors(areas: AreaData, choices: Choices) -> Family | Variances:
    """The counts, or the variances of normal errors, smoothed where the bootstrap's would be."""
    if choices.likelihood != "normal":
        return Family.of(areas, choices.likelihood)
    return resolve(areas, choices.variances).steadiest


def _normal_form(areas: AreaData, errors: Family | Variances) -> tuple[AreaData, Variances, Scales]:
    """Normal data with their variances and scales. For counts they are working data."""
    if isinstance(errors, Variances):
        return areas, errors, normal_scales(areas, errors.value)
    y, variance, tau2 = errors.working(areas.X[areas.sampled])
    areas = replace(
        areas,
        y=all_rows(areas, y),
        variance=all_rows(areas, variance),
        effective_n=all_rows(areas, errors.size),
        transform=errors.link,
        extras=without(areas.extras, "adjusted", "linked_y"),
        linked=False,
    )
    return areas, Variances("known", areas.variance), link_scales(areas, tau2)


def _pilot(
    areas: AreaData, panel: Panel, variances: Variances, own_beta: bool
) -> tuple[PanelDesign, Parameters]:
    """A panel's REML fit, which guides the sampler and shows what the model would miss.

    As in the bootstrap, periods get their own levels if the areas clearly move together. With
    `own_beta` they cannot, as the user's prior fixes the number of coefficients.
    """
    design = PanelDesign.of(areas, panel, variances)
    fit = fit_likelihood(design.problem)
    if levelled := design.with_levels(variances, fit.parameters):
        if own_beta:
            warn_of_period_levels(False, f"Add a term for each {panel.name}.", "coverage")
        else:
            warn_of_period_levels(True)
            design = levelled
            fit = fit_likelihood(design.problem)
    warn_of_overlap(design, Predictor(design, fit).residual[:, 0])
    return design, fit.parameters


def _is_sized(areas: AreaData, choices: Choices, variances: Variances) -> bool:
    """Whether the effects depend on sample size: as the user says, or else by default."""
    if choices.sized is not None:
        return bool(choices.sized)
    if choices.spread is not None:
        return False
    if areas.selection is not None:
        return True  # Selection leaves tau too small, which this model's prior allows for.
    has_sizes = sample_sizes(areas) is not None or areas.infers_n or variances.evened
    return choices.variances in ("auto", "pool") and has_sizes


def set_up(given: AreaData, choices: Choices) -> Setup:
    """Check the options of `pymc_model` and `sample`, and make the rough fits."""
    _check(given, choices)
    spec = choices.spec(given)
    areas = given
    calibration = None
    if given.covariate_se is not None and spec.noisy_covariates:
        calibration = calibrate(given.X, given.covariate_se)
        areas = replace(given, X=calibration.X)
    errors = _errors(given, choices)
    family = errors if isinstance(errors, Family) else None
    areas, variances, scales = _normal_form(areas, errors)
    variance_data = None
    if variances.label == "shrink":
        variance_data = _variance_data(areas)
        _warn_if_linked(given, variance_data)
    warn_if_skewed(variances)

    panel = areas.panel
    series = levelled = graph = None
    if choices.neighbours is not None:
        graph = neighbour_graph(choices.neighbours, panel.codes if panel else areas.area)
    priors = dict(choices.priors or {})
    if panel:
        series = Series(panel, areas.sampled)
        design, pilot = _pilot(areas, panel, variances, "beta" in priors)
        if added := design.levels.shape[1]:
            levelled = design
            X = np.hstack([areas.X, design.levels[panel.period_index]])
            coef = (*areas.coef, *(f"period contrast {number + 1}" for number in range(added)))
            areas, variances, scales = _normal_form(replace(areas, X=X, coef=coef), errors)
        scales = over_time(scales, areas, variances.value, series, pilot)
    elif not (graph or family):
        scales = with_precise_areas(scales, areas, variances.value)

    spread = sizes = None
    if choices.spread is not None:
        # A count's working variance follows its own rate, so its size alone stands for its se.
        variance = 1 / np.asarray(areas.effective_n) if family else variances.value
        spread = Spread.of(areas, variance, choices.spread)
    if _is_sized(given, choices, variances):
        sizes = SizeTerms.of(areas, variances)
        spec = replace(spec, size_spread=True, size_trend=size_is_predictor(areas, variances))
    setup = Setup(
        areas=areas,
        variances=variances,
        effects=Effects(areas.X, spread, sizes, calibration),
        scales=scales,
        spec=spec,
        priors=priors,
        variance_data=variance_data,
        family=family,
        graph=graph,
        icar=Icar.of(graph.links, graph.component) if graph else None,
        series=series,
        levelled=levelled,
    )
    for name in priors:
        check_choice("a key of priors", name, setup.parameters)
    return setup
