"""The flags of an `estimate` command that would fit a table, with what they assume."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cbp_bayes.cli.inspect import columns as roles
from cbp_bayes.cli.inspect.columns import Pair, Profile
from cbp_bayes.cli.job.tables import error_columns, read_main
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.checks.total_rows import Totals, find_totals
from cbp_bayes.data.tables.join import ERRORS
from cbp_bayes.data.tables.join_keys import texts
from cbp_bayes.errors import InputError, holding_warnings
from cbp_bayes.files.cells.suppression_marks import in_brackets
from cbp_bayes.files.columns import column
from cbp_bayes.options.panels import DATA, Flags, arguments

_EVERYONE = re.compile(r"(?i)|(all|total|both|persons|overall)\b.*|t")
_LEVEL = re.compile(
    r"(?i)(?<![\d.])((?:68|80|9\d)(?:\.\d+)?) ?%? ?(?:CI|conf|margin|MOE|limit)"
    r"|(?:CI|IC|conf\w*|MOE|lower|upper|[lu]c[il])[ _(]*((?:68|80|9\d)(?:\.\d+)?)(?!\d)"
)
_CENSUS = re.compile(r"\dP?M$|_M\d{3}$|Margin of Error(!!|;)")


@dataclass
class Plan:
    """Flags, and what the user should check before trusting them."""

    flags: Flags
    checks: list[str] = field(default_factory=list)
    totals: list[Totals] = field(default_factory=list)

    def add(self, name: str, *values: str) -> None:
        self.flags[name] = [*self.flags.get(name, ()), *values]


def splitting(frame: pd.DataFrame, columns: list[Profile], area: list[str]) -> list[str]:
    """The columns that tell apart the rows of one area, those that do most first."""
    found: list[str] = []
    count = roles.groups(frame, area)
    offered = [
        c.name
        for c in columns
        if c.name not in area
        and 1 <= c.distinct <= len(frame) / 2
        and (c.kind != "numbers" or roles.TIME.search(c.name) or c.distinct <= 12)
    ][:30]
    while count < len(frame) and offered:
        gains = {name: roles.groups(frame, [*area, *found, name]) for name in offered}
        # A column that describes the result, such as 'Better', tells a few rows apart by chance.
        best = next(
            name for name in offered if gains[name] - count >= (max(gains.values()) - count) / 2
        )
        if gains[best] == count:
            break
        found, count = [*found, best], gains[best]
    return found


def _one_row_each(
    frame: pd.DataFrame, area: list[str], splits: list[str], plan: Plan
) -> np.ndarray:
    """Pick one value of each splitting column: the latest period, or everyone, or the commonest."""
    kept = np.ones(len(frame), bool)
    for name in area:
        if (blank := texts(frame[name]) == "").any():
            plan.add("where", f"{name}!=")
            kept &= ~blank
    for name in splits:
        cells = texts(frame[name])
        counts = cells[kept].value_counts(sort=False)
        common = list(counts.index[counts >= counts.max() / 2])
        everyone = [value for value in common if _EVERYONE.fullmatch(value)]
        value = max(common) if roles.TIME.search(name) else (everyone or [counts.idxmax()])[0]
        if len(counts) > 1:
            plan.add("where", f"{name}={' '.join(value.split())}")
            kept &= cells == value
    return kept


def _level(pair: Pair, titles: list[str], plan: Plan) -> None:
    role, error = next(iter(pair.errors.items()))
    if role not in ("moe", "lower"):
        return
    option, default = ("moe_level", 0.9) if role == "moe" else ("limits_level", 0.95)
    found = _LEVEL.search(error.about) or _LEVEL.search(" ; ".join(titles))
    if found:
        plan.flags[option] = round(float(found[1] or found[2]) / 100, 4)
    elif not _CENSUS.search(error.about):
        confidence = re.search(r"(?i)conf|\bci\b", error.name)
        plan.flags[option] = 0.95 if confidence else default
        plan.checks.append(f"The file does not state the errors' level, so check {option}=.")


def _cells(pair: Pair, kept: np.ndarray, frame: pd.DataFrame, plan: Plan) -> None:
    """The options for text among the numbers, and for errors that are empty or zero."""
    used = [pair.estimate, *pair.errors.values()]
    words = {
        str(cell) for c in used if c.words for cell in frame[c.name][kept] if str(cell) in c.words
    }
    if any(map(in_brackets, words)):
        plan.flags["brackets"] = "flag"
        plan.checks.append(
            'Numbers in brackets are taken as flagged; brackets="negative" is the other reading.'
        )
    if absent := sorted(w for w in words if not re.search(r"\d|^#", w))[:5]:
        plan.add("missing", *absent)
    valued = np.isfinite(pair.estimate.numbers) & kept
    if any(frame[c.name][valued].isna().any() for c in used[1:]) and "n" not in plan.flags:
        plan.flags["missing_error"] = "unsampled"
        plan.checks.append(
            'Some estimates have no error. If they are census counts, use missing_error="exact".'
        )
    if (_standard_errors(pair)[kept] == 0).any() and "n" not in plan.flags:
        plan.flags["zero_variance"] = "exact"
        plan.checks.append(
            "Some errors are zero, and are taken as exact. If they come from tiny samples, give n=."
        )


def _scale(pair: Pair, kept: np.ndarray, plan: Plan) -> None:
    """A range, or the log scale for a positive outcome whose errors grow with it."""
    values, se = pair.estimate.numbers[kept], _standard_errors(pair)[kept]
    least = pair.errors.get("lower", pair.estimate).numbers[kept]
    if not np.isfinite(values).any() or np.nanmin(values) < 0 or "transform" in plan.flags:
        return
    ranks = pd.DataFrame({"y": values, "se": se}).corr("spearman", min_periods=20)
    if roles.is_share(pair.estimate):
        plan.flags |= {"percent": True} if np.nanmax(values) > 1 else {"bounds": "0,1"}
    elif not (least <= 0).any() and ranks.iloc[0, 1] > 0.4:
        plan.flags["transform"] = "log"
        plan.checks.append("The errors grow with the estimates, so the log scale is proposed.")
    elif pair.errors.keys() & {"se", "moe"} and (values < 2 * se).any():
        plan.flags["bounds"] = "0,"
        plan.checks.append("No estimate is negative, so 0 is taken for the least possible value.")


def _standard_errors(pair: Pair) -> np.ndarray:
    """Up to a factor, which is all that the search for totals needs."""
    if pair.errors.keys() & {"cv", "rse"}:
        return pair.spread * np.abs(pair.estimate.numbers)
    return np.sqrt(np.abs(pair.spread)) if "var" in pair.errors else pair.spread


def formula(name: str, terms: str = "1") -> str:
    """The formula for a column, in backticks if it needs them."""
    return f"{name} ~ {terms}" if name.isidentifier() else f"`{name}` ~ {terms}"


def plan_for(
    pair: Pair | None,
    frame: pd.DataFrame,
    columns: list[Profile],
    titles: list[str],
    flags: Flags,
    splits: list[str],
) -> Plan:
    """The flags that fit this pair, added to `flags`, which read the table and name its areas."""
    plan, area = Plan(dict(flags)), flags["area"]
    kept = _one_row_each(frame, area, splits, plan)
    y, se = (pair.estimate.numbers[kept], _standard_errors(pair)[kept]) if pair else (None, None)
    plan.totals = find_totals(frame[kept], area, None, y, se)
    for found in (found for found in plan.totals if found.where):
        plan.add("where", *found.where)
        kept[np.flatnonzero(kept)[found.rows]] = False
    if pair is None:
        return plan
    plan.flags["formula"] = formula(pair.estimate.name)
    plan.flags |= {role: c.name.removesuffix(ERRORS) for role, c in pair.errors.items()}
    if (size := roles.sample_size(columns)) and (size.numbers[kept & (pair.spread > 0)] >= 1).all():
        plan.flags["n"] = size.name
    if "cv" in pair.errors or ("rse" in pair.errors and pair.errors["rse"].error != "rse"):
        plan.checks.append(
            "A CV is a fraction for cv=, and in per cent for rse=. Check which this is."
        )
    if pair.errors.keys() == {"n"}:
        plan.flags["transform"] = "arcsine"
        plan.checks.append(
            "With no errors, the estimates are taken as proportions of n respondents."
        )
    _level(pair, titles, plan)
    _cells(pair, kept, frame, plan)
    _scale(pair, kept, plan)
    return plan


def offered_pairs(frame: pd.DataFrame, columns: list[Profile], kind: str | None) -> Iterator[Pair]:
    """Estimates with their errors. `kind` is what a second table of errors is said to hold."""
    named = {c.name: c for c in columns}
    if kind:
        for c in columns:
            if c.kind == "numbers" and not c.name.endswith(ERRORS):
                try:
                    error = named[column(frame, c.name + ERRORS).name]
                except InputError:
                    continue
                if error.kind == "numbers":
                    yield Pair(c, {roles.relative(kind, error): error})
        return
    found = list(roles.pairs(columns))
    yield from found
    if not found and (size := roles.sample_size(columns)):
        for c in columns:
            inside = not ((c.numbers < 0) | (c.numbers > 1)).any()
            if c.kind == "numbers" and c.distinct > 2 and inside:
                yield Pair(c, {"n": size})
                return


def refusal(flags: Flags) -> str:
    """What `estimate` would say against these flags, or nothing if it would accept the data."""
    try:
        with holding_warnings():
            options = error_columns(flags, arguments(flags, *DATA))
            AreaData.from_frame(frame=read_main(flags), **options)
    except InputError as error:
        return str(error)
    return ""
