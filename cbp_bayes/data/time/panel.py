"""`Panel`: the area and the period of each row of a long table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.tables.area_codes import comparable
from cbp_bayes.data.time.correlation import correlation_of_errors
from cbp_bayes.data.time.periods import Timeline, given_timeline, period_names, read_timeline
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import counted, listing, phrase
from cbp_bayes.record import Record

#: Each area's periods are handled as one dense block.
_MOST_PERIODS = 120
#: Areas times periods, absent cells included.
_MOST_CELLS = 5_000_000
#: A period of up to this many digits is kept as a number, which a float still holds exactly.
_MOST_DIGITS = 15
#: The step is the smallest gap between periods, or that gap cut into up to this many parts.
_MOST_DIVISIONS = 5


def blank_of(dtype: np.dtype) -> Any:
    """What stands in a cell that has no row."""
    return {"b": False, "O": "", "U": "", "i": -1}.get(dtype.kind, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Rows stay in input order. Areas are in order of first appearance, and periods in time's."""

    name: str  # of the column of periods
    codes: np.ndarray  # of the areas, each once
    periods: np.ndarray  # numbers, dates or text
    positions: Array  # of the periods, in steps from the first
    step: str  # for example, "1 year"
    area_index: np.ndarray  # by row
    period_index: np.ndarray  # by row
    correlation: Array  # of an area's sampling errors, period by period
    stated: bool  # whether that correlation was given or read, and not merely assumed

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of areas."""
        return len(self.periods), len(self.codes)

    @cached_property
    def rows(self) -> np.ndarray:
        """Each cell's row, by period and area, or -1 if the table does not have it."""
        rows = np.full(self.shape, -1)
        rows[self.period_index, self.area_index] = np.arange(len(self.area_index))
        return rows

    @property
    def lags(self) -> Array:
        """The steps between each pair of periods."""
        return np.abs(self.positions[:, None] - self.positions)

    @property
    def whole_steps(self) -> bool:
        """Whether every lag is a whole number, which a negative autocorrelation needs."""
        return not (self.positions % 1).any()

    @property
    def correlated(self) -> bool:
        return bool(np.triu(self.correlation, 1).any())

    @property
    def record(self) -> Record:
        """What a result records."""
        positions = zip(period_names(self.periods), self.positions.tolist(), strict=True)
        return Record(
            time=self.name,
            time_step=self.step,
            time_positions=dict(positions),
            sampling_errors="correlated" if self.correlated else "independent",
        )

    @cached_property
    def row_names(self) -> np.ndarray:
        """For messages: '01003 in 2019'."""
        suffixes = np.array([f" in {name}" for name in period_names(self.periods)], dtype=object)
        return keys(self.codes).to_numpy()[self.area_index] + suffixes[self.period_index]

    def correlate(self, normals: Array) -> Array:
        """Independent normals, as (rows, draws), with the sampling errors' correlation."""
        correlated = np.empty(normals.shape)
        patterns, member = np.unique(self.rows >= 0, axis=1, return_inverse=True)
        for number, pattern in enumerate(patterns.T):
            rows = self.rows[np.ix_(pattern, member.ravel() == number)]
            root = np.linalg.cholesky(self.correlation[np.ix_(pattern, pattern)])
            correlated[rows] = np.tensordot(root, normals[rows], 1)
        return correlated

    def grid(self, values: np.ndarray, axis: int = 0, blank: Any = None) -> np.ndarray:
        """An array whose axis of rows has become two, period and area. It may be a view."""
        axis %= values.ndim
        before = values.shape[:axis]
        after = values.shape[axis + 1 :]
        in_order = np.arange(self.rows.size)
        if np.array_equal(self.rows.ravel(), in_order):
            return values.reshape(*before, *self.shape, *after)
        if np.array_equal(self.rows.T.ravel(), in_order):
            return values.reshape(*before, *self.shape[::-1], *after).swapaxes(axis, axis + 1)
        grid = np.moveaxis(values, axis, 0)[self.rows]
        if (self.rows < 0).any():
            grid[self.rows < 0] = blank_of(values.dtype) if blank is None else blank
        return np.moveaxis(grid, (0, 1), (axis, axis + 1))


def _labels(column: pd.Series) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each row's period, and the periods with their names, in order of first appearance."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    member, distinct = pd.factorize(column)
    values = np.asarray(distinct)
    texts = np.array([*period_names(values), ""], dtype=object)
    if (missing := (texts == "")[member]).any():
        raise InputError(
            f"column {column.name!r} has no period in "
            f"{counted(np.flatnonzero(missing) + 1, 'data row')}. Fill them in or remove them."
        )
    merged, names = pd.factorize(texts[:-1])
    if len(names) > _MOST_PERIODS:
        raise InputError(
            f"column {column.name!r} has {len(names):,} periods and the limit is {_MOST_PERIODS}. "
            + phrase("Check that {time=} names the right column, or keep the latest periods.")
        )
    if values.dtype.kind == "M":
        values = values.astype("datetime64[ns]")
    elif all(n.isdecimal() and len(n) <= _MOST_DIGITS and n == str(int(n)) for n in names):
        values = names.astype(np.int64)
    elif values.dtype.kind not in "iuf":
        values = names
    return merged[member], values, list(names)


def _timeline(column: pd.Series, names: list[str], order: Any) -> Timeline:
    line = read_timeline(names) if order is None else given_timeline(names, order)
    if line is None and getattr(column.dtype, "ordered", False):
        line = given_timeline(names, column.cat.categories)
    if line is None:
        raise InputError(
            f"the order of the periods in column {column.name!r} cannot be told "
            f"({listing(names)}). "
            + phrase(
                "List them from first to last in {time_order=}, or write them as "
                "years or as dates like 2020-03-31."
            )
        )
    tied = pd.Index(line.positions).duplicated(keep=False)
    if tied.any():
        raise InputError(
            f"column {column.name!r} has {counted(np.array(names)[tied], 'label')} that stand for "
            "the same time. Write each period in one way."
        )
    return line


def _step(positions: Array) -> float:
    """The gaps' common measure, or the smallest gap if they have none near its size."""
    gaps = np.diff(positions)
    least = gaps.min() if len(gaps) else 1.0
    for step in least / np.arange(1, _MOST_DIVISIONS + 1):
        if np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=1e-6):
            return float(step)
    return float(least)


def read_panel(
    codes: np.ndarray,
    column: pd.Series,
    time_order: Any = None,
    window: float | None = None,
    error_correlation: Any = None,
) -> Panel:
    """The panel of a table with these area codes, which may repeat, and this column of periods."""
    if not len(codes):
        raise InputError("the table has no rows. Check the file or the filter that made it.")
    member, periods, names = _labels(column)
    line = _timeline(column, names, time_order)
    order = np.argsort(line.positions)
    step = _step(line.positions[order])
    positions = np.round((line.positions[order] - line.positions.min()) / step, 5)
    area_index = pd.factorize(comparable(codes))[0]
    first = np.unique(area_index, return_index=True)[1]
    if len(first) * len(names) > _MOST_CELLS:
        raise InputError(
            f"there are {len(first):,} areas by {len(names)} periods, and the limit is "
            f"{_MOST_CELLS:,} cells. Fit each region apart, or keep the latest periods."
        )
    lags = np.abs(positions[:, None] - positions)
    in_order = [names[period] for period in order]
    correlation = correlation_of_errors(in_order, step * positions, lags, window, error_correlation)
    panel = Panel(
        name=str(column.name),
        codes=codes[first],
        periods=periods[order],
        positions=positions,
        step=f"{step:.4g} {line.unit}{'' if step == 1 else 's'}",
        area_index=area_index,
        period_index=np.argsort(order)[member],
        correlation=np.eye(len(names)) if correlation is None else correlation,
        stated=correlation is not None,
    )
    repeated = pd.Index(area_index * len(names) + member).duplicated()
    if repeated.any():
        raise InputError(
            f"the table repeats {counted(pd.unique(panel.row_names[repeated]), 'cell')}. Each "
            "area needs one row for each period. "
            + phrase("For several indicators, use {cb.estimate_by}.")
        )
    return panel
