"""A table's area codes, which may span several columns, and the areas' names."""

import re
from collections.abc import Collection
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from cbp_bayes import limits
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import column, find_column, key, keys
from cbp_bayes.messages import (
    Message,
    Text,
    arg,
    counted,
    joined,
    listing,
    phrase,
    term,
)


def as_frame(frame: Any, what: str = "the table") -> pd.DataFrame:
    """Any eager data frame, or a dict of columns, as a pandas frame."""
    if isinstance(frame, pd.DataFrame):
        return frame.copy(deep=False)
    if isinstance(frame, dict):
        return pd.DataFrame(frame)
    try:
        return nw.from_native(frame, eager_only=True).to_pandas()
    except TypeError:
        raise InputError(
            f"{what} must be a pandas or Polars DataFrame; got {type(frame).__name__}. "
            "Read a file with cb.read_table, and collect a lazy frame first."
        ) from None


def check_count_of_areas(count: int) -> None:
    """Refuse more areas than the limit."""
    if count > limits.AREAS:
        raise InputError(
            f"there are {count:,} areas and the limit is {limits.AREAS:,}. "
            "Fit each region or indicator apart."
        )


def area_codes(values: Any, where: str, unique: bool = True) -> np.ndarray:
    """Checked codes: numbers stay numbers, and all else is text."""
    codes = np.asarray(values)
    if unique:
        check_count_of_areas(len(codes))
    missing = pd.isna(codes)
    if codes.dtype.kind in "iuf":
        matched = pd.Index(codes)
    elif not unique and not missing.any():
        # Long tables repeat few codes, so each is looked at once.
        member, distinct = pd.factorize(codes)
        distinct = np.array(
            [c if isinstance(c, str) else key(c) for c in distinct.tolist()], object
        )
        codes, missing = distinct[member], (keys(distinct) == "")[member]
    else:
        codes = np.array([c if isinstance(c, str) else key(c) for c in codes.tolist()], object)
        matched = keys(codes)
        missing |= matched == ""
    if missing.any():
        raise InputError(
            f"{where} has no code in {counted(np.flatnonzero(missing) + 1, 'data row')}. "
            "Fill them in or remove those rows."
            + term(
                " If pandas read a code such as NA as missing, read the file with cb.read_table.",
                "",
            )
        )
    if unique and not matched.is_unique:
        raise InputError(
            f"{where} repeats {counted(matched[matched.duplicated()].unique(), 'code')}. Each area "
            "needs one row. "
            + phrase(
                "For several indicators or years in one table, use {cb.estimate_by}; "
                "for one row per respondent, use {AreaData.from_units}."
            )
        )
    return codes.copy()


#: Joins the parts of a compound code.
SEPARATOR = "_"
_NAMES = ("name", "areaname", "geographicareaname", "geoname", "geographyname", "namelsad")
#: Results have these names already, so a part of a code that has one gets a suffix.
_TAKEN = re.compile(
    "area|time|coef|chain|draw|label|theta|rmse|lower|upper|direct|direct_se|synthetic|shrinkage|"
    "model_se|weight|leverage|residual|sampled|note|beta|alpha|tau|sure|sigma2?|cv|flag|row|"
    "error|seed|n|df|deff|effective_n|n_psu|rank"
)
_ROWS_SEARCHED = 20_000


def parts_of(area: Any) -> list[Any]:
    """The names of the code's columns."""
    parts = list(area) if isinstance(area, list | tuple) else [area]
    if not parts or len(set(map(str, parts))) < len(parts):
        raise InputError(arg("area") + f" must name one or more different columns; got {area!r}.")
    return parts


def _part(table: pd.DataFrame, name: Any, what: str) -> tuple[Any, np.ndarray]:
    if isinstance(name, str) and name in table.index.names and name not in table.columns:
        values = table.index.get_level_values(name)
    else:
        values = column(table, name, what)
    where = f"column {name!r}" + ("" if what == "the table" else f" of {what}")
    return values.name, area_codes(values, where, unique=False)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    rows = list(zip(*parts, strict=True))
    codes = np.array([SEPARATOR.join(row) for row in rows], dtype=object)
    if len(set(rows)) > len(set(codes)):
        raise InputError(
            f"different areas get one code when its parts are joined with {SEPARATOR!r}. "
            + phrase("Make one column of codes, and name it as {area=}.")
        )
    return codes


def table_codes(
    table: pd.DataFrame, area: Any, what: str = "the table"
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's code, which may repeat, and the parts of a compound code by their names."""
    if area is None:
        return area_codes(table.index, "the table's index", unique=False), {}
    found = [_part(table, name, what) for name in parts_of(area)]
    if len(found) == 1:
        return found[0][1], {}
    parts = {}
    for name, values in found:
        name = str(name).replace("/", "_")
        parts[f"{name}_code" if _TAKEN.fullmatch(name) else name] = keys(values).to_numpy()
    return _joined(list(parts.values())), parts


def _splitters(table: pd.DataFrame, codes: pd.Index, used: Collection[Any]) -> list[Any]:
    """Few columns that tell apart the rows of each code, those with the fewest values first."""
    levels = {}
    for name in table.columns[~table.columns.duplicated(keep=False)][:300]:
        values = table[name]
        measured = values.dtype.kind == "f" and (values.dropna() % 1 != 0).any()
        if name not in used and not measured:
            member, distinct = pd.factorize(values.astype(str))
            if 1 < len(distinct) < len(table) or len(distinct) == 2:
                levels[name] = member
    group, chosen = pd.factorize(codes)[0], list[Any]()

    def split(member: np.ndarray) -> np.ndarray:
        return pd.factorize(group * len(table) + member)[0]

    def gain(name: Any) -> float:
        # A column of years multiplies the groups by about its number of values.
        ratio = (split(levels[name]).max() + 1) / (group.max() + 1)
        return float(np.log(ratio) / np.log(levels[name].max() + 1) ** 2)

    while levels and len(chosen) < 4 and gain(best := max(levels, key=gain)) > 0:
        chosen.append(best)
        group = split(levels.pop(best))
    return chosen


def _quoted(option: str, text: str) -> Message:
    return arg(option, text, written=f'"{text}"')


def check_unique(
    table: pd.DataFrame,
    codes: np.ndarray,
    area: Any,
    used: Collection[Any],
    what: str = "the table",
    periods: pd.Series | None = None,
) -> None:
    """Refuse repeated codes, naming the columns that tell their rows apart."""
    matched = pd.Index(codes) if codes.dtype.kind in "iuf" else keys(codes)
    if periods is not None:
        if not pd.MultiIndex.from_arrays([matched, periods]).has_duplicates:
            return
        matched = keys(codes) + " in " + keys(periods.tolist())
    if matched.is_unique:
        return
    repeated = matched[matched.duplicated()].unique()
    rows = np.flatnonzero(matched.isin(repeated))
    rows = rows[np.argsort(pd.factorize(matched[rows])[0], kind="stable")][:_ROWS_SEARCHED]
    own = [] if area is None else parts_of(area)
    where = "the table's index" if area is None else f"column {' with '.join(map(repr, own))}"
    where += "" if what == "the table" else f" of {what}"
    noun, each = ("code", "") if periods is None else ("cell", " for each period")
    text: Text = f"{where} repeats {counted(repeated, noun)}. Each area needs one row{each}."
    if apart := _splitters(table.iloc[rows], matched[rows], used):
        values = {name: table[name].iloc[rows].dropna().unique() for name in apart}
        shown = " and ".join(f"{name!r} ({listing(v, 4)})" for name, v in values.items())
        picks = joined(
            " and ", (_quoted("where", f"{name}={keys(v[:1])[0]}") for name, v in values.items())
        )
        groups = joined(" and ", (_quoted("by", str(name)) for name in apart))
        text += (
            f" The rows differ in {shown}. Pick rows with "
            + picks
            + term(" in cb.read_table", "")
            + ", or fit each group with "
            + groups
            + term(" in cb.estimate_by", "")
            + phrase(". Add a column that is part of the code to {area=}")
        )
        text += phrase(", and give one of periods as {time=}.") if periods is None else "."
    elif table.iloc[rows].astype(str).duplicated(keep=False).all():
        text += " The rows are copies of each other: remove all but one."
    else:
        text += phrase(" For several indicators or years in one table, use {cb.estimate_by}.")
    if what == "the table":
        text += phrase(" For one row per respondent, use {AreaData.from_units}.")
    raise InputError(text)


def _bare(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _obvious_label(table: pd.DataFrame, area: Any, codes: np.ndarray) -> Any:
    """A column of text that is called a name, and differs between most areas."""
    own = [] if area is None else [_bare(name) for name in parts_of(area)]
    stems = [re.sub("(code|cd|id|fips)$", "", name) for name in own[-1:]]
    wanted = [name + "label" for name in own[-1:]]
    wanted += [stem + end for stem in stems for end in ("name", "nm")] + list(_NAMES)
    named = {_bare(name): name for name in table.columns[~table.columns.duplicated(keep=False)]}
    for name in (named[bare] for bare in wanted if bare in named and bare not in own):
        values = table[name]
        if values.dtype.kind == "O" and 2 * values.astype(str).nunique() > len(pd.unique(codes)):
            return name
    return None


def area_labels(
    table: pd.DataFrame, area: Any, codes: np.ndarray, label: Any, what: str = "the table"
) -> dict[str, np.ndarray]:
    """`label`, from the named column or an obvious one. A blank gets the area's code."""
    if label is False:
        return {}
    if label is None:
        label = _obvious_label(table, area, codes)
    if label is None:
        return {}
    values = table[find_column(table.columns, label, what)]
    text = keys(values.tolist()).to_numpy().copy()
    blank = values.isna().to_numpy() | (text == "")
    text[blank] = keys(codes[blank])
    return {"label": text}
