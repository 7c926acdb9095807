"""Each area's variance, degrees of freedom and effective sample size under a survey's design."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.surveys import effective_size, svy_adapter
from cbp_bayes.data.surveys.design import (
    Stage,
    SurveyDesign,
    by_level,
    crossed,
    first_random_stage,
    linearised_variances,
    listed,
    named_groups,
)
from cbp_bayes.data.surveys.effective_size import Cells, mixed
from cbp_bayes.data.surveys.replicate_weights import (
    read_replicates,
    revealed_clusters,
    warn_of_scale,
)
from cbp_bayes.data.surveys.units import Units
from cbp_bayes.errors import InputError, warn
from cbp_bayes.messages import Text, arg, named_areas, number_of, phrase
from cbp_bayes.record import Record

#: Beyond this many respondents times areas, svy's linearisation takes more than a few seconds.
_SVY_SCORES = 30_000_000
#: A share of a variance, or a number of respondents, below this is zero but for rounding.
_NEGLIGIBLE = 1e-12
#: So is a variance below this multiple of the largest squared answer.
_ROUNDED_VARIANCE = 1e-26
#: An area's variance says nothing if its estimate is expected to be below this share of the truth.
_LEAST_EXPECTED = 1e-3
#: The fewest degrees of freedom for an area with two PSUs, however unequal their weights are.
_LEAST_DF = 0.5
#: Degrees of freedom for "the design's variances are the working model's". They steady the ratio
#: of the two where few areas have any of their own.
_PRIOR_DF = 10
#: Errors count as far from independent if an area's correlations with the others add up to this.
_SHARED_CORRELATION = 0.4

_LONELY = {
    "adjust": "each is measured from the area's mean, which overstates the variance a little",
    "average": "each adds the average of the other strata to the variance",
    "remove": "they add nothing to the standard errors",
    "certainty": "each is taken as certain to have been drawn, and adds no variance",
}
_METHODS = {
    "jk1": "jackknife",
    "jkn": "stratified jackknife",
    "brr": "balanced",
    "fay": "Fay",
    "bootstrap": "bootstrap",
    "acs": "successive-difference",
}


@dataclass(frozen=True, eq=False)
class _DesignVariances:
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


def _linearised(units: Units, stages: tuple[Stage, ...], design: SurveyDesign) -> _DesignVariances:
    rule = design.lonely_psu or "adjust"
    first = stages[0]
    special = svy_adapter.is_special(design)
    scores = len(units.used) * np.sum(units.n > 0)
    if special or (len(stages) <= 2 and scores <= _SVY_SCORES):
        sample = design.sample if special else None
        variance = svy_adapter.taylor_variances(units, stages, rule, sample)
    else:
        variance = linearised_variances(units, stages, rule)
    if first.lonely.any():
        strata = named_groups(units.table, [design.strata], first, first.lonely, "stratum")
        effect: Text = "With " + arg("lonely_psu", rule) + f", {_LONELY[rule]}."
        if special and design.lonely_psu is None:
            effect = "The sample's own rule applies."
        warn(f"there is only one PSU in {strata}. " + effect, "design")
        if rule == "certainty":
            certain = replace(first, fraction=np.maximum(first.fraction, first.lonely))
            stages = (certain, *stages[1:])

    stratum, psu, fraction, later = first_random_stage(stages)
    drawn = np.bincount(by_level(psu, stratum))[stratum]
    cells = Cells.build(units, stratum, psu)
    drawn, fraction, later = (by_level(cells.of, v[units.used]) for v in (drawn, fraction, later))
    moments = effective_size.linearised_moments(cells, drawn, fraction, later, rule != "remove")

    clusters = number_of(len(first.group), "PSU") if design.psu else "respondents"
    strata = number_of(len(first.fraction), "stratum")
    sentence = f"Standard errors are linearised, for {clusters} in {strata}"
    if len(stages) > 1:
        sentence += f" and {len(stages)} stages"
    sentence += ", with a finite-population correction." if first.fraction.any() else "."
    if shared := np.sum(np.bincount(cells.psu) > 1):
        sentence += f" {shared:,} of the PSUs reach into more than one area."
    return _DesignVariances(variance, cells, *moments, np.inf, sentence)


def _replicated(units: Units, stage: Stage, design: SurveyDesign) -> _DesignVariances:
    replicates = read_replicates(units, stage, design)
    stratum = stage.stratum
    psu = stage.cluster
    if design.psu is None:
        revealed_stratum, psu = revealed_clusters(replicates)
        stratum = revealed_stratum if design.strata is None else stratum
    cells = Cells.build(units, stratum, crossed(stratum, psu))
    true, expected, changes, implied = effective_size.replicate_moments(cells, replicates)
    variance = svy_adapter.replicate_variances(replicates)
    # As in R's survey, a replicate that leaves an area empty is dropped for that area.
    empty = np.isnan(changes)
    emptied = empty.any(axis=0) & ~empty.all(axis=0)
    if emptied.any():
        centre = 0 if replicates.about_estimate else np.nanmean(changes[:, emptied], axis=0)
        variance[emptied] = replicates.scales @ np.nan_to_num(changes[:, emptied] - centre) ** 2
    count = len(replicates.names)
    sentence = f"Standard errors come from {count} {_METHODS[replicates.method]} replicate weights."
    if not design.fpc:
        warn_of_scale(replicates, implied)
    return _DesignVariances(variance, cells, true, expected, count - 1, sentence)


def _design_variances(
    units: Units, stages: tuple[Stage, ...], design: SurveyDesign
) -> _DesignVariances:
    if design.replicates is None:
        return _linearised(units, stages, design)
    no_meaning = phrase(" has no meaning with {replicates=}. Leave it out.")
    if design.lonely_psu is not None:
        raise InputError(arg("lonely_psu") + no_meaning)
    if len(listed(design.fpc)) > 1:
        raise InputError(arg("fpc") + " for a second stage" + no_meaning)
    return _replicated(units, stages[0], design)


def _scale_of_model(
    units: Units, cells: Cells, rho: float, area_sigma2: Array, df: Array
) -> tuple[float, float]:
    """The variance of one answer, and the design's variances as a multiple of the model's.

    The multiple takes in the gain from strata, and weights that are related to the answers.
    """
    squares = units.n @ cells.total(cells.share * cells.squares)
    within_df = units.n * (1 - mixed(cells.total(cells.parts), rho))
    sigma2 = float(squares / max(within_df.sum(), _NEGLIGIBLE))
    if not sigma2 > 0:
        return 0.0, 1.0
    multiple = (df @ np.nan_to_num(area_sigma2) / sigma2 + _PRIOR_DF) / (df.sum() + _PRIOR_DF)
    return sigma2, float(multiple)


def _warn_of_clustering(one_psu: np.ndarray, shared_correlation: float) -> None:
    """Warn of these areas that lie within one PSU, and of areas that share many."""
    if len(one_psu):
        text = (
            ", so the design gives no standard error there. It is modelled from the other areas, "
            "clustering included."
        )
        warn("the sample lies within one PSU for " + named_areas(one_psu) + text, "design")
    if shared_correlation > _SHARED_CORRELATION:
        text = (
            "areas share PSUs so much that their sampling errors are far from independent: an "
            f"area's correlations with the others add up to about {shared_correlation:.1f}. The "
            "model takes them as independent, so intervals, and above all totals, may be too "
            "narrow."
        )
        warn(text, "coverage")


def design_precision(units: Units, stages: tuple[Stage, ...], design: SurveyDesign) -> Precision:
    """The design's variances, and what the working model of the clustering makes of them."""
    estimated = _design_variances(units, stages, design)
    cells = estimated.cells
    n_psu = cells.n_psu
    sampled = units.n > 0
    # An area is exact if its strata were counted in full, and no stratum reaches a second area.
    nested = cells.n_strata.sum() == len(np.unique(cells.stratum))
    exact = (estimated.true.sum(axis=0) <= 0) & (n_psu > 1) & nested & units.complete
    # Any other area that the design calls certain may have people in strata where none was drawn.
    without_fpc = cells.total(cells.parts)
    uncertain = estimated.true.sum(axis=0) > _NEGLIGIBLE * without_fpc.sum(axis=0)
    true = np.where(uncertain, estimated.true, without_fpc)
    zero = estimated.variance <= _ROUNDED_VARIANCE * np.max(units.y**2)
    variance = np.where(zero, 0, estimated.variance)
    informative = (estimated.expected > _LEAST_EXPECTED * true).all(axis=0)
    measured = informative & (n_psu > 1) & ~np.isnan(variance)
    if not (measured | exact).any():
        raise InputError(
            "no area has respondents in two PSUs, so the sampling error cannot be told from the "
            + phrase("differences between areas. If the areas are the clusters, leave {psu=} out.")
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        # Unequal PSUs leave fewer degrees of freedom than their number suggests.
        effective_psus = cells.total(cells.share) ** 2 / cells.total(cells.share**2)
        psu_df = np.where(measured, np.clip(effective_psus - 1, _LEAST_DF, estimated.most_df), 0)
        rho = effective_size.intraclass_correlation(cells, variance, estimated.expected, psu_df)
        area_sigma2 = np.where(measured, variance / mixed(estimated.expected, rho), np.nan)
        sigma2, multiple = _scale_of_model(units, cells, rho, area_sigma2, psu_df)
        effective_n = np.where(sampled, 1 / (multiple * mixed(true, rho)), np.nan)
        shared = effective_size.shared_correlation(cells, sigma2 / effective_n, rho * sigma2)
    one_psu = np.flatnonzero((n_psu == 1) & (units.n > 1))
    _warn_of_clustering(units.area[one_psu], shared)
    df = np.where(measured, np.minimum(n_psu - cells.n_strata, estimated.most_df), 0)
    if np.count_nonzero(df) < 2:  # Nearly every area has its PSUs in different strata.
        df = psu_df
    return Precision(
        se=np.sqrt(np.where(sampled, variance, np.nan)),
        variance=area_sigma2 * mixed(true, rho),
        df=df,
        effective_n=effective_n,
        n_psu=n_psu,
        exact=exact,
        notes=dict.fromkeys(one_psu.tolist(), "within one PSU: its error is modelled"),
        record=Record(survey=estimated.sentence, intraclass_correlation=rho),
    )
