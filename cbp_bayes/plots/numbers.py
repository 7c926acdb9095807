"""Write numbers with the precision that their errors justify."""

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Index

#: Columns that are not in the outcome's units, with their format in Python and in Excel.
FORMS = {
    "shrinkage": ("{:.2f}", "0.00"),
    "cv": ("{:.1%}", "0.0%"),
    "deff": ("{:.1f}", "0.0"),
    **dict.fromkeys(("exceedance", "prob_rise"), ("{:.0%}", "0%")),
    **dict.fromkeys(
        ("rank", "rank_lower", "rank_upper", "n", "df", "effective_n", "n_psu", "areas"),
        ("{:,.0f}", "#,##0"),
    ),
    **dict.fromkeys(("events", "exposure", "time"), ("{:,.10g}", "General")),
}


def places(table: pd.DataFrame) -> Index:
    """Each row's decimal places; -2 stands for the nearest hundred.

    Rows share the place that shows the smaller errors to two figures, so long as that leaves
    their own error from one figure to three. An exact value keeps its units.
    """
    errors = table.get("rmse", table.get("direct_se", table["theta"].abs() / 100))
    errors = errors.to_numpy(dtype=float)
    known = np.isfinite(errors) & (errors > 0)
    typical = np.quantile(errors[known], 0.1) if known.any() else table["theta"].abs().max() / 1e4
    typical = typical if 0 < typical < np.inf else 0.1
    shared = 1 - np.floor(np.log10(typical))
    own = 1 - np.floor(np.log10(np.where(known, errors, typical)))
    found = np.where(errors == 0, max(shared, 0), np.clip(shared, own - 1, own + 1))
    return np.clip(found, -15, 15).astype(int)


def rounded(value: float, place: int) -> str:
    """A number at this decimal place, or nothing for a gap."""
    if value != value:
        return ""
    return f"{value:z,.{place}f}" if place >= 0 else f"{round(value, place):z,.0f}"


def _chance(value: float) -> str:
    """Draws cannot show certainty."""
    return (
        ""
        if value != value
        else ">99%"
        if value > 0.99
        else "<1%"
        if value < 0.01
        else f"{value:.0%}"
    )


def shown(table: pd.DataFrame, *, tens: bool = False) -> pd.DataFrame:
    """A table from `summary` as text for people to read. With `tens`, it may round past units."""
    at = places(table)
    at = at if tens else np.maximum(at, 0)
    # A direct estimate can be far more precise than the rest, and its error must not read as 0.
    error = np.asarray(table.get("direct_se", np.nan), dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        direct = np.where(error > 0, np.fmax(at, np.minimum(-np.floor(np.log10(error)), 15)), at)

    def text(name: str, values: pd.Series) -> list:
        cells = values.tolist()
        if values.dtype.kind == "b":
            return ["yes" if cell else "no" for cell in cells]
        if values.dtype.kind != "f":
            return cells
        if name in ("exceedance", "prob_rise"):
            return list(map(_chance, cells))
        if name == "cv":
            return ["" if cv != cv else ">999%" if cv > 9.99 else f"{cv:.1%}" for cv in cells]
        if name in FORMS:
            return ["" if cell != cell else FORMS[name][0].format(cell) for cell in cells]
        return list(map(rounded, cells, (direct if "direct" in name else at).astype(int).tolist()))

    return pd.DataFrame({n: text(str(n), v) for n, v in table.items()}, table.index, dtype=object)
