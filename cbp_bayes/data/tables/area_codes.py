"""A table's area codes, which may span several columns, and the areas' names."""

import re
from collections.abc import Collection
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from cbp_bayes import limits
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import column, key, keys
from cbp_bayes.messages import Message, arg, counted, joined, listing, phrase, term

#: Joins the parts of a compound code.
_SEPARATOR = "_"
#: What a column of the areas' names is often called, without case or punctuation.
_NAMES = ("name", "areaname", "geographicareaname", "geoname", "geographyname", "namelsad")
#: Results have these names already, so a part of a code that has one gets a suffix.
_TAKEN = re.compile(
    "area|time|coef|chain|draw|label|theta|rmse|lower|upper|direct|direct_se|synthetic|shrinkage|"
    "model_se|weight|leverage|residual|sampled|note|beta|alpha|tau|sure|sigma2?|cv|flag|row|"
    "error|seed|n|df|deff|effective_n|n_psu|rank"
)
#: The search for what tells repeated rows apart serves only a message, so it is kept short.
_ROWS_SEARCHED = 20_000
_COLUMNS_SEARCHED = 300
_COLUMNS_NAMED = 4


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


def comparable(codes: np.ndarray) -> pd.Index:
    """Codes in the form in which they are matched. Numbers stay numbers."""
    return pd.Index(codes) if codes.dtype.kind in "iuf" else keys(codes)


def _as_text(codes: np.ndarray) -> np.ndarray:
    return np.array([c if isinstance(c, str) else key(c) for c in codes.tolist()], object)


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
        distinct = _as_text(distinct)
        codes = distinct[member]
        missing = (keys(distinct) == "")[member]
    else:
        codes = _as_text(codes)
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
            phrase(
                "{where} repeats {codes}. Each area needs one row. For several indicators or years "
                "in one table, use {cb.estimate_by}; for one row per respondent, use "
                "{AreaData.from_units}.",
                where=where,
                codes=counted(matched[matched.duplicated()].unique(), "code"),
            )
        )
    return codes.copy()


def parts_of(area: Any) -> list[Any]:
    """The names of the code's columns."""
    parts = list(area) if isinstance(area, list | tuple) else [area]
    if not parts or len(set(map(str, parts))) < len(parts):
        raise InputError(arg("area") + f" must name one or more different columns; got {area!r}.")
    return parts


def _of_table(where: str, what: str) -> str:
    """A place in a table, which is named unless it is the main one."""
    return where if what == "the table" else f"{where} of {what}"


def table_codes(
    table: pd.DataFrame, area: Any, what: str = "the table"
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's code, which may repeat, and the parts of a compound code by their names."""
    if area is None:
        return area_codes(table.index, "the table's index", unique=False), {}
    names = parts_of(area)
    parts = {}
    for name in names:
        in_index = isinstance(name, str) and name in table.index.names and name not in table.columns
        values = table.index.get_level_values(name) if in_index else column(table, name, what)
        codes = area_codes(values, _of_table(f"column {name!r}", what), unique=False)
        if len(names) == 1:
            return codes, {}
        label = str(values.name).replace("/", "_")
        parts[f"{label}_code" if _TAKEN.fullmatch(label) else label] = keys(codes).to_numpy()
    rows = list(zip(*parts.values(), strict=True))
    codes = np.array([_SEPARATOR.join(row) for row in rows], dtype=object)
    if len(set(rows)) > len(set(codes)):
        raise InputError(
            f"different areas get one code when its parts are joined with {_SEPARATOR!r}. "
            + phrase("Make one column of codes, and name it as {area=}.")
        )
    return codes, parts


def is_measurement(values: pd.Series) -> bool:
    """Whether a column has fractions, and so holds neither codes nor categories."""
    return values.dtype.kind == "f" and (values.dropna() % 1 != 0).any()


def _splitters(table: pd.DataFrame, codes: pd.Index, used: Collection[Any]) -> list[Any]:
    """Few columns that tell apart the rows of each code, those with the fewest values first."""
    levels = {}
    for name in table.columns[~table.columns.duplicated(keep=False)][:_COLUMNS_SEARCHED]:
        if name not in used and not is_measurement(table[name]):
            member, distinct = pd.factorize(table[name].astype(str))
            if 1 < len(distinct) < len(table) or len(distinct) == 2:
                levels[name] = member
    group = pd.factorize(codes)[0]

    def split(member: np.ndarray) -> np.ndarray:
        return pd.factorize(group * len(table) + member)[0]

    def gain(name: Any) -> float:
        # A column of years multiplies the groups by about its number of values.
        ratio = (split(levels[name]).max() + 1) / (group.max() + 1)
        return float(np.log(ratio) / np.log(levels[name].max() + 1) ** 2)

    chosen: list[Any] = []
    while levels and len(chosen) < _COLUMNS_NAMED and gain(best := max(levels, key=gain)) > 0:
        chosen.append(best)
        group = split(levels.pop(best))
    return chosen


def _quoted(option: str, text: Any) -> Message:
    return arg(option, str(text), written=f'"{text}"')


def _advice_on_repeats(rows: pd.DataFrame, splitters: list[Any], over_time: bool) -> Message:
    """What to do about rows that share a code."""
    if not splitters and rows.astype(str).duplicated(keep=False).all():
        return phrase("The rows are copies of each other: remove all but one.")
    if not splitters:
        return phrase("For several indicators or years in one table, use {cb.estimate_by}.")
    values = {name: rows[name].dropna().unique() for name in splitters}
    filters = [_quoted("where", f"{name}={keys(v[:1])[0]}") for name, v in values.items()]
    groups = [_quoted("by", name) for name in splitters]
    return phrase(
        "The rows differ in {columns}. Pick rows with {filters}, or fit each group with {groups}. "
        "Add a column that is part of the code to {area=}{periods}.",
        columns=" and ".join(f"{name!r} ({listing(v, 4)})" for name, v in values.items()),
        filters=joined(" and ", filters) + term(" in cb.read_table", ""),
        groups=joined(" and ", groups) + term(" in cb.estimate_by", ""),
        periods="" if over_time else phrase(", and give one of periods as {time=}"),
    )


def check_unique(
    table: pd.DataFrame,
    codes: np.ndarray,
    area: Any,
    used: Collection[Any],
    what: str = "the table",
    periods: pd.Series | None = None,
) -> None:
    """Refuse repeated codes, naming the columns that tell their rows apart."""
    matched = comparable(codes)
    if periods is not None:
        if not pd.MultiIndex.from_arrays([matched, periods]).has_duplicates:
            return
        matched = keys(codes) + " in " + keys(periods.tolist())
    if matched.is_unique:
        return
    repeated = matched[matched.duplicated()].unique()
    rows = np.flatnonzero(matched.isin(repeated))
    rows = rows[np.argsort(pd.factorize(matched[rows])[0], kind="stable")][:_ROWS_SEARCHED]
    where = "the table's index"
    if area is not None:
        where = f"column {' with '.join(map(repr, parts_of(area)))}"
    if periods is None:
        problem = f"{counted(repeated, 'code')}. Each area needs one row"
    else:
        problem = f"{counted(repeated, 'cell')}. Each area needs one row for each period"
    splitters = _splitters(table.iloc[rows], matched[rows], used)
    advice = _advice_on_repeats(table.iloc[rows], splitters, periods is not None)
    if what == "the table":
        advice += phrase(" For one row per respondent, use {AreaData.from_units}.")
    raise InputError(f"{_of_table(where, what)} repeats {problem}. " + advice)


def _bare(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _obvious_label(table: pd.DataFrame, area: Any, codes: np.ndarray) -> Any:
    """A column of text that is called a name, and differs between most areas."""
    code_columns = [] if area is None else [_bare(name) for name in parts_of(area)]
    likely = list(_NAMES)
    if code_columns:
        stem = re.sub("(code|cd|id|fips)$", "", code_columns[-1])
        likely = [f"{code_columns[-1]}label", f"{stem}name", f"{stem}nm", *likely]
    columns = {_bare(name): name for name in table.columns[~table.columns.duplicated(keep=False)]}
    for name in (columns[bare] for bare in likely if bare in columns and bare not in code_columns):
        values = table[name]
        if values.dtype.kind == "O" and 2 * values.astype(str).nunique() > len(pd.unique(codes)):
            return name
    return None


def area_labels(
    table: pd.DataFrame, area: Any, codes: np.ndarray, label: Any, what: str = "the table"
) -> dict[str, np.ndarray]:
    """`label`, from the named column or an obvious one. A blank gets the area's code."""
    if label is None:
        label = _obvious_label(table, area, codes)
    if label is None or label is False:
        return {}
    values = column(table, label, what)
    text = keys(values.tolist()).to_numpy().copy()
    blank = values.isna().to_numpy() | (text == "")
    text[blank] = keys(codes[blank])
    return {"label": text}
