"""The flags of an `estimate` command that would fit a table, with what they assume."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cbp_bayes.cli.inspect import columns as roles
from cbp_bayes.cli.inspect.columns import Pair, Profile
from cbp_bayes.cli.job.inputs import data_options, read_main
from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.checks.total_rows import Totals, find_totals
from cbp_bayes.data.tables.join import ERRORS
from cbp_bayes.data.tables.join_keys import texts
from cbp_bayes.errors import InputError, holding_warnings
from cbp_bayes.files.cells.suppression_marks import in_brackets
from cbp_bayes.files.columns import find_column
from cbp_bayes.messages import flag
from cbp_bayes.options.panels import Flags

#: The value of a splitting column that stands for the whole population.
_EVERYONE = re.compile(r"(?i)|(all|total|both|persons|overall)\b.*|t")
#: A confidence level in per cent, before or after its word.
_LEVEL = re.compile(
    r"(?i)(?<![\d.])((?:68|80|9\d)(?:\.\d+)?) ?%? ?(?:CI|conf|margin|MOE|limit)"
    r"|(?:CI|IC|conf\w*|MOE|lower|upper|[lu]c[il])[ _(]*((?:68|80|9\d)(?:\.\d+)?)(?!\d)"
)
#: The Census Bureau's margins, whose level is the default one.
_CENSUS = re.compile(r"\dP?M$|_M\d{3}$|Margin of Error(!!|;)")

#: Numbers with more values than a year has months are measurements, and split no table.
_MOST_CATEGORIES = 12
#: Only so many columns are tried as splitting ones, since each try goes over the whole table.
_SPLITS_TRIED = 30
#: Only so many pairs are tried on `estimate`, since each try reads the file again.
_PAIRS_TRIED = 4
#: At most this many words are proposed as `--missing`, to keep the command short.
_MOST_MISSING = 5
#: Errors grow with the estimates if their rank correlation is above this, over this many rows.
_GROWING = 0.4
_FEWEST_ROWS = 20


@dataclass
class Proposal:
    """Flags, and what the user should check before trusting them."""

    flags: Flags
    checks: list[str] = field(default_factory=list)
    totals: list[Totals] = field(default_factory=list)
    refusal: str = ""  # what `estimate` says against the flags

    def add(self, name: str, *values: str) -> None:
        """Add values to a flag that may be repeated."""
        self.flags[name] = [*self.flags.get(name, ()), *values]

    def assume(self, name: str, value: object, check: str) -> None:
        """Set a flag on a guess, and ask the user to check it."""
        self.flags[name] = value
        self.checks.append(check)


def splitting(frame: pd.DataFrame, columns: list[Profile], area: list[str]) -> list[str]:
    """The columns that tell apart the rows of one area, those that do most first."""
    offered = [
        c.name
        for c in columns
        if c.name not in area
        and 1 <= c.distinct <= len(frame) / 2
        and (c.kind != "numbers" or roles.TIME.search(c.name) or c.distinct <= _MOST_CATEGORIES)
    ][:_SPLITS_TRIED]
    splits: list[str] = []
    count = roles.distinct_rows(frame, area)
    while count < len(frame) and offered:
        gains = {
            name: roles.distinct_rows(frame, [*area, *splits, name]) - count for name in offered
        }
        # A column that describes the result, such as 'Better', tells a few rows apart by chance.
        best = next(name for name in offered if gains[name] >= max(gains.values()) / 2)
        if not gains[best]:
            break
        splits.append(best)
        count += gains[best]
    return splits


def _one_row_each(frame: pd.DataFrame, splits: list[str], proposal: Proposal) -> Mask:
    """Pick one value of each splitting column: the latest period, or everyone, or the commonest."""
    kept = np.ones(len(frame), bool)
    for name in proposal.flags["area"]:
        if (blank := texts(frame[name]) == "").any():
            proposal.add("where", f"{name}!=")
            kept &= ~blank
    for name in splits:
        cells = texts(frame[name])
        counts = cells[kept].value_counts(sort=False)
        common = counts.index[counts >= counts.max() / 2]
        if roles.TIME.search(name):
            value = max(common)
        else:
            value = next(filter(_EVERYONE.fullmatch, common), counts.idxmax())
        if len(counts) > 1:
            proposal.add("where", f"{name}={' '.join(value.split())}")
            kept &= cells == value
    return kept


def _propose_level(pair: Pair, titles: list[str], proposal: Proposal) -> None:
    """The level of margins or limits, as the column's name or the table's titles state it."""
    role, error = next(iter(pair.errors.items()))
    if role not in ("moe", "lower"):
        return
    option = "moe_level" if role == "moe" else "limits_level"
    if stated := _LEVEL.search(error.about) or _LEVEL.search(" ; ".join(titles)):
        proposal.flags[option] = round(float(stated[1] or stated[2]) / 100, 4)
    elif not _CENSUS.search(error.about):
        is_interval = role == "lower" or re.search(r"(?i)conf|\bci\b", error.name)
        check = f"The file does not state the errors' level, so check {flag(option)}."
        proposal.assume(option, 0.95 if is_interval else 0.9, check)


def _is_proportion(proposal: Proposal) -> bool:
    return proposal.flags.get("bounds") == "0,1"


def _propose_population(pair: Pair, size: Profile | None, kept: Mask, proposal: Proposal) -> None:
    """The column of populations, if every area with an estimate has one."""
    if size is None or size is pair.estimate or size in pair.errors.values():
        return
    if (size.numbers[kept & np.isfinite(pair.estimate.numbers)] > 0).all():
        proposal.assume("size", size.name, f"{size.name!r} is taken for each area's population.")


def _propose_cells(pair: Pair, kept: Mask, frame: pd.DataFrame, proposal: Proposal) -> None:
    """The options for text among the numbers, and for errors that are empty or zero."""
    words = set()
    for c in (pair.estimate, *pair.errors.values()):
        if c.words:
            words |= c.words.keys() & map(str, frame[c.name][kept])
    if any(map(in_brackets, words)):
        check = (
            "Numbers in brackets are taken as flagged; --brackets negative is the other reading."
        )
        proposal.assume("brackets", "flag", check)
    if missing := sorted(word for word in words if not re.search(r"\d|^#", word)):
        proposal.add("missing", *missing[:_MOST_MISSING])
    if "n" in proposal.flags or "size" in proposal.flags:
        return
    # A zero is data, whatever its error. The options below would drop it or take it as exact.
    y = pair.estimate.numbers
    whole = 100 if "percent" in proposal.flags else 1 if _is_proportion(proposal) else 0
    has_estimate = np.isfinite(y) & kept
    at_end = has_estimate & ((y == 0) | (y == whole))
    missing_error = has_estimate & frame[[c.name for c in pair.errors.values()]].isna().any(axis=1)
    if missing_error.any() and not missing_error[at_end].any():
        check = (
            "Some estimates have no error. If they are census counts, use --missing-error exact."
        )
        proposal.assume("missing_error", "unsampled", check)
    zero_error = has_estimate & (_standard_errors(pair) == 0)
    if zero_error.any() and not zero_error[at_end].any():
        check = (
            "Some errors are zero, and are taken as exact. If they come from tiny samples, "
            "give --n or --size and leave --zero-variance out."
        )
        proposal.assume("zero_variance", "exact", check)


def _propose_scale(pair: Pair, kept: Mask, proposal: Proposal) -> None:
    """A range, or the log scale for a positive outcome whose errors grow with it."""
    y = pair.estimate.numbers[kept]
    if not np.isfinite(y).any() or np.nanmin(y) < 0 or "transform" in proposal.flags:
        return
    se = _standard_errors(pair)[kept]
    least = pair.errors.get("lower", pair.estimate).numbers[kept]
    correlation = pd.DataFrame({"y": y, "se": se}).corr("spearman", min_periods=_FEWEST_ROWS)
    if roles.is_share(pair.estimate):
        proposal.flags |= {"percent": True} if np.nanmax(y) > 1 else {"bounds": "0,1"}
    elif not (least <= 0).any() and correlation.iloc[0, 1] > _GROWING:
        check = "The errors grow with the estimates, so the log scale is proposed."
        proposal.assume("transform", "log", check)
    elif pair.errors.keys() & {"se", "moe"} and (y < 2 * se).any():
        check = "No estimate is negative, so 0 is taken for the least possible value."
        proposal.assume("bounds", "0,", check)


def _standard_errors(pair: Pair) -> Array:
    """The standard errors up to a factor, which is all that the search for totals needs."""
    if pair.errors.keys() & {"cv", "rse"}:
        return pair.spread * np.abs(pair.estimate.numbers)
    return np.sqrt(np.abs(pair.spread)) if "var" in pair.errors else pair.spread


def in_formula(name: str) -> str:
    """A column's name, in backticks if a formula needs them."""
    return name if name.isidentifier() else f"`{name}`"


@dataclass(frozen=True)
class Inspection:
    """What is known of a table before its estimates are chosen."""

    frame: pd.DataFrame
    columns: list[Profile]
    titles: list[str]
    splits: list[str]
    flags: Flags  # those that read the table and name its areas

    def _rows(self, y: Array | None = None, se: Array | None = None) -> tuple[Proposal, Mask]:
        """The conditions that leave one row for each area and no totals, and the rows left."""
        proposal = Proposal(dict(self.flags))
        kept = _one_row_each(self.frame, self.splits, proposal)
        values = () if y is None or se is None else (y[kept], se[kept])
        proposal.totals = find_totals(self.frame[kept], self.flags["area"], None, *values)
        for totals in proposal.totals:
            if totals.where:
                proposal.add("where", *totals.where)
                kept[np.flatnonzero(kept)[totals.rows]] = False
        return proposal, kept

    def _proposal_for(self, pair: Pair) -> Proposal:
        proposal, kept = self._rows(pair.estimate.numbers, _standard_errors(pair))
        proposal.flags["formula"] = f"{in_formula(pair.estimate.name)} ~ 1"
        proposal.flags |= {role: c.name.removesuffix(ERRORS) for role, c in pair.errors.items()}
        size = roles.sample_size(self.columns)
        if size and (size.numbers[kept & (pair.spread > 0)] >= 1).all():
            proposal.flags["n"] = size.name
        _propose_population(pair, roles.population(self.columns), kept, proposal)
        if "cv" in pair.errors or ("rse" in pair.errors and pair.errors["rse"].error != "rse"):
            proposal.checks.append(
                "A CV is a fraction for --cv, and in per cent for --rse. Check which this is."
            )
        if "n" in pair.errors:
            check = "With no errors, the estimates are taken as proportions of n respondents."
            proposal.assume("transform", "arcsine", check)
        _propose_level(pair, self.titles, proposal)
        _propose_scale(pair, kept, proposal)
        _propose_cells(pair, kept, self.frame, proposal)
        proposal.refusal = _refusal(proposal.flags)
        return proposal

    def proposal(self, pairs: list[Pair]) -> Proposal:
        """The flags for the first pair that `estimate` accepts, or failing that for the first."""
        refused = []
        for proposal in map(self._proposal_for, pairs[:_PAIRS_TRIED]):
            if not proposal.refusal:
                return proposal
            refused.append(proposal)
        return refused[0] if refused else self._rows()[0]


def twin_pairs(frame: pd.DataFrame, columns: list[Profile], kind: str) -> Iterator[Pair]:
    """Estimates with their errors of this kind, which were joined from a second table."""
    numeric = {c.name: c for c in columns if c.kind == "numbers"}
    for name, estimate in numeric.items():
        if not name.endswith(ERRORS):
            with suppress(InputError):
                if error := numeric.get(find_column(frame.columns, name + ERRORS)):
                    yield Pair(estimate, {roles.error_role(kind, error): error})


def proportion_pairs(columns: list[Profile]) -> list[Pair]:
    """The first column of proportions with the sample sizes, which can stand in for errors."""
    size = roles.sample_size(columns)
    shares = [c for c in columns if c.kind == "numbers" and c.distinct > 2 and c.lies_within(0, 1)]
    return [Pair(shares[0], {"n": size})] if size and shares else []


def _refusal(flags: Flags) -> str:
    """What `estimate` would say against these flags, or nothing if it would accept the data."""
    try:
        with holding_warnings():
            AreaData.from_frame(frame=read_main(flags), **data_options(flags))
    except InputError as error:
        return error.message.for_command()
    return ""
