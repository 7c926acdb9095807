"""A user's values, such as weights or targets, dealt out to the groups and periods of a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.tables.align import by_area, counts_rows, numbers_by_area
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import listing
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.parts.split import Part, key_columns


def is_single(values: Any) -> bool:
    """Whether this is one value for everything."""
    return not isinstance(values, Mapping | xr.DataArray) and np.ndim(values) == 0


def _flattened(values: Mapping[Any, Any]) -> dict[tuple[Any, ...], Any]:
    """Nested dicts as one, keyed by tuples."""
    flat: dict[tuple[Any, ...], Any] = {}
    for outer, item in values.items():
        inner = _flattened(dict(item)) if isinstance(item, Mapping | pd.Series) else {(): item}
        start = outer if isinstance(outer, tuple) else (outer,)
        flat |= {start + rest: value for rest, value in inner.items()}
    return flat


def _array_as_series(values: xr.DataArray) -> pd.Series:
    """Groups that several columns name get a level for each of those."""
    names = []
    for dim in values.dims:
        parts = [n for n, v in values.coords.items() if v.dims == (dim,) and n != dim]
        names += parts if parts and dim == "group" else [dim]
    labels = [values[n].variable.set_dims(dict(values.sizes)).to_numpy().ravel() for n in names]
    index = pd.MultiIndex.from_arrays(labels, names=map(str, names))
    return pd.Series(values.to_numpy().ravel(), index if labels[1:] else index.get_level_values(0))


def as_series(values: Any, what: str) -> Any:
    """Anything with labels as a Series, with a level for each kind of label."""
    if isinstance(values, xr.DataArray):
        return _array_as_series(values) if values.dims else values.item()
    if not isinstance(values, Mapping):
        return values
    flat = _flattened(values)
    depths = set(map(len, flat))
    if len(depths) != 1:
        raise InputError(f"{what} must have keys, all with the same number of parts.")
    if depths == {1}:
        return pd.Series(list(flat.values()), pd.Index([label for (label,) in flat], name="key"))
    return pd.Series(list(flat.values()), pd.MultiIndex.from_tuples(list(flat)))


def _texts(level: pd.Index) -> Any:
    return period_names(level.to_numpy()) if level.dtype.kind == "M" else keys(level)


class ValuesByPart:
    """A Series, split by the levels that name groups and periods. With `inner`, one level stays."""

    def __init__(self, values: pd.Series, estimates: xr.Dataset, what: str, inner: bool) -> None:
        index = values.index
        columns = list(key_columns(estimates).values())
        aliases = key_columns(estimates) | {name: name for name in columns}
        count = index.nlevels - 1 if inner else index.nlevels
        # Levels are matched by their names or, failing that, by their order.
        levels = {level: aliases[n] for level, n in enumerate(index.names) if n in aliases}
        if len(levels) != count:
            levels = dict(enumerate(columns))
        if len(levels) != count:
            wanted = listing([*columns, "area or region"] if inner else columns)
            raise InputError(
                f"{what} must be keyed by {wanted}; its keys have {index.nlevels} parts."
            )
        labels = [_texts(index.get_level_values(level)) for level in levels]
        rows: dict[tuple[str, ...], list[int]] = {}
        for row, part_key in enumerate(zip(*labels, strict=True)):
            rows.setdefault(part_key, []).append(row)
        if inner:
            values = values.droplevel(list(levels)).rename_axis("key")
        self.columns = list(levels.values())
        self.values = {part_key: values.iloc[part_rows] for part_key, part_rows in rows.items()}

    def of(self, part: Part) -> pd.Series | None:
        return self.values.get(tuple(part.key[name] for name in self.columns))


@dataclass(frozen=True)
class FromEstimates:
    """Values that follow from each part's own estimates."""

    of: Callable[[xr.Dataset], xr.DataArray]
    code: str = ""  # an expression that gives the same values, for the rerun code


class KeyedValues:
    """Values by area. In a stack or a panel they may differ by group and period, or go by row."""

    def __init__(self, values: Any, result: Result, what: str) -> None:
        estimates = estimates_of(result, stacked=True)
        record = record_of(estimates)
        self.what = what
        self.codes_from_index = record.columns is not None and "area" not in record.columns
        self.by_row = False
        values = as_series(values, what)
        if isinstance(values, pd.Series) and values.index.nlevels > 1:
            values = ValuesByPart(values, estimates, what, inner=True)
        elif "row" in estimates and np.ndim(values) == 1:
            unlabelled = not isinstance(values, pd.Series) or counts_rows(values.index)
            rows = record.rows or int(estimates["row"].max()) + 1
            if unlabelled and len(values) == rows:
                self.by_row = True
            elif unlabelled and len(values) == estimates.sizes["area"]:
                area = estimates["area"].to_numpy()
                values = by_area(values, area, what).set_axis(pd.Index(area, name="area"))
        self.given = values

    def _for_part(self, part: Part, area: np.ndarray) -> Any:
        if isinstance(self.given, FromEstimates):
            return self.given.of(part.estimates).to_numpy()
        if isinstance(self.given, ValuesByPart):
            if (values := self.given.of(part)) is None:
                raise InputError(f"{self.what} has no entries for it. Add them.")
            return values
        if self.by_row:
            rows = part.estimates["row"].to_numpy()
            return pd.Series(np.asarray(self.given)).reindex(rows).to_numpy()
        return np.full(len(area), self.given) if is_single(self.given) else self.given

    def values(self, part: Part, area: np.ndarray) -> pd.Series:
        """One value in this part for each of these areas."""
        return by_area(self._for_part(part, area), area, self.what, self.codes_from_index)

    def numbers(self, part: Part, least: float = -np.inf) -> Array:
        """One number for each of the part's areas, with no gaps."""
        area = part.estimates["area"].to_numpy()
        values = self._for_part(part, area)
        return numbers_by_area(values, area, self.what, least, self.codes_from_index)
