"""Check a model's options, and gather all that defines it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_bayes.bayes.count_likelihoods import Family
from cbp_bayes.bayes.effects import Effects, Sizes, Spread
from cbp_bayes.bayes.pilot import Pilot
from cbp_bayes.bayes.prior_scales import Scales, link_scales, normal_scales, over_time, with_pins
from cbp_bayes.bayes.series import Series
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.measurement_error.calibration import calibrate
from cbp_bayes.core.spatial.icar import Icar
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph, neighbour_graph
from cbp_bayes.errors import InputError, check_choice, warn
from cbp_bayes.messages import arg, phrase
from cbp_bayes.models.fay_herriot.size_model import size_is_predictor
from cbp_bayes.models.protocol import spec_of
from cbp_bayes.models.temporal.design import check_panel
from cbp_bayes.models.variances import Variances, resolve, variance_prior, warn_if_detached
from cbp_bayes.record import ModelSpec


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
        spec = spec_of(areas, self.neighbours)
        return replace(
            spec,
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
    pilot: Pilot | None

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
    prior, size, df = variance_prior(areas)
    noisy = areas.sampled & ~areas.exact
    estimate = np.where(df > 0, areas.variance, 0)[noisy]
    return VarianceData(size[noisy], df[noisy], estimate, prior.scale)


def _warn_if_linked(areas: AreaData, data: VarianceData) -> None:
    """The joint model takes an estimate and its error to be independent."""
    link = resolve(areas, "auto").scalars.get("variance_link", 0.0)
    if abs(link) * np.sqrt(np.count_nonzero(data.df) - 1) < 2.5:
        return
    message = (
        f"the estimates and their standard errors move together (rank correlation {link:.2f}), as "
        'with a skewed outcome. variances="shrink" then trusts the wrong areas, and its intervals '
        "can cover far too little. Leave variances= out."
    )
    warn(message, "coverage")


def _normal_form(
    areas: AreaData, family: Family | None, variances: Variances | None
) -> tuple[AreaData, Variances, Scales]:
    """Normal data with their variances and scales. For counts they are working data."""
    if family is None:
        assert variances is not None
        return areas, variances, normal_scales(areas, variances.value)
    y, variance, size = np.full((3, len(areas)), np.nan)
    y[areas.sampled], variance[areas.sampled], tau2 = family.working(areas.X[areas.sampled])
    size[areas.sampled] = family.size
    extras = {name: values for name, values in areas.extras.items() if name != "adjusted"}
    areas = replace(
        areas, y=y, variance=variance, effective_n=size, transform=family.link, extras=extras
    )
    return areas, Variances("known", variance), link_scales(areas, tau2)


def _resolved(areas: AreaData, choice: str) -> Variances:
    found = resolve(areas, choice)
    return found if found.detached is None else replace(found, value=found.detached)


def _is_sized(areas: AreaData, choices: Choices, variances: Variances) -> bool:
    if choices.sized is not None:
        return bool(choices.sized)
    if areas.selection is not None and choices.spread is None:
        return True  # selection leaves tau too small, which this model's prior allows for
    sizes = (areas.n, areas.effective_n, areas.counts, variances.detached)
    is_default = choices.variances in ("auto", "pool") and choices.spread is None
    return is_default and any(values is not None for values in sizes)


def set_up(areas: AreaData, choices: Choices) -> Setup:
    """Check the options of `pymc_model` and `sample`."""
    _check(areas, choices)
    se, panel, given = areas.covariate_se, areas.panel, areas
    calibration = calibrate(areas.X, se) if se is not None and se.any() else None
    areas = replace(areas, X=calibration.X) if calibration else areas
    family = None if choices.likelihood == "normal" else Family.of(areas, choices.likelihood)
    resolved = None if family else _resolved(given, choices.variances)
    areas, variances, scales = _normal_form(areas, family, resolved)
    data = _variance_data(areas) if variances.label == "shrink" else None
    if data:
        _warn_if_linked(given, data)
    else:
        warn_if_detached(variances)

    series, pilot, graph = None, None, None
    if choices.neighbours is not None:
        graph = neighbour_graph(choices.neighbours, areas.area if panel is None else panel.codes)
    if panel:
        series = Series(panel, areas.sampled)
        pilot = Pilot.of(areas, panel, variances, "beta" in (choices.priors or ()))
        if pilot.added:
            areas, variances, scales = _normal_form(pilot.with_levels(areas), family, resolved)
        scales = over_time(scales, areas, variances.value, series, pilot.parameters)
    elif not (graph or family):
        scales = with_pins(scales, areas, variances.value)
    spread = None
    if choices.spread is not None:
        # A count's working variance follows its own rate, so its size alone stands for its se.
        shown = replace(variances, value=1 / np.asarray(areas.effective_n)) if family else variances
        spread = Spread.of(areas, shown, choices.spread)
    sizes = Sizes.of(areas, variances) if _is_sized(given, choices, variances) else None
    trend = sizes is not None and size_is_predictor(areas, variances)
    setup = Setup(
        areas=areas,
        variances=variances,
        effects=Effects(areas.X, spread, sizes, calibration),
        scales=scales,
        spec=replace(choices.spec(given), size_spread=sizes is not None, size_trend=trend),
        priors=dict(choices.priors or {}),
        variance_data=data,
        family=family,
        graph=graph,
        icar=Icar.of(graph.links, graph.component) if graph else None,
        series=series,
        pilot=pilot,
    )
    for name in setup.priors:
        check_choice("a key of priors", name, setup.parameters)
    return setup
