"""Finish the direct estimates with what needs the covariates: stand-ins for n, and links."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.fay_herriot.link import QuasiLikelihood, normal_data, quasi_likelihood
from cbp_bayes.data.direct.counts import Counts, with_offset
from cbp_bayes.data.direct.estimates import Direct, with_unbiased_root
from cbp_bayes.data.direct.stand_ins import from_population, from_shares, sizes_from_variances


def _pilot_columns(direct: Direct, X: Array, rows: Mask) -> Array:
    """X, and as in the size model the population or a sample size that was given."""
    sizes = [direct.size, direct.effective_n, None if direct.counts is None else direct.counts.size]
    given = [np.log(size[rows]) for size in sizes if size is not None]
    return np.column_stack([np.ones(rows.sum()), X[rows], *given[:1]])


def _usable_errors(direct: Direct, rows: Mask) -> Array:
    """Errors on the user's scale. One that is missing or all but 0 counts as 0."""
    usable = np.isfinite(direct.variance) | direct.scale.at_end(direct.direct)
    return np.nan_to_num(np.where(usable, direct.direct_se, 0)[rows])


def _estimates_and_variances(direct: Direct, rows: Mask) -> tuple[Array, Array]:
    """On the model's scale, or if some estimates are at an end on the user's, which has theirs."""
    y = direct.direct[rows]
    at_end = direct.scale.at_end(y)
    if at_end.any():
        variance = _usable_errors(direct, rows) ** 2
    else:
        y = direct.y[rows]
        variance = np.nan_to_num(direct.variance[rows])
    variance[np.isnan(direct.direct_se[rows]) & ~at_end] = np.nan
    return y, variance


def _with_stand_in(direct: Direct, X: Array, rows: Mask) -> Direct:
    scale = direct.scale
    size = None if direct.size is None else direct.size[rows]
    if scale.is_share:
        se = _usable_errors(direct, rows) / (scale.span[1] - scale.span[0])
        stand_in = from_shares(scale.share(direct.direct[rows]), X, se, size)
    else:
        assert size is not None
        y, variance = _estimates_and_variances(direct, rows)
        stand_in = from_population(y, X, variance, size)
    return replace(direct, stand_in=stand_in.at_rows(rows))


def _with_sizes_for_one_df(direct: Direct, rows: Mask) -> Direct:
    """One df for all areas, as from replicate weights, leaves their sizes to the populations."""
    if direct.size is None or direct.effective_n is None or direct.n is not None:
        return direct
    y, variance = _estimates_and_variances(direct, rows)
    if not (variance > 0).any() or np.ptp(direct.effective_n[rows]) > 0:
        return direct
    if direct.scale.is_share and direct.scale.at_end(direct.direct[rows]).any():
        share = direct.scale.share(y)
        y = share * (1 - share)  # Either outcome may be the rare one.
    effective_n = direct.effective_n.copy()
    effective_n[rows] *= sizes_from_variances(y, variance, direct.size[rows])
    return replace(direct, effective_n=effective_n)


def _likelihood(direct: Direct, rows: Mask) -> tuple[QuasiLikelihood, float]:
    """The quasi-likelihood of the estimates, and the unit in which it has them."""
    se = direct.direct_se
    if direct.stand_in is not None:
        n, df = direct.stand_in.n, direct.stand_in.df
        df = df if direct.df is None else np.minimum(df, direct.df)
        se = se * np.sqrt(direct.stand_in.factor)
    elif direct.effective_n is not None and direct.df is not None:
        n, df = direct.effective_n, direct.df
    else:
        assert direct.counts is not None
        n, df = direct.counts.size, np.full(len(se), np.inf)

    # A logit is of a share. Otherwise a unit near the estimates keeps their powers in range.
    y = direct.direct[rows]
    low, high = direct.scale.span if direct.transform == "logit" else (0, y.mean())
    unit = high - low
    scaled = (y - low) / unit, se[rows] / unit
    rough = direct.infers_n and not direct.scale.is_share
    return quasi_likelihood(*scaled, n[rows], df[rows], direct.transform, rough), unit


def _as_counts(direct: Direct, rows: Mask) -> Direct:
    """Estimates on the arcsine or root scale as counts of events, whose zeros those scales take."""
    assert direct.stand_in is not None
    size = direct.stand_in.n.copy()
    if direct.transform == "arcsine":
        counts = Counts("binomial", direct.scale.share(direct.direct) * size, size)
    else:
        likelihood, unit = _likelihood(direct, rows)
        size[rows] = likelihood.weight / unit
        counts = Counts("poisson", direct.direct * size, size)
    variance = np.where(direct.exact, 0, counts.variance(direct.transform))
    return with_unbiased_root(replace(direct, variance=variance), with_offset(counts))


def _with_link(direct: Direct, X: Array, rows: Mask) -> Direct:
    """With the normal data that stand for the estimates under a log or logit link."""
    likelihood, unit = _likelihood(direct, rows)
    normal = direct.y.copy()
    variance = direct.variance.copy()
    normal[rows], variance[rows] = normal_data(likelihood, X)
    if direct.transform == "log":
        normal[rows] += np.log(unit)
    return replace(direct, y=normal, variance=variance, extras=direct.extras | {"linked_y": normal})


def completed(direct: Direct, X: Array) -> Direct:
    """The direct estimates as the models take them, given the regression's columns."""
    rows = direct.sampled & ~direct.exact
    direct = _with_sizes_for_one_df(direct, rows)
    if not (direct.infers_n or direct.linked):
        return direct
    X = _pilot_columns(direct, X, rows)
    direct = replace(direct, incomplete=direct)
    if direct.infers_n:
        direct = _with_stand_in(direct, X, rows)
        ends = np.isin(direct.direct[rows], direct.scale.domain)
        if direct.transform in ("arcsine", "sqrt") and ends.any():
            return _as_counts(direct, rows)
    return _with_link(direct, X, rows) if direct.linked else direct


def completed_again(direct: Direct, X: Array) -> dict[str, Any]:
    """The fields that change when the regression gets other columns."""
    if direct.incomplete is None:
        return {}
    again = completed(direct.incomplete, X)
    return {
        name: getattr(again, name) for name in ("y", "variance", "stand_in", "counts", "extras")
    }
