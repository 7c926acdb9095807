"""Replicate weights: their columns, their scales, and the clusters that they reveal."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import translate
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.rows import Given
from cbp_bayes.data.surveys.design import Stage, by_level, crossed, listed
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
#: Weights are often rounded, so their ratios agree only this closely.
_ROUNDING = 2e-3


@dataclass(frozen=True, eq=False)
class Replicates:
    """The variance is the sum of `scales` times the squared changes in an estimate."""

    units: Units
    names: list[Any]
    method: str
    scales: Array
    about_estimate: bool  # or else about the replicates' mean
    factors: bool  # whether the columns multiply the main weight
    main: Array  # the whole table's main weights

    def weights(self, rows: Any = slice(None)) -> Iterator[Array]:
        """Each replicate's weights for the respondents who count, one column at a time."""
        at, main = np.flatnonzero(self.units.used)[rows], self.units.weight[rows]
        for name in self.names:
            values = self.units.table[name].to_numpy()[at].astype(float, copy=False)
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
            if found := [name for name in columns if re.fullmatch(form, str(name), re.IGNORECASE)]:
                return found
        except re.error:
            continue
    raise InputError(
        arg("replicates", pattern, repr(pattern))
        + f" matches no column of {UNITS}. Give a pattern such as "
        f"'repwt[0-9]+', or a list. Its columns are {listing(columns, 20)}."
    )


def _names(table: pd.DataFrame, given: Given, outcome: str) -> list[Any]:
    wanted = given["replicates"]
    if isinstance(wanted, str):
        names = _matching(list(table.columns), wanted)
    else:
        names = [find_column(table.columns, name, UNITS) for name in wanted]
    roles: dict[Text, Any] = {"the outcome": outcome, "the main weight": given["weights"]}
    roles |= {
        phrase("given as {role}", role=arg(role)): given.get(role)
        for role in ("area", "strata", "psu", "fpc")
    }
    for role, taken in roles.items():
        if clash := [name for name in names if tidy(name) in map(tidy, listed(taken))]:
            raise InputError(
                phrase("{replicates=} also matches column {clash!r}, which is ", clash=clash[0])
                + role
                + ". Narrow it to the "
                f"replicate weights, as in '{given['weights']}[0-9]+'."
            )
    if len(set(names)) < max(len(names), 2):
        raise InputError(
            phrase(
                "{replicates=} must give two or more different columns; got {areas}.",
                areas=counted(names, "column"),
            )
        )
    return names


def _checked(replicates: Replicates) -> Replicates:
    """With columns of numbers, which must stand for the same population as the main weight."""
    units, table = replicates.units, replicates.units.table.copy(deep=False)
    codes, mass = units.area[units.member], 0.0
    for name in replicates.names:
        values = parse(column(table, name))[0]
        if table[name].dtype not in (np.float64, np.float32, np.int64, np.int32):
            table[name] = values
        values = values[units.used]
        # The Census Bureau's replicate weights can be negative.
        bad = ~np.isfinite(values) | ((values < 0) & (replicates.method != "acs"))
        refuse_respondents(bad, codes, name, "missing or negative", "Correct these weights.")
        mass += float(values @ units.weight if replicates.factors else values.sum())
    if not 0.5 < (ratio := mass / len(replicates.names) / units.weight.sum()) < 2:
        advice = phrase("Leave {replicate_factors=} out if they are weights already")
        if not replicates.factors:
            advice = phrase("If they multiply the main weight, pass {replicate_factors=True}")
        raise InputError(
            phrase(
                "the weights of {replicates=} add up to {ratio:.3g} times the main weight. ",
                ratio=ratio,
            )
            + advice
            + "; "
            "otherwise check that the two belong together."
        )
    return replace(replicates, units=replace(units, table=table))


def _raised(ratio: Array) -> float | None:
    """The factor on the rest of a replicate's stratum, unless calibration has hidden it."""
    for slack in (1e-7, _ROUNDING):
        moved = ratio[(ratio > 0) & (np.abs(ratio - 1) > slack)]
        factor = float(np.median(moved)) if len(moved) else 1.0
        if factor >= 1 and np.sum(np.abs(moved / factor - 1) < slack) >= 0.9 * len(moved):
            return factor
    return None


def _jackknife_scales(replicates: Replicates, stage: Stage, given: Given) -> Array:
    """(n - 1) / n for the n PSUs of each replicate's stratum, less the fraction that was drawn."""
    count, stratified = len(replicates.names), given["strata"] is not None
    if replicates.method == "jk1":
        if stratified and given["fpc"] is not None:
            raise InputError(
                phrase('{strata=} with {fpc=} needs {replicate_method="jkn"}. Change either.')
            )
        return np.full(count, (count - 1) / count * (1 - stage.fraction[0]))
    if not stratified:
        factors = [_raised(ratio) for ratio in replicates.ratios()]
        if None in factors:
            raise InputError(
                phrase(
                    "the weights in column {replicates!r} do not show the size of its "
                    'stratum, which {replicate_method="jkn"} needs. Pass {strata=} and '
                    "{psu=}, or {replicate_scale=}.",
                    replicates=replicates.names[factors.index(None)],
                )
            )
        return (1 - stage.fraction[0]) / np.array(factors, dtype=float)
    stratum = stage.group[stage.cluster]
    rows = np.bincount(stratum)
    home = np.array(
        [np.argmax(np.bincount(stratum, np.abs(r - 1)) / rows) for r in replicates.ratios()]
    )
    # With one replicate to a stratum, a PSU stands for its pair, and the scale is 1.
    drawn = np.bincount(home)[home]
    return np.where(drawn > 1, (drawn - 1) / drawn, 1) * (1 - stage.fraction[home])


def _scales(replicates: Replicates, stage: Stage, given: Given) -> Array:
    method, count = replicates.method, len(replicates.names)
    fay, scale = given.get("fay"), given.get("replicate_scale")
    if fay is not None and (method not in ("fay", "brr") or scale is not None):
        raise InputError(
            phrase('{fay=} goes with {replicate_method="fay"}, and not with {replicate_scale=}.')
        )
    if given.get("fpc") is not None and (method not in ("jk1", "jkn") or scale is not None):
        raise InputError(
            phrase(
                "{fpc=} applies only to jackknife replicates with no {replicate_scale=}. "
                "Leave it out: other replicates carry any correction in their weights or "
                "their scale."
            )
        )
    if scale is not None:
        if np.size(scale) not in (1, count):
            raise InputError(
                phrase(
                    "{replicate_scale=} must be one number, or one for each of the {count} "
                    "replicates; got {number}.",
                    count=count,
                    number=np.size(scale),
                )
            )
        return np.broadcast_to(np.asarray(scale, dtype=float), count)
    if method in ("jk1", "jkn"):
        return _jackknife_scales(replicates, stage, given)
    if method == "fay" and fay is None:
        raise InputError(
            phrase(
                '{replicate_method="fay"} needs the coefficient that the survey '
                "documents, such as {fay=0.5}, or {replicate_scale=}."
            )
        )
    usual = {"bootstrap": 1 / (count - 1), "acs": 4 / count}
    return np.full(count, usual.get(method, 1 / (count * (1 - (fay or 0)) ** 2)))


def read_replicates(units: Units, stage: Stage, given: Given) -> Replicates:
    """Check the replicate weights. `stage` is the first one of the design."""
    for option in ("weights", "replicate_method"):
        if given.get(option) is None:
            raise InputError(
                phrase(
                    "{replicates=} needs {option} too. The survey's documentation has it.",
                    option=arg(option),
                )
            )
    method, names = given["replicate_method"], _names(units.table, given, units.outcome)
    centre = given.get("replicate_centre") or ("estimate" if method == "acs" else "mean")
    factors = bool(given.get("replicate_factors"))
    main = parse(column(units.table, given["weights"]))[0]
    found = _checked(
        Replicates(units, names, method, np.ones(0), centre == "estimate", factors, main)
    )
    return replace(found, scales=_scales(found, stage, given))


def warn_of_scale(replicates: Replicates, implied: float) -> None:
    """`implied` is a respondent's sum of scaled squared changes, which every method makes 1."""
    if 0.6 < implied < 1.6:
        return
    text = phrase(
        "these replicate weights and their scale give about {implied:.2g} times "
        "the variance that they should. Check {replicate_method}, {fay=} and "
        "{replicate_scale=} against the survey's documentation, unless a large "
        "share of the population was sampled.",
        implied=implied,
        replicate_method=arg("replicate_method", replicates.method),
    )
    warn(text, "design")


def revealed_clusters(replicates: Replicates) -> tuple[Index, Index]:
    """Each respondent's stratum and PSU, as far as the weights show them.

    Respondents who go up and down together share a PSU. Two PSUs that always move in opposite
    ways are a stratum, as are those that the same jackknife replicates move. The rest count as one.
    """
    (low, high), count = _CUTS[replicates.method], len(replicates.main)
    if min(ratio.min() for ratio in replicates.ratios()) >= low:
        low = 1.0
    # Patterns are told apart by sums of fixed 63-bit numbers.
    tags = np.random.default_rng(0).integers(
        2**63, size=(len(replicates.names), 2), dtype=np.uint64
    )
    down, up, moved = (np.zeros(count, dtype=np.uint64) for _ in range(3))
    clean = replicates.method == "jkn"
    for (first, second), ratio in zip(tags, replicates.ratios(), strict=True):
        down += first * (ratio < low)
        if np.isfinite(high):
            up += second * (ratio > high)
        if clean and (factor := _raised(ratio)) is not None:
            moved += first * (np.abs(ratio - 1) > (factor - 1) / 2)
        else:
            clean = False
    psu = pd.factorize(down + up)[0]
    if clean:
        stratum = pd.factorize(moved)[0]
        return stratum, crossed(stratum, psu)
    own = by_level(psu, down)
    opposite = tags[:, 0].sum() - own
    pair = np.where(np.isin(opposite, own), np.minimum(own, opposite), 0)
    return pd.factorize(pair)[0][psu], psu
