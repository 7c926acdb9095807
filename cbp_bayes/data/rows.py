"""Check that a table has one row for each area, or for each area and period."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
from cbp_bayes.messages import arg, joined, phrase

#: A constructor's arguments, by name.
Given = Mapping[str, Any]
_OVER_TIME = ("time_order", "window", "error_correlation")


@dataclass(frozen=True, eq=False)
class Rows:
    """A table with one row for each area, or for each area and period."""

    table: pd.DataFrame
    what: str  # the table, for messages
    area: np.ndarray
    names: dict[str, np.ndarray]
    panel: Panel | None

    @property
    def spoken(self) -> np.ndarray:
        """What a message calls each row."""
        return self.area if self.panel is None else self.panel.row_names


def needs(given: Given, names: tuple[str, ...], *anchors: str, default: Any = None) -> None:
    """Refuse options that have no meaning without one of the anchors."""
    for name in names:
        unused = all(given.get(anchor) is None for anchor in anchors)
        if unused and given.get(name) is not None and not np.array_equal(given[name], default):
            wanted = joined(" or ", map(arg, anchors))
            raise InputError(
                phrase(
                    "{name} has no meaning without {wanted}. Add that, or leave it out.",
                    name=arg(name),
                    wanted=wanted,
                )
            )


def read_rows(table: pd.DataFrame, given: Given, used: list[Any], what: str = "the table") -> Rows:
    """Check the codes, and the periods if there are any. `used` are the columns of figures."""
    needs(given, _OVER_TIME, "time")
    check_count_of_areas(len(table))
    area, panel = given["area"], None
    codes, parts = table_codes(table, area, what)
    if given.get("time") is None:
        check_unique(table, codes, area, used, what)
    else:
        periods = column(table, given["time"], what)
        if periods.notna().all():
            check_unique(table, codes, area, used, what, periods)
        panel = read_panel(codes, periods, *(given[name] for name in _OVER_TIME))
        codes = panel.codes[panel.area_index]
    names = parts | area_labels(table, area, codes, given.get("label"), what)
    return Rows(table, what, codes, names, panel)
