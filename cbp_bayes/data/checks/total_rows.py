"""Find rows that sum up the other rows, such as a state among its tracts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.checks import hierarchies
from cbp_bayes.files.columns import key
from cbp_bayes.messages import Message, arg, listing

#: Of a longer table, only this many rows at each end are read as text. Totals stand there.
_ROWS_READ = 10_000
#: For speed, names are read from this many columns among the first few, and sums from so many.
_NAME_COLUMNS = 4
_FIRST_COLUMNS = 12
_NUMBER_COLUMNS = 40
#: The column with the most letters in this many rows names the areas in the warning.
_ROWS_SAMPLED = 50

#: A total has more respondents than its parts, so it is more precise than this share of them.
_MORE_PRECISE_THAN = 0.9
#: Codes that end in zeros are totals if over this share of them are that precise.
_PRECISE_PARENTS = 0.7
#: A total is over twice as precise as any of its parts only if it has many, such as this number.
_MANY_MEMBERS = 10

#: A sum is sought among at least this many values. Whole numbers below `_LEAST_SUM` add up by
#: chance, as does a doubling series, whose largest term is about half of its sum.
_FEWEST_TERMS = 5
_LEAST_SUM = 100
_LARGEST_TERM = 0.499
#: A sum may be off by this share, for rounding. An estimate at an end of the table may be off more.
_ROUNDING = 2e-4
_ROUNDING_AT_END = 0.005

#: A pooled mean is sought among at least this many estimates. Its precision is about the sum of the
#: others', none of which holds a large share of it, and it lies within so many sd of their mean.
_FEWEST_ESTIMATES = 9
_PRECISION_RATIO = (0.7, 1.4)
_LARGEST_SHARE = 0.25
_LARGEST_GAP = 0.15

#: A filter names up to this many values. More are told by a start or an end of up to this length.
_MOST_NAMED = 3
_LONGEST_AFFIX = 12
#: Filters are compared by their length in steps of this many characters, and then by their order.
_FILTER_STEP = 60


@dataclass(frozen=True)
class Totals:
    """Rows that look like totals, and the filter that drops them."""

    rows: Index
    where: tuple[str, ...]  # empty if no column tells these rows apart
    message: Message


@dataclass(frozen=True)
class _AreaFacts:
    """What is known of each area. One with several rows, as over time, has their mean."""

    codes: list[str]
    names: list[list[str]]  # further columns that tell the areas apart
    y: Array
    se: Array
    counts: dict[Any, Array]  # further columns of numbers

    @cached_property
    def cv(self) -> Array:
        """The relative standard error, or the plain one if some estimate is negative."""
        with np.errstate(all="ignore"):
            return self.se / self.y if (self.y[np.isfinite(self.y)] >= 0).all() else self.se

    def more_precise(self, area: int, others: Any) -> bool | None:
        """Whether an area is more precise than nearly all of the others, if that is known."""
        rest = self.cv[others]
        rest = rest[rest > 0]
        if not np.isfinite(self.cv[area]) or not len(rest):
            return None
        return bool(np.mean(self.cv[area] < rest) >= _MORE_PRECISE_THAN)

    def pooled(self, members: dict[int, list[int]]) -> bool:
        """Whether each of these areas is over twice as precise as any of its many members."""
        cv = np.where(self.cv > 0, self.cv, np.inf)
        return all(
            len(parts) >= _MANY_MEMBERS and 2 * cv[parent] < cv[parts].min()
            for parent, parts in members.items()
            if parts
        )


def _zero_filled(areas: _AreaFacts) -> list[int]:
    """A list may just start from 0, so such codes count only with a second sign."""
    members = hierarchies.zero_filled(areas.codes)
    if not members:
        return []
    signs = [areas.more_precise(area, parts) for area, parts in members.items() if len(parts) > 1]
    known = [sign for sign in signs if sign is not None]
    precise = bool(known) and np.mean(known) > _PRECISE_PARENTS
    endings = [{areas.codes[part][-2:] for part in parts} for parts in members.values() if parts]
    # Counties are numbered 001, 003, 005, which no plain list is.
    if np.mean([{"01", "03"} <= ends and "02" not in ends for ends in endings]) > 0.5:
        return list(members) if precise or not known else []
    counting = all({"01", "02", "03"} <= ends for ends in endings)
    # One or two precise rows may be chance, unless they are far more precise.
    telling = len(known) > 2 or (not counting and areas.pooled(members))
    return list(members) if precise and telling else []


def _by_text(areas: _AreaFacts) -> Iterator[tuple[str, list[int]]]:
    """Each kind of sign in the codes and the names, with the areas that show it."""
    for texts in (areas.codes, *areas.names):
        yield "code", hierarchies.higher_level(texts)
        yield "name", hierarchies.called_total(texts)
        yield "name", hierarchies.named_in_others(texts)
        nations = hierarchies.called_nation(texts)
        others = np.delete(np.arange(len(texts)), nations)
        yield "name", [area for area in nations if areas.more_precise(area, others) is not False]
    yield "code", hierarchies.stems_of_others(areas.codes)
    yield "code", _zero_filled(areas)


def _sum_of_others(values: Array, tolerance_at_end: float) -> list[int]:
    """The place of a value that equals the sum of the others, which must not be negative."""
    values = np.where(np.isfinite(values), values, 0)
    if values.min() < 0 or np.count_nonzero(values) < _FEWEST_TERMS:
        return []
    top = int(values.argmax())
    others = np.delete(values, top)
    small_integers = values[top] < _LEAST_SUM and not (values % 1).any()
    if small_integers or others.max() > _LARGEST_TERM * values[top]:
        return []
    tolerance = tolerance_at_end if top in (0, len(values) - 1) else _ROUNDING
    return [top] if abs(others.sum() / values[top] - 1) <= tolerance else []


def _mean_of_others(y: Array, se: Array) -> list[int]:
    """The place of a row, at an end of the table, that is the others pooled."""
    usable = np.flatnonzero(np.isfinite(y) & (se > 0) & np.isfinite(se))
    if len(usable) < _FEWEST_ESTIMATES:
        return []
    best = usable[se[usable].argmin()]
    others = usable[usable != best]
    weights = (se[best] / se[others]) ** 2
    low, high = _PRECISION_RATIO
    as_precise = low < weights.sum() < high and weights.max() < _LARGEST_SHARE
    central = abs(y[best] - np.average(y[others], weights=weights)) < _LARGEST_GAP * y[others].std()
    return [int(best)] if as_precise and central and best in usable[[0, -1]] else []


def _by_value(areas: _AreaFacts, is_total: Mask) -> Iterator[tuple[str, list[int]]]:
    """As `_by_text`, for the figures. Each search leaves out the totals that are known by then."""
    y = np.where(is_total, np.nan, areas.y)
    yield "value", _sum_of_others(y, _ROUNDING_AT_END) + _mean_of_others(y, areas.se)
    for name, values in areas.counts.items():
        yield f"value of {name!r}", _sum_of_others(np.where(is_total, np.nan, values), _ROUNDING)


def _texts(values: Any) -> list[str]:
    """Each cell as text, and '' for an empty one."""
    gaps = np.asarray(pd.isna(values)).tolist()
    cells = ("" if gap else cell for cell, gap in zip(values.tolist(), gaps, strict=True))
    return [cell.strip() if type(cell) is str else key(cell) for cell in cells]


def _gather(
    table: pd.DataFrame, area_columns: Sequence[Any], codes: Any, y: Any, se: Any
) -> tuple[_AreaFacts, Index]:
    """The areas, and each row's place among them."""
    if area_columns:
        parts = [_texts(table[name]) for name in area_columns]
    else:
        parts = [_texts(table.index.to_flat_index() if codes is None else np.asarray(codes))]
    row_keys = list(map("\0".join, zip(*parts, strict=True)))
    member = pd.factorize(np.array(row_keys, dtype=object))[0]
    first = np.unique(member, return_index=True)[1]
    names: list[list[str]] = []
    counts: dict[Any, Array] = {}
    for place, (name, dtype) in enumerate(table.dtypes.items()):
        if name in area_columns:
            continue
        if dtype.kind in "iuf" and len(first) == len(table) and len(counts) < _NUMBER_COLUMNS:
            counts[name] = table.iloc[:, place].to_numpy(dtype=float, na_value=np.nan)
        elif dtype.kind in "OUT" and len(names) < _NAME_COLUMNS and place < _FIRST_COLUMNS:
            texts = _texts(table.iloc[first, place])
            if len(set(texts)) > len(texts) / 2:
                names.append(texts)

    def mean(values: Any) -> Array:
        values = np.full(len(table), np.nan) if values is None else np.asarray(values, dtype=float)
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return np.bincount(member, np.where(known, values, 0)) / np.bincount(member, known)

    labels = ["".join([part[row] for part in parts]) for row in first]
    return _AreaFacts(labels, names, mean(y), mean(se), counts), member


def _filters(table: pd.DataFrame, area_columns: Sequence[Any], rows: Mask) -> Iterator[list[str]]:
    """Ways to drop just these rows, by each column that can. The codes come first."""
    text_columns = [name for name, dtype in table.dtypes.items() if dtype.kind in "OUT"]
    for name in dict.fromkeys([*area_columns, *text_columns[:_FIRST_COLUMNS]]):
        if table[name].ndim > 1 or table[name][rows].isna().any():
            continue
        texts = np.array(_texts(table[name]), dtype=object)
        dropped = list(dict.fromkeys(texts[rows]))
        kept = set(texts[~rows])
        if not kept.isdisjoint(dropped):
            continue
        if len(dropped) <= _MOST_NAMED:
            yield [f"{name}!={value}" for value in dropped]
            continue
        for size in range(1, min(_LONGEST_AFFIX, max(map(len, dropped))) + 1):
            for cut, pattern in ((slice(size), "^({})"), (slice(-size, None), "({})$")):
                affixes = sorted({value[cut] for value in dropped})
                if not any(value[cut] in affixes for value in kept):
                    choices = (re.escape(a) + ("$" if len(a) < size else "") for a in affixes)
                    yield [f"{name}!~{pattern.format('|'.join(choices))}"]
        lengths = set(map(len, kept))
        if len(lengths) == 1 and lengths.isdisjoint(map(len, dropped)):
            yield [f"{name}~^.{{{min(lengths)}}}$"]
        yield [f"{name}!~^({'|'.join(map(re.escape, dropped))})$"]


def _shown(columns: list[list[str]], totals: Index) -> list[str]:
    """The totals by their wordiest column, each with its code from the first one."""
    codes = columns[0]
    names = max(columns, key=lambda texts: sum(map(str.isalpha, "".join(texts[:_ROWS_SAMPLED]))))
    return [
        f"{names[k]!r} ({codes[k]})" if names[k] and names is not codes else repr(codes[k])
        for k in totals
    ]


def _message(shown: list[str], signs: list[str], where: tuple[str, ...]) -> Message:
    if len(shown) == 1:
        opening = f"{shown[0]} looks like a total"
        them = "it"
    else:
        opening = f"{len(shown):,} areas ({listing(shown, 4)}) look like totals"
        them = "them"
    finding = Message.of(
        f"{opening} of other rows, by {' and '.join(dict.fromkeys(signs))}. A total that is fitted "
        "as one more area distorts the others' estimates. If so, "
    )
    if not where:
        return finding + f"remove {them} from the table."
    quoted = ", ".join(f'"{text}"' for text in where)
    option = arg("where", list(where), written=quoted if len(where) == 1 else f"[{quoted}]")
    return finding + f"drop {them} with " + option + " when the table is read."


def find_totals(
    table: pd.DataFrame,
    area_columns: Sequence[Any] = (),
    codes: Any = None,
    y: Any = None,
    se: Any = None,
) -> list[Totals]:
    """The rows that look like totals by their codes, names or values, as one finding or none.

    `codes` serves if no column holds them. It, `y` and `se` have one entry for each row.
    """
    if len(table) < 3:
        return []
    read = np.arange(len(table))
    part = table
    if len(table) > 2 * _ROWS_READ:
        read = np.r_[read[:_ROWS_READ], read[-_ROWS_READ:]]
        part = table.iloc[read]
        codes, y, se = (None if v is None else np.asarray(v)[read] for v in (codes, y, se))
    areas, member = _gather(part, list(area_columns), codes, y, se)
    is_total = np.zeros(len(areas.codes), dtype=bool)
    signs = []
    for sign, places in chain(_by_text(areas), _by_value(areas, is_total)):
        if 0 < len(places) <= len(is_total) / 2:
            is_total[places] = True
            signs.append(sign)
    if not signs:
        return []
    rows = np.zeros(len(table), dtype=bool)
    rows[read[is_total[member]]] = True
    filters = _filters(table, area_columns, rows)
    where = tuple(min(filters, key=lambda texts: len("".join(texts)) // _FILTER_STEP, default=()))
    # Row numbers name the totals only if nothing else does.
    numbered = not area_columns and codes is None
    columns = areas.names if numbered and areas.names else [areas.codes, *areas.names]
    message = _message(_shown(columns, np.flatnonzero(is_total)), signs, where)
    return [Totals(np.flatnonzero(rows), where, message)]
