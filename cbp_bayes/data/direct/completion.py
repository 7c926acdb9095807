"""Finish the direct estimates with what needs the covariates: stand-ins for n, and links."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.fay_herriot.link import normal_data, quasi_likelihood
from cbp_bayes.data.direct.counts import Counts, unbiased_root, with_offset
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.data.direct.stand_ins import from_population, from_shares, relative_sizes


def _pilot_columns(direct: Direct, X: Array, rows: Mask) -> Array:
    """X, and as in the size model the population or a sample size that was given."""
    sizes = [direct.size, direct.effective_n, None if direct.counts is None else direct.counts.size]
    given = [np.log(size[rows]) for size in sizes if size is not None]
    return np.column_stack([np.ones(rows.sum()), X[rows], *given[:1]])


def _with_stand_in(direct: Direct, X: Array, rows: Mask) -> Direct:
    scale = direct.scale
    size = None if direct.size is None else direct.size[rows]
    y = direct.direct[rows]
    # An error that is all but 0 has no variance, and counts as 0 unless its estimate is at an end.
    se = np.where(np.isfinite(direct.variance[rows]) | scale.at_end(y), direct.direct_se[rows], 0)
    se = np.nan_to_num(se)
    if scale.is_share:
        stand_in = from_shares(scale.share(y), X, se / (scale.span[1] - scale.span[0]), size)
    else:
        assert size is not None
        variance = se**2 if direct.linked else np.nan_to_num(direct.variance[rows])
        stand_in = from_population(y if direct.linked else direct.y[rows], X, variance, size)
    return replace(direct, stand_in=stand_in.at_rows(rows))


def _with_sizes_for_one_df(direct: Direct, rows: Mask) -> Direct:
    """One df for all areas, as from replicate weights, leaves their sizes to the populations."""
    if direct.size is None or direct.effective_n is None or direct.n is not None:
        return direct
    variance = np.nan_to_num(direct.variance[rows])
    if not variance.any() or np.ptp(direct.effective_n[rows]) > 0:
        return direct
    effective_n = direct.effective_n.copy()
    effective_n[rows] *= relative_sizes(variance, direct.size[rows])
    return replace(direct, effective_n=effective_n)


def _as_counts(direct: Direct) -> Direct:
    """Shares on the arcsine scale as events in their stand-ins' trials, which zeros call for."""
    assert direct.stand_in is not None
    n = direct.stand_in.n
    counts = with_offset(Counts("binomial", direct.scale.share(direct.direct) * n, n))
    assert counts.added is not None
    y = np.where(direct.exact, direct.y, unbiased_root(counts, counts.added))
    variance = np.where(direct.exact, 0, counts.variance("arcsine"))
    extras = direct.extras | {"adjusted": direct.scale.back(y)}
    return replace(direct, y=y, variance=variance, counts=counts, extras=extras)


def _with_link(direct: Direct, X: Array, rows: Mask) -> Direct:
    """With the normal data that stand for the estimates under a log or logit link."""
    se = direct.direct_se
    if direct.stand_in is not None:
        n, df = direct.stand_in.n, direct.stand_in.df
        se = se * np.sqrt(direct.stand_in.factor)
    elif direct.effective_n is not None and direct.df is not None:
        n, df = direct.effective_n, direct.df
    else:
        assert direct.counts is not None
        n, df = direct.counts.size, np.full(len(se), np.inf)

    # A logit is of a share. Under the log, a unit near the estimates keeps their powers in range.
    y = direct.direct[rows]
    low, high = direct.scale.span if direct.transform == "logit" else (0, y.mean())
    y = (y - low) / (high - low)
    likelihood = quasi_likelihood(y, se[rows] / (high - low), n[rows], df[rows], direct.transform)
    normal = direct.y.copy()
    variance = direct.variance.copy()
    normal[rows], variance[rows] = normal_data(likelihood, X)
    if direct.transform == "log":
        normal[rows] += np.log(high)
    return replace(direct, y=normal, variance=variance, extras=direct.extras | {"linked_y": normal})


def completed(direct: Direct, X: Array) -> Direct:
    """The direct estimates as the models take them, given the regression's columns."""
    rows = direct.sampled & ~direct.exact
    direct = _with_sizes_for_one_df(direct, rows)
    if not (direct.infers_n or direct.linked):
        return direct
    X = _pilot_columns(direct, X, rows)
    if direct.infers_n:
        direct = _with_stand_in(direct, X, rows)
        if direct.transform == "arcsine" and direct.scale.at_end(direct.direct[rows]).any():
            return _as_counts(direct)
    return _with_link(direct, X, rows) if direct.linked else direct
