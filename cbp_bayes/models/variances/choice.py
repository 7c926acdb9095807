"""Settle which sampling variances a fit uses, and how uncertain they are."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.tables.join import positions
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.models.variances.base import Variances, floored, informative, known
from cbp_bayes.models.variances.smoothing import blended, pooled, shrunk
from cbp_bayes.models.variances.without_sizes import detached
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of, unpack


def _from_posterior(areas: AreaData, result: Result) -> Variances:
    groups = unpack(result)
    if "sigma2" not in groups.get("posterior", ()):
        raise InputError(
            "the result given as variances= has no draws of sigma2. Get one from cb.sample on "
            "data that have n or df."
        )
    if areas.panel is not None:
        raise InputError("a posterior as variances= does not go with time=. Leave variances= out.")
    if "estimates" in groups:
        estimates_of(result)  # refuses a stack of fits
    scale = scale_of(record_of(groups["estimates"])) if "estimates" in groups else areas.scale
    if scale.record != areas.scale.record:
        raise InputError(
            f"the result given as variances= has the scale {scale.record.facts}, but these data "
            f"have {areas.scale.record.facts}. Sample it again on the same scale."
        )
    sigma2 = groups["posterior"]["sigma2"].transpose("area", ...)
    source = sigma2.to_numpy().reshape(sigma2.sizes["area"], -1)
    modelled = (source > 0).all(axis=1)
    source, needed = source[modelled], areas.sampled & ~areas.exact
    at = np.zeros(len(areas), dtype=int)
    at[needed] = positions(
        areas.area[needed],
        sigma2["area"].to_numpy()[modelled],
        "the posterior's sigma2",
        "Sample it from data in which these areas have an estimate.",
    )
    mean, precision = source.mean(axis=1)[at], 1 / source
    df = 2 * precision.mean(axis=1) ** 2 / precision.var(axis=1)

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        chosen = np.resize(rng.permutation(source.shape[1]), draws)
        return lambda rows: source[np.ix_(at[rows], chosen)]

    return Variances("posterior", floored(areas, mean), df[at], sampler)


_MODELS = {"known": known, "pool": pooled, "shrink": shrunk}


def resolve(areas: AreaData, variances: Any) -> Variances:
    """The variances that the `variances=` option asks for."""
    if not isinstance(variances, str | None | np.ndarray | list | bool):
        return _from_posterior(areas, variances)
    check_choice("variances", variances, ("auto", *_MODELS))
    if variances != "auto":
        return _MODELS[str(variances)](areas)
    if areas.effective_n is not None and (areas.sampled & ~areas.exact).any():
        return blended(areas)
    return detached(areas, replace(known(areas), assumed=True))


def own_variances(areas: AreaData, modelled: Variances) -> Variances:
    """Each area's own variance on its own degrees of freedom, or a modelled one if it has none."""
    if modelled.label == "known" or areas.df is None:
        return modelled
    own = informative(areas)
    value, df = np.where(own, areas.variance, modelled.value), np.where(own, areas.df, modelled.df)
    return replace(modelled, label="own", value=value, df=df)
