"""Replicate weights: their columns, their scales, and the clusters that they reveal."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import translate
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.surveys.design import Stage, SurveyDesign, by_level, crossed, listed
from cbp_bayes.data.surveys.units import UNITS, Units, refuse_respondents
from cbp_bayes.data.tables.numbers import parse
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import column, find_column, tidy
from cbp_bayes.messages import Text, arg, counted, listing, phrase

#: A respondent whose weight is multiplied by less than the first was dropped or turned down, and by
#: more than the second stands in for a partner. The gaps leave room for calibration.
_CUTS = {
    "jk1": (0.5, np.inf),
    "jkn": (0.5, 1.75),
    "brr": (1.0, np.inf),
    "fay": (1.0, np.inf),
    "bootstrap": (0.5, np.inf),
    "acs": (0.65, 1.35),
}
#: How closely ratios of weights agree: if they are stored in full, and if they are rounded.
_RATIO_TOLERANCES = (1e-7, 2e-3)
#: A jackknife replicate has one factor if this share of the weights that it changes agree on it.
_AGREEING = 0.9
#: Replicates stand for the same population as the main weight, so their totals must be within this
#: factor of its total.
_TOTAL_FACTOR = 2
#: Every method makes a respondent's sum of scaled squared changes 1. This range allows for
#: calibration and chance, and leaves out a scale that is wrong by a factor of 2.
_IMPLIED_RANGE = (0.6, 1.6)


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """The variance is the sum of `scales` times the squared changes in an estimate."""

    units: Units  # whose table has the replicates' columns as numbers
    names: list[Any]
    method: str
    scales: Array
    about_estimate: bool  # or else about the replicates' mean
    factors: bool  # whether the columns multiply the main weight
    main: Array  # the whole table's main weights

    def weights(self, rows: Any = slice(None)) -> Iterator[Array]:
        """Each replicate's weights for the respondents who count, one column at a time."""
        table_rows = np.flatnonzero(self.units.used)[rows]
        main = self.units.weight[rows]
        for name in self.names:
            values = self.units.table[name].to_numpy()[table_rows].astype(float, copy=False)
            yield values * main if self.factors else values

    def ratios(self) -> Iterator[Array]:
        """Each replicate's factors for the whole table, or 1 where there is no weight."""
        for name in self.names:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = self.units.table[name].to_numpy(float) / (1 if self.factors else self.main)
            yield np.where(np.isfinite(ratio), ratio, 1)


def _matching(columns: list[Any], pattern: str) -> list[Any]:
    """The columns that fit a regular expression, a shell pattern, or a stem and a number."""
    for form in (pattern, translate(pattern), re.escape(pattern) + r"\d+", f"(?:{pattern}).*"):
        try:
            if names := [name for name in columns if re.fullmatch(form, str(name), re.IGNORECASE)]:
                return names
        except re.error:
            continue
    raise InputError(
        arg("replicates", pattern, repr(pattern)) + f" matches no column of {UNITS}. Give a "
        f"pattern such as 'repwt[0-9]+', or a list. Its columns are {listing(columns, 20)}."
    )


def _column_names(units: Units, design: SurveyDesign) -> list[Any]:
    """The replicates' columns, none of which may have another role."""
    if isinstance(design.replicates, str):
        names = _matching(list(units.table.columns), design.replicates)
    else:
        names = [find_column(units.table.columns, name, UNITS) for name in design.replicates]
    roles: dict[Text, Any] = {"the outcome": units.outcome, "the main weight": design.weights}
    for option in ("area", "strata", "psu", "fpc"):
        roles["given as " + arg(option)] = getattr(design, option)
    for role, taken in roles.items():
        if clashes := [name for name in names if tidy(name) in map(tidy, listed(taken))]:
            clash = f" also matches column {clashes[0]!r}, which is " + role
            remedy = f". Narrow it to the replicate weights, as in '{design.weights}[0-9]+'."
            raise InputError(arg("replicates") + clash + remedy)
    if len(set(names)) < max(len(names), 2):
        fault = f" must give two or more different columns; got {counted(names, 'column')}."
        raise InputError(arg("replicates") + fault)
    return names


def _with_numeric_columns(units: Units, names: list[Any], design: SurveyDesign) -> Units:
    """With the replicates as numbers, which must stand for the main weight's population."""
    table = units.table.copy(deep=False)
    codes = units.area[units.member]
    total = 0.0
    for name in names:
        values = parse(column(table, name))[0]
        if table[name].dtype not in (np.float64, np.float32, np.int64, np.int32):
            table[name] = values
        values = values[units.used]
        # The Census Bureau's replicate weights can be negative.
        bad = ~np.isfinite(values) | ((values < 0) & (design.replicate_method != "acs"))
        refuse_respondents(bad, codes, name, "missing or negative", "Correct these weights.")
        total += float(values @ units.weight if design.replicate_factors else values.sum())
    ratio = total / len(names) / units.weight.sum()
    if 1 / _TOTAL_FACTOR < ratio < _TOTAL_FACTOR:
        return replace(units, table=table)
    text = phrase("the weights of {replicates=} add up to ") + f"{ratio:.3g} times the main weight."
    if design.replicate_factors:
        text += phrase(" Leave {replicate_factors=} out if they are weights already")
    else:
        text += phrase(" If they multiply the main weight, pass {replicate_factors=True}")
    raise InputError(text + "; otherwise check that the two belong together.")


def _stratum_factor(ratio: Array) -> float | None:
    """The factor on the rest of a replicate's stratum, unless calibration has hidden it."""
    for tolerance in _RATIO_TOLERANCES:
        changed = ratio[(ratio > 0) & (np.abs(ratio - 1) > tolerance)]
        factor = float(np.median(changed)) if len(changed) else 1.0
        agreeing = np.sum(np.abs(changed / factor - 1) < tolerance)
        if factor >= 1 and agreeing >= _AGREEING * len(changed):
            return factor
    return None


def _jackknife_scales(replicates: ReplicateWeights, stage: Stage, design: SurveyDesign) -> Array:
    """(n - 1) / n for the n PSUs of each replicate's stratum, less the fraction that was drawn."""
    if replicates.method == "jk1":
        if design.strata is not None and design.fpc is not None:
            text = phrase('{strata=} with {fpc=} needs {replicate_method="jkn"}. Change either.')
            raise InputError(text)
        count = len(replicates.names)
        return np.full(count, (count - 1) / count * (1 - stage.fraction[0]))
    if design.strata is None:
        factors = [_stratum_factor(ratio) for ratio in replicates.ratios()]
        if None in factors:
            text = phrase(
                "the weights in column {name!r} do not show the size of its stratum, which "
                '{replicate_method="jkn"} needs. Pass {strata=} and {psu=}, or {replicate_scale=}.',
                name=replicates.names[factors.index(None)],
            )
            raise InputError(text)
        return (1 - stage.fraction[0]) / np.array(factors, dtype=float)
    # A replicate belongs to the stratum whose weights it changes most.
    stratum = stage.stratum
    size = np.bincount(stratum)
    changes = (np.bincount(stratum, np.abs(ratio - 1)) / size for ratio in replicates.ratios())
    home = np.array([change.argmax() for change in changes])
    # With one replicate to a stratum, a PSU stands for its pair, and the scale is 1.
    drawn = np.bincount(home)[home]
    return np.where(drawn > 1, (drawn - 1) / drawn, 1) * (1 - stage.fraction[home])


def _scales(replicates: ReplicateWeights, stage: Stage, design: SurveyDesign) -> Array:
    """What multiplies each replicate's squared change: the user's scale, or the method's."""
    method = replicates.method
    count = len(replicates.names)
    scale = design.replicate_scale
    if design.fay is not None and (method not in ("fay", "brr") or scale is not None):
        text = phrase('{fay=} goes with {replicate_method="fay"}, and not with {replicate_scale=}.')
        raise InputError(text)
    if design.fpc is not None and (method not in ("jk1", "jkn") or scale is not None):
        text = phrase(
            "{fpc=} applies only to jackknife replicates with no {replicate_scale=}. Leave it out: "
            "other replicates carry any correction in their weights or their scale."
        )
        raise InputError(text)
    if scale is not None:
        if np.size(scale) not in (1, count):
            raise InputError(
                arg("replicate_scale") + f" must be one number, or one for each of the {count} "
                f"replicates; got {np.size(scale)}."
            )
        return np.broadcast_to(np.asarray(scale, dtype=float), count)
    if method in ("jk1", "jkn"):
        return _jackknife_scales(replicates, stage, design)
    if method == "fay" and design.fay is None:
        text = phrase(
            '{replicate_method="fay"} needs the coefficient that the survey documents, such as '
            "{fay=0.5}, or {replicate_scale=}."
        )
        raise InputError(text)
    balanced = 1 / (count * (1 - (design.fay or 0)) ** 2)
    return np.full(count, {"bootstrap": 1 / (count - 1), "acs": 4 / count}.get(method, balanced))


def read_replicates(units: Units, stage: Stage, design: SurveyDesign) -> ReplicateWeights:
    """Check the replicate weights. `stage` is the first one of the design."""
    if design.weights is None or design.replicate_method is None:
        missing = arg("weights" if design.weights is None else "replicate_method")
        text = phrase("{replicates=} needs ") + missing
        raise InputError(text + " too. The survey's documentation has it.")
    names = _column_names(units, design)
    default_centre = "estimate" if design.replicate_method == "acs" else "mean"
    unscaled = ReplicateWeights(
        units=_with_numeric_columns(units, names, design),
        names=names,
        method=design.replicate_method,
        scales=np.ones(len(names)),
        about_estimate=(design.replicate_centre or default_centre) == "estimate",
        factors=design.replicate_factors,
        main=parse(column(units.table, design.weights))[0],
    )
    return replace(unscaled, scales=_scales(unscaled, stage, design))


def warn_of_scale(replicates: ReplicateWeights, implied: float) -> None:
    """Warn if `implied`, a respondent's sum of scaled squared changes, is far from 1."""
    if _IMPLIED_RANGE[0] < implied < _IMPLIED_RANGE[1]:
        return
    text = phrase(
        "these replicate weights and their scale give about {implied:.2g} times the variance that "
        "they should. Check {method}, {fay=} and {replicate_scale=} against the survey's "
        "documentation, unless a large share of the population was sampled.",
        implied=implied,
        method=arg("replicate_method", replicates.method),
    )
    warn(text, "design")


def revealed_clusters(replicates: ReplicateWeights) -> tuple[Index, Index]:
    """Each respondent's stratum and PSU, as far as the weights show them.

    Respondents who go up and down together share a PSU. Two PSUs that always move in opposite
    ways are a stratum, as are those that the same jackknife replicates move. The rest count as one.
    """
    low, high = _CUTS[replicates.method]
    if min(ratio.min() for ratio in replicates.ratios()) >= low:
        low = 1.0
    # Patterns are told apart by sums of fixed 63-bit numbers, two for each replicate.
    shape = (len(replicates.names), 2)
    tags = np.random.default_rng(0).integers(2**63, size=shape, dtype=np.uint64)
    down, up, moved = np.zeros((3, len(replicates.main)), dtype=np.uint64)
    shows_strata = replicates.method == "jkn"
    for (tag, up_tag), ratio in zip(tags, replicates.ratios(), strict=True):
        down += tag * (ratio < low)
        if np.isfinite(high):
            up += up_tag * (ratio > high)
        if shows_strata and (factor := _stratum_factor(ratio)) is not None:
            moved += tag * (np.abs(ratio - 1) > (factor - 1) / 2)
        else:
            shows_strata = False
    psu = pd.factorize(down + up)[0]
    if shows_strata:
        stratum = pd.factorize(moved)[0]
        return stratum, crossed(stratum, psu)
    pattern = by_level(psu, down)
    opposite = tags[:, 0].sum() - pattern
    pair = np.where(np.isin(opposite, pattern), np.minimum(pattern, opposite), 0)
    return pd.factorize(pair)[0][psu], psu
