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
from cbp_bayes.messages import phrase
from cbp_bayes.models.variances.base import Variances, floored, informative, known, with_stand_ins
from cbp_bayes.models.variances.smoothing import blended, pooled, shrunk
from cbp_bayes.models.variances.without_sizes import smoothed_for_intervals
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of, unpack


def _from_posterior(areas: AreaData, result: Result) -> Variances:
    """The variances that `sample` drew, matched by area code."""
    groups = unpack(result)
    if "sigma2" not in groups.get("posterior", ()):
        raise InputError(
            phrase(
                "the result given as {variances=} has no draws of sigma2. Get one from "
                "{cb.sample} on data that have n or df."
            )
        )
    if areas.panel is not None:
        raise InputError(
            phrase("a posterior as {variances=} does not go with {time=}. Leave {variances=} out.")
        )
    if "estimates" in groups:
        scale = scale_of(record_of(estimates_of(result)))
        if scale.record != areas.scale.record:
            raise InputError(
                phrase("the result given as {variances=} has the scale ")
                + f"{scale.record.facts}, but these data have {areas.scale.record.facts}. Sample "
                "it again on the same scale."
            )
    posterior = groups["posterior"]["sigma2"].transpose("area", ...)
    sigma2 = posterior.to_numpy().reshape(len(posterior), -1)
    modelled = (sigma2 > 0).all(axis=1)
    sigma2 = sigma2[modelled]
    noisy = areas.sampled & ~areas.exact
    matched = np.zeros(len(areas), dtype=int)
    matched[noisy] = positions(
        areas.area[noisy],
        posterior["area"].to_numpy()[modelled],
        "the posterior's sigma2",
        "Sample it from data in which these areas have an estimate.",
    )
    # These are the degrees of freedom of a chi-square with the precision's first two moments.
    precision = 1 / sigma2
    df = 2 * precision.mean(axis=1) ** 2 / precision.var(axis=1)

    def sampler(rng: np.random.Generator, draws: int) -> Callable[[slice], Array]:
        chosen = np.resize(rng.permutation(sigma2.shape[1]), draws)
        return lambda rows: sigma2[np.ix_(matched[rows], chosen)]

    value = floored(areas, sigma2.mean(axis=1)[matched])
    return Variances("posterior", value, df[matched], sampler)


def _by_stand_ins(areas: AreaData) -> Variances:
    """The blend, with stand-ins for the sample sizes.

    Shares with no populations and no zeros could always be fitted on their published errors. Those
    still give the estimates of the paper's methods, and only the size model takes the blend.
    """
    source = "each share and its error" if areas.scale.is_share else "each area's population"
    opening = f"No sample sizes were given, so they were inferred from {source}."
    if areas.from_counts:
        note = f"{opening} The estimates were taken as counts of events in samples of those sizes."
        return replace(known(areas), note=note, assumed=True)
    blend = blended(with_stand_ins(areas))
    blend = replace(blend, note=f"{opening} {blend.note}", assumed=True)
    if areas.size is not None or np.isnan(areas.variance[areas.sampled]).any():
        return blend
    note = f"The estimates take the errors as known, and the intervals do not. {blend.note}"
    return replace(known(areas), note=note, assumed=True, smoothed=blend)


def _of_link(areas: AreaData, variances: Any) -> Variances:
    """The variances that came with the link's normal data, which no others would suit."""
    if not (isinstance(variances, str) and variances == "auto"):
        raise InputError(
            f"some estimates are infinite on the {areas.transform} scale, so the variances are "
            + phrase("modelled with them. Leave {variances=} out, or leave {transform=} out.")
        )
    note = (
        f"Some estimates are at an end of their range, so the {areas.transform} was taken of each "
        "area's true value and not of its estimate. Sampling variances were modelled as a function "
        "of that value."
    )
    return Variances("link", floored(areas, areas.variance), note=note, assumed=True)


_MODELS = {"known": known, "pool": pooled, "shrink": shrunk}


def _named(areas: AreaData, name: str) -> Variances:
    if name == "known" or areas.stand_in is None or areas.from_counts:
        return _MODELS[name](areas)
    return replace(_MODELS[name](with_stand_ins(areas)), assumed=True)


def resolve(areas: AreaData, variances: Any) -> Variances:
    """The variances that the `variances=` option asks for."""
    if areas.linked:
        return _of_link(areas, variances)
    if not isinstance(variances, str | None | np.ndarray | list | bool):
        return _from_posterior(areas, variances)
    check_choice("variances", variances, ("auto", *_MODELS))
    if variances != "auto":
        return _named(areas, str(variances))
    if areas.effective_n is not None and (areas.sampled & ~areas.exact).any():
        return blended(areas)
    if areas.stand_in is not None:
        return _by_stand_ins(areas)
    return smoothed_for_intervals(areas, replace(known(areas), assumed=True))


def own_variances(areas: AreaData, modelled: Variances) -> Variances:
    """Each area's own variance on its own degrees of freedom, or a modelled one if it has none."""
    if modelled.label == "known" or (areas.df is None and areas.stand_in is None):
        return modelled
    usable = informative(areas)
    value = np.where(usable, areas.variance, modelled.value)
    df = np.where(usable, np.inf if areas.df is None else areas.df, modelled.df)
    return replace(modelled, label="own", value=value, df=df)
