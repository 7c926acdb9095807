"""Write numbers with the precision that their errors justify."""

from collections.abc import Callable
from math import isnan

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Index

#: A float holds this many decimal digits.
_DIGITS = 15
#: The error at this quantile sets the decimal place that rows share, so few get too coarse a one.
_SMALL_ERROR = 0.1


def _chance(value: float) -> str:
    """A chance in per cent. Draws cannot show certainty."""
    if value > 0.99:
        return ">99%"
    return "<1%" if value < 0.01 else f"{value:.0%}"


def _relative_error(value: float) -> str:
    return ">999%" if value > 9.99 else f"{value:.1%}"


#: Columns that are not in the outcome's units: what writes each as text, and its format in Excel.
COLUMN_FORMATS: dict[str, tuple[Callable[[float], str], str]] = {
    "shrinkage": ("{:.2f}".format, "0.00"),
    "cv": (_relative_error, "0.0%"),
    "deff": ("{:.1f}".format, "0.0"),
    **dict.fromkeys(("exceedance", "prob_rise"), (_chance, "0%")),
    **dict.fromkeys(
        ("rank", "rank_lower", "rank_upper", "n", "df", "effective_n", "n_psu", "areas"),
        ("{:,.0f}".format, "#,##0"),
    ),
    **dict.fromkeys(("events", "exposure", "time"), ("{:,.10g}".format, "General")),
}


def decimal_places(table: pd.DataFrame) -> Index:
    """Each row's decimal places; -2 stands for the nearest hundred.

    Rows share the place that shows the smaller errors to two figures, so long as that leaves
    their own error from one figure to three. An exact value keeps its units. A table with no
    errors is taken to be good to 1%.
    """
    size = table["theta"].abs()
    errors = table.get("rmse", table.get("direct_se", size / 100)).to_numpy(dtype=float)
    known = np.isfinite(errors) & (errors > 0)
    small = np.quantile(errors[known], _SMALL_ERROR) if known.any() else size.max() / 1e4
    if not 0 < small < np.inf:
        small = 0.1
    shared = 1 - np.floor(np.log10(small))
    by_row = 1 - np.floor(np.log10(np.where(known, errors, small)))
    places = np.where(errors == 0, max(shared, 0), np.clip(shared, by_row - 1, by_row + 1))
    return np.clip(places, -_DIGITS, _DIGITS).astype(int)


def _rounded(value: float, place: int) -> str:
    """A number at this decimal place, or nothing for a gap."""
    if isnan(value):
        return ""
    return f"{value:z,.{place}f}" if place >= 0 else f"{round(value, place):z,.0f}"


def _column_text(name: str, values: pd.Series, places: Index) -> list:
    cells = values.tolist()
    if values.dtype.kind == "b":
        return ["yes" if cell else "no" for cell in cells]
    if values.dtype.kind != "f":
        return cells
    if name in COLUMN_FORMATS:
        write, _ = COLUMN_FORMATS[name]
        return ["" if isnan(cell) else write(cell) for cell in cells]
    return list(map(_rounded, cells, places.astype(int).tolist()))


def shown(table: pd.DataFrame, *, tens: bool = False) -> pd.DataFrame:
    """A table from `summary` as text for people to read. With `tens`, it may round past units."""
    places = decimal_places(table)
    if not tens:
        places = np.maximum(places, 0)
    # A direct estimate can be far more precise than the rest, and its error must not read as 0.
    error = np.asarray(table.get("direct_se", np.nan), dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        first_figure = np.minimum(-np.floor(np.log10(error)), _DIGITS)
    direct_places = np.where(error > 0, np.fmax(places, first_figure), places)
    columns = {
        name: _column_text(str(name), values, direct_places if "direct" in str(name) else places)
        for name, values in table.items()
    }
    return pd.DataFrame(columns, table.index, dtype=object)
