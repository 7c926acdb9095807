"""The table of models, and the choice among them."""

from dataclasses import replace
from functools import partial

from cbp_bayes.data.areas import AreaData, check_areas
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.models.direct import Direct
from cbp_bayes.models.fay_herriot.model import Independent
from cbp_bayes.models.fay_herriot.noisy_covariates import Noisy, YbarraLohr
from cbp_bayes.models.guard import guarded
from cbp_bayes.models.protocol import Fitted, Model, Settings
from cbp_bayes.models.spatial.model import Spatial
from cbp_bayes.models.temporal.model import Temporal

MODELS: list[type[Model]] = [Independent, Direct, Spatial, Temporal, Noisy, YbarraLohr]


def methods() -> tuple[str, ...]:
    """The methods that any model has."""
    return tuple(dict.fromkeys(name for model in MODELS for name in model.support.methods))


def structure(areas: AreaData, settings: Settings) -> set[str]:
    """The options in use that only some models can take."""
    given = {
        "neighbours": settings.neighbours,
        "time": areas.panel,
        "covariate_se": areas.covariate_se,
    }
    return {name for name, value in given.items() if value is not None}


def refuse_structure(areas: AreaData, verb: str, allowed: tuple[str, ...] = ()) -> None:
    """Refuse data that call for a model which this verb does not have."""
    check_areas(areas)
    for name in sorted(structure(areas, Settings()) - {*allowed}):
        raise InputError(f"{verb} does not take {name}=. Leave it out, or use cb.bootstrap.")


def choose(areas: AreaData, settings: Settings) -> type[Model]:
    """The first model that can use every option."""
    check_areas(areas)
    check_choice("method", settings.method, methods())
    wanted = structure(areas, settings)
    named = " and ".join(f"{name}=" for name in sorted(wanted))
    able = [
        model
        for model in MODELS
        if {*model.support.needs} <= wanted <= {*model.support.needs, *model.support.allows}
    ]
    offered = {name: model for model in reversed(able) for name in model.support.methods}
    if offered.keys() <= {"direct"} - {settings.method}:
        raise InputError(f"no model takes {named} together. Leave one out.")
    check_choice(f"with {named}, method", settings.method, offered)
    return offered[settings.method]


def fit_model(kind: type[Model], areas: AreaData, settings: Settings) -> Fitted:
    """Fit the model, under the guard unless that is turned off.

    A model whose CBP changes the regression offers the matching REML fit as `by_likelihood`.
    """
    model = kind.fit(areas, settings)
    others = [name for name in ("eblup-reml", "eblup-fh") if name in kind.support.methods]
    if not (settings.guard and others):
        return model
    plain = partial(kind.fit, areas, replace(settings, method=others[0]))
    return guarded(model, getattr(model, "by_likelihood", plain))
