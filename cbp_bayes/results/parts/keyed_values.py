"""A user's values, such as weights or targets, dealt out to the groups and periods of a result."""

import json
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
from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.parts.split import Part, columns_of, layers_of


def is_single(values: Any) -> bool:
    """Whether this is one value for everything."""
    return not isinstance(values, Mapping | xr.DataArray) and np.ndim(values) == 0


def _flattened(values: Mapping[Any, Any]) -> dict[tuple[Any, ...], Any]:
    """Nested dicts as one, keyed by tuples."""
    found: dict[tuple[Any, ...], Any] = {}
    for outer, item in values.items():
        inner = _flattened(dict(item)) if isinstance(item, Mapping | pd.Series) else {(): item}
        start = outer if isinstance(outer, tuple) else (outer,)
        found |= {start + rest: value for rest, value in inner.items()}
    return found


def as_series(values: Any, what: str) -> Any:
    """Anything with labels as a Series, with a level for each kind of label."""
    if isinstance(values, xr.DataArray):
        if not values.dims:
            return values.item()
        names, sizes = _label_names(values), dict(values.sizes)
        labels = [values[name].variable.set_dims(sizes).to_numpy().ravel() for name in names]
        index = pd.MultiIndex.from_arrays(labels, names=names)
        return pd.Series(
            values.to_numpy().ravel(), index if labels[1:] else index.get_level_values(0)
        )
    if not isinstance(values, Mapping):
        return values
    flat = _flattened(values)
    if len(depths := set(map(len, flat))) != 1:
        raise InputError(f"{what} must have keys, all with the same number of parts.")
    if depths == {1}:
        return pd.Series(list(flat.values()), pd.Index([at[0] for at in flat], name="key"))
    return pd.Series(list(flat.values()), pd.MultiIndex.from_tuples(list(flat)))


def _label_names(values: xr.DataArray) -> list[str]:
    names = []
    for dim in values.dims:
        parts = [n for n, v in values.coords.items() if v.dims == (dim,) and n != dim]
        names += parts if parts and dim == "group" else [dim]
    return list(map(str, names))


def _texts(level: pd.Index) -> Any:
    return period_names(level.to_numpy()) if level.dtype.kind == "M" else keys(level)


def by_part(values: pd.Series, estimates: xr.Dataset, what: str, inner: bool) -> "Dealt":
    """Split a Series by the levels that name groups and periods. With `inner`, one level stays."""
    layers, index = layers_of(estimates), values.index
    dims = [n for dim in estimates["theta"].dims[:-1] for n in columns_of(estimates, str(dim))]
    aliases = dict(zip(dims, layers, strict=True)) | {name: name for name in layers}
    named = {at: aliases[name] for at, name in enumerate(index.names) if name in aliases}
    count = index.nlevels - inner
    if len(named) != count:
        named = dict(enumerate(layers))
    if len(named) != count:
        wanted = listing([*layers, *["area or region"] * inner])
        raise InputError(f"{what} must be keyed by {wanted}; its keys have {index.nlevels} parts.")
    own = list(zip(*(_texts(index.get_level_values(at)) for at in named), strict=True))
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, at in enumerate(own):
        rows.setdefault(at, []).append(row)
    if inner:
        values = values.droplevel(list(named)).rename_axis("key")
    return Dealt(list(named.values()), {at: values.iloc[own] for at, own in rows.items()})


@dataclass(frozen=True)
class Dealt:
    """Values by the key of a part."""

    layers: list[str]
    values: dict[tuple[str, ...], pd.Series]

    def of(self, part: Part) -> pd.Series | None:
        return self.values.get(tuple(part.key[name] for name in self.layers))


@dataclass(frozen=True)
class Own:
    """Values that follow from each part's own estimates."""

    of: Callable[[xr.Dataset], xr.DataArray]
    code: str = ""  # an expression that gives the same values, for the rerun code


class Given:
    """Values by area. In a stack or a panel they may differ by group and period, or go by row."""

    def __init__(self, values: Any, result: Result, what: str) -> None:
        estimates = estimates_of(result, stacked=True)
        self.what, self.given = what, values
        self.indexed = "area" not in json.loads(estimates.attrs.get("columns", '{"area": ""}'))
        self.dealt: Dealt | None = None
        self.by_row = False
        values = self.given = as_series(values, what)
        if isinstance(values, pd.Series) and values.index.nlevels > 1:
            self.dealt = by_part(values, estimates, what, inner=True)
        elif "row" in estimates and np.ndim(values) == 1:
            plain = not isinstance(values, pd.Series) or counts_rows(values.index)
            rows = estimates.attrs.get("rows") or int(estimates["row"].max()) + 1
            self.by_row = plain and len(values) == rows
            if plain and not self.by_row and len(values) == estimates.sizes["area"]:
                area = estimates["area"].to_numpy()
                self.given = by_area(values, area, what).set_axis(pd.Index(area, name="area"))

    def _own(self, part: Part, area: np.ndarray) -> Any:
        if isinstance(self.given, Own):
            return self.given.of(part.estimates).to_numpy()
        if is_single(self.given):
            return np.full(len(area), self.given)
        if self.by_row:
            rows = part.estimates["row"].to_numpy()
            return pd.Series(np.asarray(self.given)).reindex(rows).to_numpy()
        if self.dealt is None:
            return self.given
        if (own := self.dealt.of(part)) is None:
            raise InputError(f"{self.what} has no entries for it. Add them.")
        return own

    def values(self, part: Part, area: np.ndarray | None = None) -> pd.Series:
        """One value for each of the part's areas."""
        area = part.estimates["area"].to_numpy() if area is None else area
        return by_area(self._own(part, area), area, self.what, self.indexed)

    def numbers(self, part: Part, least: float = -np.inf) -> Array:
        """The same, as numbers with no gaps."""
        area = part.estimates["area"].to_numpy()
        return numbers_by_area(self._own(part, area), area, self.what, least, self.indexed)
