"""Each area's variance, degrees of freedom and effective sample size under a survey's design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.rows import Given
from cbp_bayes.data.surveys import effective_size, svy_adapter
from cbp_bayes.data.surveys.design import (
    Stage,
    by_level,
    crossed,
    first_random_stage,
    listed,
    spoken,
)
from cbp_bayes.data.surveys.effective_size import Cells, mixed
from cbp_bayes.data.surveys.linearisation import linearised_variances
from cbp_bayes.data.surveys.replicate_weights import (
    read_replicates,
    revealed_clusters,
    warn_of_scale,
)
from cbp_bayes.data.surveys.units import Units
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import Text, arg, counted, named_areas, phrase
from cbp_bayes.record import Record

#: Beyond this many respondents times areas, svy's linearisation takes more than a few seconds.
_SVY_SCORES = 30_000_000
_LONELY = {
    "adjust": "each is measured from the area's mean, which overstates the variance a little",
    "average": "each adds the average of the other strata to the variance",
    "remove": "they add nothing to the standard errors",
    "certainty": "each is taken as certain to have been drawn, and adds no variance",
}
_METHODS = {"jk1": "jackknife", "jkn": "stratified jackknife", "brr": "balanced", "fay": "Fay"}


@dataclass(frozen=True, eq=False)
class _Measured:
    """A design's variances, with the working model's pairs for their true values and means."""

    variance: Array
    cells: Cells
    true: Array
    expected: Array
    most_df: float
    sentence: str


@dataclass(frozen=True, eq=False)
class Precision:
    """By area, and NaN or 0 where there is no sample."""

    se: Array  # the design's own, as other survey software gives it
    variance: Array  # without its bias in small areas; NaN if it is still to be modelled
    df: Array
    effective_n: Array
    n_psu: Array
    exact: Mask
    notes: dict[int, str]
    record: Record


def _plural(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _linearised(units: Units, stages: tuple[Stage, ...], given: Given, ready: Any) -> _Measured:
    rule, first = given.get("lonely_psu") or "adjust", stages[0]
    special = ready is not None and svy_adapter.is_special(ready, given)
    if special or (len(stages) < 3 and len(units.used) * np.sum(units.n > 0) <= _SVY_SCORES):
        variance = svy_adapter.taylor_variances(units, stages, rule, ready if special else None)
    else:
        variance = linearised_variances(units, stages, rule)
    if first.lonely.any():
        names = spoken(units.table, [given["strata"]], first.group[first.cluster], first.lonely)
        effect: Text = phrase(
            "With {lonely_psu}, {_lonely}",
            lonely_psu=arg("lonely_psu", rule),
            _lonely=_LONELY[rule],
        )
        if special and given["lonely_psu"] is None:
            effect = "The sample's own rule applies"
        strata = counted(names, "stratum").replace("stratums", "strata")
        warn(f"there is only one PSU in {strata}. " + effect + ".", "design")
        if rule == "certainty":
            stages = (
                replace(first, fraction=np.maximum(first.fraction, first.lonely)),
                *stages[1:],
            )
    stratum, psu, fraction, later = first_random_stage(stages)
    drawn = np.bincount(by_level(psu, stratum))[stratum]
    cells = Cells.build(units, stratum[units.used], psu[units.used])
    drawn, fraction, later = (by_level(cells.of, v[units.used]) for v in (drawn, fraction, later))
    moments = effective_size.linearised_moments(cells, drawn, fraction, later, rule != "remove")
    drew = _plural(len(first.group), "PSU", "PSUs") if given["psu"] else "respondents"
    sentence = (
        f"Standard errors are linearised, for {drew} in "
        f"{_plural(len(first.fraction), 'stratum', 'strata')}"
        + (f" and {len(stages)} stages" if len(stages) > 1 else "")
        + (", with a finite-population correction." if first.fraction.any() else ".")
    )
    if (shared := np.bincount(cells.psu) > 1).any():
        sentence += f" {shared.sum():,} of the PSUs reach into more than one area."
    return _Measured(variance, cells, *moments, np.inf, sentence)


def _replicated(units: Units, stages: tuple[Stage, ...], given: Given) -> _Measured:
    if len(listed(given["fpc"])) > 1 or given.get("lonely_psu") is not None:
        name = (
            phrase("{fpc=} for a second stage")
            if given.get("lonely_psu") is None
            else phrase("{lonely_psu=}")
        )
        raise InputError(name + phrase(" has no meaning with {replicates=}. Leave it out."))
    replicates = read_replicates(units, stages[0], given)
    stratum, psu = stages[0].group[stages[0].cluster], stages[0].cluster
    if given["psu"] is None:
        shown, psu = revealed_clusters(replicates)
        stratum = shown if given["strata"] is None else stratum
    cells = Cells.build(units, stratum[units.used], crossed(stratum, psu)[units.used])
    found = effective_size.replicate_moments(cells, replicates)
    variance = svy_adapter.replicate_variances(replicates)
    # As in R's survey, a replicate that leaves an area empty is dropped for that area.
    gone = np.isnan(found.changes)
    if (emptied := gone.any(axis=0) & ~gone.all(axis=0)).any():
        changes = found.changes[:, emptied]
        changes = changes - (0 if replicates.about_estimate else np.nanmean(changes, axis=0))
        variance[emptied] = replicates.scales @ np.nan_to_num(changes) ** 2
    count, method = len(replicates.names), replicates.method
    kind = "successive-difference" if method == "acs" else _METHODS.get(method, method)
    sentence = f"Standard errors come from {count} {kind} replicate weights."
    if not given["fpc"]:
        warn_of_scale(replicates, found.implied)
    return _Measured(variance, cells, found.true, found.expected, count - 1, sentence)


def _counted_in_full(units: Units, found: _Measured, whole: bool) -> Mask:
    """Areas made of strata that were enumerated, where no stratum reaches into a second area."""
    cells = found.cells
    nested = cells.n_strata.sum() == len(np.unique(cells.stratum))
    return (found.true.sum(axis=0) <= 0) & (cells.n_psu > 1) & nested & whole


def _level(units: Units, cells: Cells, rho: float, unit: Array, df: Array) -> tuple[float, float]:
    """The variance of one answer, and the design's variances as a multiple of the model's.

    The multiple takes in the gain from strata, and weights that are related to the answers.
    """
    seen = units.n * (1 - mixed(cells.total(cells.parts), rho))
    sigma2 = float(units.n @ cells.total(cells.share * cells.squares) / max(seen.sum(), 1e-12))
    if not sigma2 > 0:
        return 0.0, 1.0
    # Ten degrees of freedom for "no difference" steady it where few areas have any.
    return sigma2, float((df @ np.nan_to_num(unit) / sigma2 + 10) / (df.sum() + 10))


def _cautions(units: Units, cells: Cells, alone: Mask, variance: Array, between: float) -> None:
    text: Text
    if alone.any():
        text = (
            "the sample lies within one PSU for "
            + named_areas(units.area[alone])
            + ", so the design gives "
            "no standard error there. It is modelled from the other areas, clustering included."
        )
        warn(text, "design")
    if (shared := effective_size.shared_correlation(cells, variance, between)) > 0.4:
        text = (
            "areas share PSUs so much that their sampling errors are far from independent: an "
            f"area's correlations with the others add up to about {shared:.1f}. The model takes "
            "them as independent, so intervals, and above all totals, may be too narrow."
        )
        warn(text, "coverage")


def design_precision(
    units: Units, stages: tuple[Stage, ...], given: Given, ready: Any
) -> Precision:
    """From the design in the arguments of `from_units`. `ready` is a `svy.Sample`, or None."""
    if given["replicates"] is None:
        found = _linearised(units, stages, given, ready)
    else:
        found = _replicated(units, stages, given)
    cells, sampled, plain = found.cells, units.n > 0, found.cells.total(found.cells.parts)
    n_psu, exact = cells.n_psu, _counted_in_full(units, found, units.complete)
    # Any other area that the design calls certain may have people in strata where none was drawn.
    true = np.where(found.true.sum(axis=0) > 1e-12 * plain.sum(axis=0), found.true, plain)
    # What rounding leaves of a variance of zero is dropped.
    variance = np.where(found.variance <= 1e-26 * np.max(units.y**2), 0, found.variance)
    own = (n_psu > 1) & (found.expected > 1e-3 * true).all(axis=0) & ~np.isnan(variance)
    if not (own | exact).any():
        raise InputError(
            phrase(
                "no area has respondents in two PSUs, so the sampling error cannot be "
                "told from the differences between areas. If the areas are the clusters, "
                "leave {psu=} out."
            )
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        # Unequal PSUs leave fewer degrees of freedom than their number suggests.
        even = cells.total(cells.share) ** 2 / cells.total(cells.share**2)
        spare = np.where(own, np.clip(even - 1, 0.5, found.most_df), 0)
        rho = effective_size.intraclass_correlation(cells, variance, found.expected, spare)
        unit = np.where(own, variance / mixed(found.expected, rho), np.nan)
        sigma2, level = _level(units, cells, rho, unit, spare)
        effective = np.where(sampled, 1 / (level * mixed(true, rho)), np.nan)
        _cautions(
            units, cells, alone := (n_psu == 1) & (units.n > 1), sigma2 / effective, rho * sigma2
        )
    df = np.where(own, np.minimum(n_psu - cells.n_strata, found.most_df), 0)
    if np.count_nonzero(df) < 2:  # every area has its PSUs in different strata
        df = spare
    return Precision(
        se=np.sqrt(np.where(sampled, variance, np.nan)),
        variance=unit * mixed(true, rho),
        df=df,
        effective_n=effective,
        n_psu=n_psu,
        exact=exact,
        notes=dict.fromkeys(
            np.flatnonzero(alone).tolist(), "within one PSU: its error is modelled"
        ),
        record=Record(survey=found.sentence, intraclass_correlation=rho),
    )
