"""Check that a table has one row for each area, or for each area and period."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cbp_bayes.data.tables.area_codes import (
    area_labels,
    check_count_of_areas,
    check_unique,
    table_codes,
)
from cbp_bayes.data.time.panel import Panel, read_panel
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import column
from cbp_bayes.messages import arg, joined

#: A constructor's arguments, by name.
Given = Mapping[str, Any]
Options = TypeVar("Options")


def options_of(kind: type[Options], given: Given) -> Options:
    """A dataclass of options, filled with those of the arguments that it has fields for."""
    return kind(**{name: given[name] for name in kind.__annotations__ if name in given})


def needs(given: Given, names: tuple[str, ...], *anchors: str, default: Any = None) -> None:
    """Refuse options that have no meaning without one of the anchors."""
    if any(given[anchor] is not None for anchor in anchors):
        return
    for name in names:
        if given[name] is not None and not np.array_equal(given[name], default):
            wanted = " has no meaning without " + joined(" or ", map(arg, anchors))
            raise InputError(arg(name) + wanted + ". Add that, or leave it out.")


@dataclass(frozen=True)
class RowOptions:
    """The arguments that say which area and period each row is."""

    area: Any
    label: str | bool | None = None
    time: str | None = None
    time_order: Any = None
    window: float | None = None
    error_correlation: Any = None


@dataclass(frozen=True, eq=False)
class Rows:
    """A table with one row for each area, or for each area and period."""

    table: pd.DataFrame
    what: str  # the table, for messages
    area: np.ndarray
    names: dict[str, np.ndarray]
    panel: Panel | None

    @property
    def row_names(self) -> np.ndarray:
        """What a message calls each row."""
        return self.area if self.panel is None else self.panel.row_names


def read_rows(table: pd.DataFrame, options: RowOptions, figures: list[Any], what: str) -> Rows:
    """Check the codes, and any periods. The columns of `figures` cannot tell rows apart."""
    needs(vars(options), ("time_order", "window", "error_correlation"), "time")
    check_count_of_areas(len(table))
    codes, parts = table_codes(table, options.area, what)
    panel = None
    if options.time is None:
        check_unique(table, codes, options.area, figures, what)
    else:
        time = column(table, options.time, what)
        if time.notna().all():
            check_unique(table, codes, options.area, figures, what, time)
        panel = read_panel(
            codes, time, options.time_order, options.window, options.error_correlation
        )
        codes = panel.codes[panel.area_index]
    names = parts | area_labels(table, options.area, codes, options.label, what)
    return Rows(table, what, codes, names, panel)
