"""The table of models: which verb can fit which specification. Every refusal follows from it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cbp_bayes.bayes import fit as bayes
from cbp_bayes.core.cbp.criteria import CRITERIA
from cbp_bayes.core.cbp.fit import METHODS as PAPER_METHODS
from cbp_bayes.core.spatial.sar import METHODS as SPATIAL_METHODS
from cbp_bayes.core.temporal.search import METHODS as TEMPORAL_METHODS
from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.messages import Message, arg, joined, listing, phrase, verb
from cbp_bayes.models import direct, nested_error
from cbp_bayes.models.description import Description, area_model
from cbp_bayes.models.estimates import AreaFit
from cbp_bayes.models.fay_herriot.model import Independent
from cbp_bayes.models.fay_herriot.noisy_covariates import Noisy, YbarraLohr
from cbp_bayes.models.fay_herriot.size_cbp import METHOD as SIZE_CBP
from cbp_bayes.models.fay_herriot.size_cbp import SizeCBP
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.guard import guarded
from cbp_bayes.models.protocol import AreaModel, Fit, Settings
from cbp_bayes.models.spatial import Spatial
from cbp_bayes.models.temporal.model import Temporal
from cbp_bayes.models.variances.without_sizes import sample_sizes
from cbp_bayes.record import ModelSpec, Record


@dataclass(frozen=True, kw_only=True)
class Model:
    """A row of the table. Features are the fields of `ModelSpec`."""

    name: str  # results record it, so it must not change
    fit: Callable[..., Fit]  # for `fit`, `bootstrap` and `integrate`, of the areas and `Settings`
    describe: Callable[[Record], Description]  # its sentences for the method note
    verbs: tuple[str, ...] = ("fit", "bootstrap")
    methods: tuple[str, ...]
    intervals: tuple[str, ...]  # the default first
    needs: tuple[str, ...] = ()  # features that call for this model
    allows: tuple[str, ...] = ()  # further features that it can have
    clashes: tuple[tuple[str, str], ...] = ()  # pairs of features that it cannot have together
    arrays: int = 0  # of draws by area that it holds at once

    def takes(self, features: set[str]) -> bool:
        return {*self.needs} <= features <= {*self.needs, *self.allows}


def area_level(
    fit: Callable[[AreaData, Settings], AreaModel],
    by_likelihood: Callable[[Any], AreaModel] | None = None,
) -> Callable[[AreaData, Settings], Fit]:
    """The `fit` of a row for an `AreaModel`, under the guard unless that is turned off.

    The guard falls back on REML, fitted afresh unless `by_likelihood` gets it from the CBP's fit.
    """

    def guarded_fit(areas: AreaData, settings: Settings) -> Fit:
        model = fit(areas, settings)
        if not settings.guard:
            return AreaFit(areas, model)
        if by_likelihood is None:
            reml = partial(fit, areas, replace(settings, method="eblup-reml"))
        else:
            reml = partial(by_likelihood, model)
        return AreaFit(areas, guarded(model, reml))

    return guarded_fit


#: Stands for the method of a verb that has no such option.
_ANY = object()
_REFITTED = ("sized", "adjusted", "laird-louis", "naive")
MODELS = [
    Model(
        name="Fay–Herriot",
        fit=area_level(Independent.fit),
        describe=area_model,
        verbs=("fit", "bootstrap", "sure", "oracle", "population_mean"),
        methods=PAPER_METHODS,
        intervals=(*_REFITTED, "fab"),
    ),
    Model(
        name="CBP under the size model",
        fit=area_level(SizeCBP.fit),
        describe=area_model,
        methods=(SIZE_CBP,),
        intervals=(*_REFITTED, "fab"),
        allows=("noisy_covariates", "size_spread", "size_trend"),
    ),
    Model(
        name="Direct",
        fit=area_level(direct.DirectModel.fit),
        describe=direct.describe,
        methods=("direct",),
        intervals=("direct",),
        allows=("temporal", "noisy_covariates"),
    ),
    Model(
        name="Spatial Fay–Herriot",
        fit=area_level(Spatial.fit),
        describe=area_model,
        methods=SPATIAL_METHODS,
        intervals=_REFITTED,
        needs=("spatial",),
        arrays=2,
    ),
    Model(
        name="Rao–Yu",
        fit=area_level(Temporal.fit, Temporal.by_likelihood),
        describe=area_model,
        methods=TEMPORAL_METHODS,
        intervals=_REFITTED,
        needs=("temporal",),
        allows=("spatial",),
        arrays=1,
    ),
    Model(
        name="Calibrated covariates",
        fit=area_level(Noisy.fit),
        describe=area_model,
        verbs=("fit", "bootstrap", "sure"),
        methods=tuple(name for name in CRITERIA if name != "eblup-fh"),
        intervals=(*_REFITTED, "fab"),
        needs=("noisy_covariates",),
    ),
    Model(
        name="Ybarra–Lohr",
        fit=area_level(YbarraLohr.fit),
        describe=area_model,
        methods=("eblup-fh",),
        intervals=(*_REFITTED, "fab"),
        needs=("noisy_covariates",),
    ),
    Model(
        name="Size model",
        fit=area_level(SizeModel.fit),
        describe=area_model,
        verbs=("integrate",),
        methods=("hierarchical",),
        intervals=("posterior",),
        allows=("noisy_covariates", "size_spread", "size_trend"),
    ),
    Model(
        name="PyMC",
        fit=bayes.PymcFit.from_trace,
        describe=bayes.describe,
        verbs=("sample",),
        methods=("hierarchical",),
        intervals=("posterior",),
        allows=(
            *("spatial", "temporal", "noisy_covariates", "heavy_tails"),
            *("likelihood", "spread", "size_spread", "size_trend"),
        ),
        clashes=(
            ("temporal", "heavy_tails"),
            ("temporal", "spread"),
            ("temporal", "noisy_covariates"),
            ("correlated_errors", "likelihood"),
            ("spread", "size_spread"),
        ),
    ),
    Model(
        name="Nested error",
        fit=nested_error.fit_nested_error,
        describe=nested_error.describe,
        verbs=("fit_nested",),
        methods=("cbp", "cbp-plugin", "cbp-multitau", "obp", "eblup-reml"),
        intervals=("adjusted",),
        needs=("unit_level",),
        arrays=6,
    ),
]


def methods(verb_name: str = "bootstrap") -> tuple[str, ...]:
    """The methods that any of a verb's models has, after `auto` if that can choose among them."""
    models = [model for model in MODELS if verb_name in model.verbs]
    names = tuple(dict.fromkeys(name for model in models for name in model.methods))
    return ("auto", *names) if SIZE_CBP in names else names


def _features(spec: ModelSpec) -> set[str]:
    """Every model over time takes correlated errors, so they count only in a clash."""
    return spec.features.keys() - {"correlated_errors"}


def _options(spec: ModelSpec, features: Iterable[str]) -> Message:
    return joined(" and ", map(spec.option, sorted(features)))


def choose(verb_name: str, spec: ModelSpec, method: Any = _ANY) -> Model:
    """The verb's first model with these features and this method, or a refusal that names them."""
    models = [model for model in MODELS if verb_name in model.verbs]
    function = verb(f"cb.{verb_name}")
    features = _features(spec)
    if method is not _ANY:
        check_choice("method", method, methods(verb_name))
    if unknown := features.difference(*(model.needs + model.allows for model in models)):
        remedy = phrase("Leave it out, or use {cb.bootstrap}.")
        raise InputError(function + " does not take " + spec.option(min(unknown)) + ". " + remedy)
    able = [model for model in models if model.takes(features)]
    offered = {name: model for model in reversed(able) for name in model.methods}
    # Direct estimates go with more than any model does, and are no way out for one who wants one.
    if not offered or (list(offered) == ["direct"] and method != "direct"):
        raise InputError("no model takes " + _options(spec, features) + " together. Leave one out.")
    if method is not _ANY and method not in offered:
        check_choice("with " + _options(spec, features) + ", method", method, offered)
    model = offered.get(method, able[0])
    for pair in model.clashes:
        if spec.features.keys() >= {*pair}:
            both = joined(" with ", map(spec.option, pair))
            raise InputError(function + " cannot combine " + both + ". Leave one out.")
    return model


def can_fit(verb_name: str, spec: ModelSpec, method: Any) -> bool:
    """Whether `choose` would accept these."""
    try:
        choose(verb_name, spec, method)
    except InputError:
        return False
    return True


def choose_method(
    areas: AreaData, spec: ModelSpec, settings: Settings, interval: str = "auto"
) -> Settings:
    """The settings with `auto` replaced by a method: the CBP, under the size model if it can be.

    A call that chooses the variances, the guard or another interval keeps the paper's CBP, so that
    a program's numbers stay as they were.
    """
    if areas.linked:
        return _for_link(areas, spec, settings, interval)
    if not _is_auto(settings.method):
        return settings
    at_defaults = _is_auto(settings.variances) and settings.guard and interval in ("auto", "sized")
    has_sizes = sample_sizes(areas) is not None or areas.infers_n
    sized = at_defaults and has_sizes and can_fit("fit", spec, SIZE_CBP)
    return replace(settings, method=SIZE_CBP if sized else "cbp")


def _for_link(areas: AreaData, spec: ModelSpec, settings: Settings, interval: str) -> Settings:
    """A link's variances follow the estimates, and only the likelihood's weights allow for that.

    The risk estimate's weights would favour the zeros, and pull all the estimates down.
    """
    method = settings.method
    if _is_auto(method):
        method = SIZE_CBP if can_fit("fit", spec, SIZE_CBP) else "eblup-reml"
    check_choice("method", method, methods())
    by_likelihood = method == SIZE_CBP or method.startswith("eblup")
    if interval == "fab" or not by_likelihood:
        option = "interval" if by_likelihood else "method"
        raise InputError(
            arg(option, interval if by_likelihood else method)
            + f" needs each estimate on the {areas.transform} scale, where some are infinite. "
            + phrase("Leave it out, or leave {transform=} out.")
        )
    return replace(settings, method=method)


def _is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def choose_interval(model: Model, spec: ModelSpec, interval: str) -> str:
    """The kind of interval that `interval=` asks of a model, or a refusal."""
    if interval == "auto" or model.intervals == ("direct",):
        return model.intervals[0]
    if interval not in model.intervals:
        needed = _options(spec, model.needs) or "this method"
        remedy = f"Use {listing(model.intervals)}."
        raise InputError(arg("interval", interval) + " has no form with " + needed + ". " + remedy)
    return interval


def model_of(record: Record) -> Model:
    """The model that made a result."""
    for model in MODELS:
        if model.name == record.model:
            return model
    # Earlier releases named none, and nor does a stack whose groups have different ones.
    verb_name = {"quadrature": "integrate", "pymc": "sample"}.get(record.engine or "", "bootstrap")
    if record.spec.unit_level:
        verb_name = "fit_nested"
    able = [model for model in MODELS if model.takes(_features(record.spec))]
    return max(able, key=lambda model: (record.method in model.methods, verb_name in model.verbs))
