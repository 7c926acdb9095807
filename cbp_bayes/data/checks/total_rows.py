"""Find rows that sum up the other rows, such as a state among its tracts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Index, Mask
from cbp_bayes.data.checks import hierarchies
from cbp_bayes.errors import warn
from cbp_bayes.files.columns import key
from cbp_bayes.messages import Message, arg, listing

#: Of a longer table, only this many rows at each end are read as text. Totals stand there.
_READ = 10_000
_NAME_COLUMNS = 4
_NUMBER_COLUMNS = 40


@dataclass(frozen=True)
class Totals:
    """Rows that look like totals, and the filter that drops them."""

    rows: Index
    reasons: tuple[str, ...]
    where: tuple[str, ...]  # empty if no column tells these rows apart
    message: Message


@dataclass(frozen=True)
class _Areas:
    """What is known of each area. One with several rows, as over time, has their mean."""

    codes: list[str]
    names: list[list[str]]  # further columns that tell the areas apart
    y: Array
    se: Array
    counts: dict[Any, Array]  # further columns of numbers

    @property
    def vagueness(self) -> Array:
        """The standard error as a share of the estimate, which suits counts and rates alike."""
        with np.errstate(all="ignore"):
            return self.se / self.y if (self.y[np.isfinite(self.y)] >= 0).all() else self.se

    def sharper(self, at: int, others: Any) -> bool | None:
        """Whether an area is more precise than nine in ten of the others, if that is known."""
        own, rest = self.vagueness[at], self.vagueness[others]
        rest = rest[rest > 0]
        return bool(np.mean(own < rest) >= 0.9) if np.isfinite(own) and len(rest) else None

    def pooled(self, members: dict[int, list[int]]) -> bool:
        """Whether each of these areas is over twice as precise as any of its many members."""
        vague = np.where(self.vagueness > 0, self.vagueness, np.inf)
        groups = [(at, others) for at, others in members.items() if others]
        return all(len(rest) > 9 and 2 * vague[at] < vague[rest].min() for at, rest in groups)


def _zero_filled(areas: _Areas) -> list[int]:
    """A list may just start from 0, so such codes count only with a second sign."""
    members = hierarchies.zero_filled(areas.codes)
    if not members:
        return []
    signs = [areas.sharper(at, others) for at, others in members.items() if len(others) > 1]
    known = [sign for sign in signs if sign is not None]
    # Counties are numbered 001, 003, 005, which no plain list is.
    ends = [{areas.codes[at][-2:] for at in others} for others in members.values() if others]
    odd = np.mean([{"01", "03"} <= own and "02" not in own for own in ends]) > 0.5
    sharp = bool(known) and np.mean(known) > 0.7
    counting = all({"01", "02", "03"} <= own for own in ends)
    telling = len(known) > 2 or (not counting and areas.pooled(members))
    wanted = (sharp or not known) if odd else sharp and telling
    return list(members) if wanted else []


def _by_text(areas: _Areas) -> Iterator[tuple[str, list[int]]]:
    for texts in (areas.codes, *areas.names):
        yield "code", hierarchies.higher_level(texts)
        yield "name", hierarchies.called_total(texts)
        yield "name", hierarchies.named_in_others(texts)
        nations = hierarchies.called_nation(texts)
        others = np.ones(len(texts), dtype=bool)
        others[nations] = False
        yield "name", [at for at in nations if areas.sharper(at, others) is not False]
    yield "code", hierarchies.stems_of_others(areas.codes)
    yield "code", _zero_filled(areas)


def _sum_of_others(values: Array, tolerance: float) -> list[int]:
    """The place of a value that equals the sum of four or more positive others.

    Only at an end of the table may it be off by the whole `tolerance`.
    """
    values = np.where(np.isfinite(values), values, 0)
    top = int(values.argmax())
    if values.min() < 0 or np.count_nonzero(values) < 5:
        return []
    others = np.delete(values, top)
    # Small whole numbers add up by chance, as do the terms of a doubling series.
    chance = (values[top] < 100 and not (values % 1).any()) or others.max() > 0.499 * values[top]
    tolerance = tolerance if top in (0, len(values) - 1) else min(tolerance, 2e-4)
    return [top] if not chance and abs(others.sum() / values[top] - 1) <= tolerance else []


def _mean_of_others(y: Array, se: Array) -> list[int]:
    """The place of a row, at an end of the table, that is the others pooled."""
    usable = np.flatnonzero(np.isfinite(y) & (se > 0) & np.isfinite(se))
    if len(usable) < 9:
        return []
    top = usable[se[usable].argmin()]
    others = usable[usable != top]
    weights = (se[top] / se[others]) ** 2
    gap = abs(y[top] - np.average(y[others], weights=weights))
    pooled = 0.7 < weights.sum() < 1.4 and weights.max() < 0.25 and gap < 0.15 * y[others].std()
    return [int(top)] if pooled and top in usable[[0, -1]] else []


def _by_value(areas: _Areas, known: Mask) -> Iterator[tuple[str, list[int]]]:
    y = np.where(known, np.nan, areas.y)
    yield "value", _sum_of_others(y, 0.005) + _mean_of_others(y, areas.se)
    for name, values in areas.counts.items():
        yield f"value of {name!r}", _sum_of_others(np.where(known, np.nan, values), 2e-4)


def _texts(values: Any) -> list[str]:
    cells = zip(values.tolist(), np.asarray(pd.isna(values)).tolist(), strict=True)
    return ["" if gap else v.strip() if type(v) is str else key(v) for v, gap in cells]


def _gather(
    table: pd.DataFrame, area_columns: Sequence[Any], codes: Any, y: Any, se: Any
) -> tuple[_Areas, Index]:
    """The areas, and each row's place among them."""
    if area_columns:
        parts = [_texts(table[name]) for name in area_columns]
        labels = parts[0] if len(parts) == 1 else list(map("".join, zip(*parts, strict=True)))
        distinct = labels if len(parts) == 1 else list(map("\0".join, zip(*parts, strict=True)))
    else:
        labels = distinct = _texts(
            table.index.to_flat_index() if codes is None else np.asarray(codes)
        )
    member = pd.factorize(np.array(distinct, dtype=object))[0]
    first = np.unique(member, return_index=True)[1]
    names: list[list[str]] = []
    counts: dict[Any, Array] = {}
    for at, (name, kind) in enumerate(table.dtypes.items()):
        if name in area_columns:
            continue
        if kind.kind in "iuf" and len(first) == len(table) and len(counts) < _NUMBER_COLUMNS:
            counts[name] = table.iloc[:, at].to_numpy(dtype=float, na_value=np.nan)
        elif kind.kind in "OUT" and len(names) < _NAME_COLUMNS and at < 12:
            texts = _texts(table.iloc[first, at])
            if len(set(texts)) > len(texts) / 2:
                names.append(texts)

    def mean(values: Any) -> Array:
        values = np.full(len(table), np.nan) if values is None else np.asarray(values, dtype=float)
        with np.errstate(invalid="ignore"):
            seen = np.isfinite(values)
            return np.bincount(member, np.where(seen, values, 0)) / np.bincount(member, seen)

    return _Areas([labels[at] for at in first], names, mean(y), mean(se), counts), member


def _filters(table: pd.DataFrame, area_columns: Sequence[Any], rows: Mask) -> Iterator[list[str]]:
    """Ways to drop just these rows, by each column that can."""
    text = [name for name, kind in table.dtypes.items() if kind.kind in "OUT"][:12]
    for name in dict.fromkeys([*area_columns, *text]):
        if table[name].ndim > 1 or table[name][rows].isna().any():
            continue
        texts = np.array(_texts(table[name]), dtype=object)
        dropped, kept = list(dict.fromkeys(texts[rows])), set(texts[~rows])
        if not kept.isdisjoint(dropped):
            continue
        if len(dropped) <= 3:
            yield [f"{name}!={value}" for value in dropped]
            continue
        for size in range(1, min(12, max(map(len, dropped))) + 1):
            for cut, pattern in ((slice(size), "^({})"), (slice(-size, None), "({})$")):
                ends = sorted({value[cut] for value in dropped})
                if not any(value[cut] in ends for value in kept):
                    ends = [re.escape(end) + "$" * (len(end) < size) for end in ends]
                    yield [f"{name}!~{pattern.format('|'.join(ends))}"]
        if len({len(value) for value in kept}) == 1 and len(min(kept)) not in map(len, dropped):
            yield [f"{name}~^.{{{len(min(kept))}}}$"]
        yield [f"{name}!~^({'|'.join(map(re.escape, dropped))})$"]


def _message(shown: list[str], reasons: tuple[str, ...], where: tuple[str, ...]) -> Message:
    one, signs = len(shown) == 1, " and ".join(reasons)
    subject = f"{shown[0]} looks" if one else f"{len(shown):,} areas ({listing(shown, 4)}) look"
    remedy = Message.of(f"remove {'it' if one else 'them'} from the table")
    if where:
        quoted = ", ".join(f'"{text}"' for text in where)
        given = arg("where", list(where), quoted if len(where) == 1 else f"[{quoted}]")
        remedy = f"drop {'it' if one else 'them'} with " + given + " when the table is read"
    return (
        f"{subject} like {'a total' if one else 'totals'} of other rows, by {signs}. A total "
        f"that is fitted as one more area distorts the others' estimates. If so, " + remedy + "."
    )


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
    if len(table) > 2 * _READ:
        read = np.r_[read[:_READ], read[-_READ:]]
        codes, y, se = (None if v is None else np.asarray(v)[read] for v in (codes, y, se))
    part = table if len(read) == len(table) else table.iloc[read]
    areas, member = _gather(part, list(area_columns), codes, y, se)
    found, reasons = np.zeros(len(areas.codes), dtype=bool), []
    for look in (lambda: _by_text(areas), lambda: _by_value(areas, found)):
        for reason, places in look():
            if 0 < len(places) <= len(found) / 2:
                found[places] = True
                reasons.append(reason)
    if not found.any():
        return []
    rows = np.zeros(len(table), dtype=bool)
    rows[read[found[member]]] = True
    filters = _filters(table, area_columns, rows)
    # A filter on the codes is preferred, unless another is far shorter.
    where = tuple(min(filters, key=lambda texts: len("".join(texts)) // 60, default=()))
    labelled = bool(area_columns) or codes is not None or not areas.names
    columns = [areas.codes] * labelled + areas.names
    wordy = max(columns, key=lambda texts: sum(c.isalpha() for c in "".join(texts[:50])))
    shown = [
        repr(wordy[at] or columns[0][at])
        + (f" ({columns[0][at]})" if wordy[at] and wordy is not columns[0] else "")
        for at in np.flatnonzero(found)
    ]
    signs = tuple(dict.fromkeys(reasons))
    return [Totals(np.flatnonzero(rows), signs, where, _message(shown, signs, where))]


def warn_of_totals(
    table: pd.DataFrame, area_columns: Sequence[Any], codes: Any, y: Any, se: Any
) -> None:
    """Warn of the rows that `find_totals` finds."""
    for total in find_totals(table, area_columns, codes, y, se):
        warn(total.message, "totals")
