"""Parquet, Stata, SPSS and SAS: formats whose columns have types, and whose values have labels."""

import io
import re
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.cells.column_types import is_missing, spared, text_values
from cbp_bayes.files.cells.suppression_marks import SENTINELS
from cbp_bayes.files.columns import LABEL, Shared, key
from cbp_bayes.files.formats.archives import Opened, damage
from cbp_bayes.files.grid import cell_text
from cbp_bayes.files.limits import check_bytes, check_shape
from cbp_bayes.messages import listing, phrase

#: For each column, the names of some of its stored values.
Labels = dict[Any, dict[Any, str]]

_NO_ANSWER = re.compile(
    r"(?i)\b(refus|missing|do(n.?t| not) know|not (applicable|stated|asked|answered|available)"
    r"|no (answer|response)|inapplicable|unknown|suppressed|non.?response|(dk|n/?a|niu)\b)"
)


def _parquet(opened: Opened) -> pd.DataFrame:
    from pyarrow import parquet

    source, about = opened.source, parquet.read_metadata(pa.BufferReader(opened.data))
    groups = [about.row_group(place) for place in range(about.num_row_groups)]
    check_shape(max(about.num_rows, sum(g.num_rows for g in groups)), about.num_columns, source)
    values = sum(g.column(place).num_values for g in groups for place in range(g.num_columns))
    check_bytes(max(values, sum(g.total_byte_size for g in groups) // 2), source, "expands to")
    # A long text that is stored once can fill every row.
    kinds = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    texts = [field.name for field in about.schema.to_arrow_schema() if field.type in kinds]
    coded, size = parquet.ParquetFile(pa.BufferReader(opened.data), read_dictionary=texts), 0
    for name in texts:
        for chunk in coded.read([name], use_threads=False).column(0).chunks:
            if isinstance(chunk, pa.DictionaryArray):
                size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        check_bytes(size, source, "expands to")
    frame = pd.read_parquet(pa.BufferReader(opened.data), use_threads=False)
    return frame.reset_index(drop=not any(frame.index.names))


def _describe(frame: pd.DataFrame, labels: dict[str, str | None]) -> None:
    if any(labels.values()):
        frame.attrs["labels"] = Shared({name: text for name, text in labels.items() if text})


def _stata(opened: Opened) -> tuple[pd.DataFrame, Labels]:
    with pd.read_stata(io.BytesIO(opened.data), convert_categoricals=False, iterator=True) as file:
        frame, sets = file.read(), file.value_labels()
        _describe(frame, file.variable_labels())
        # Columns can share a set of labels, and pandas has no public list of who uses which.
        used = dict(zip(frame.columns, getattr(file, "_lbllist", frame.columns), strict=True))
    return frame, {name: sets[used[name]] for name in frame.columns if used[name] in sets}


def _readstat(opened: Opened, encoding: str | None) -> tuple[pd.DataFrame, Labels]:
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            f"reading {opened.suffix} files needs pyreadstat ({error}). Install the formats extra, "
            "or save the table as CSV."
        ) from error
    readers: dict[str, Any] = {".xpt": pyreadstat.read_xport, ".sas7bdat": pyreadstat.read_sas7bdat}
    read = readers.get(opened.suffix, pyreadstat.read_sav)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"table{opened.suffix}")
        file.write_bytes(opened.data)
        about = read(str(file), encoding=encoding, metadataonly=True)[1]
        check_shape(about.number_rows or 0, about.number_columns, opened.source)
        frame, about = read(str(file), encoding=encoding)
    _describe(frame, about.column_names_to_labels)
    return frame, about.variable_value_labels


def _widened(values: pd.Series, missing: Collection[str]) -> pd.Series:
    """Single precision as it was typed: 0.1 and not 0.100000001, and sentinels in full."""
    single = values.to_numpy(np.float32, na_value=np.nan)
    wide = pa.array(single).cast(pa.string()).cast(pa.float64()).to_numpy().copy()
    for text in (*map(str, SENTINELS), *missing):
        if re.fullmatch(r"-?\d{8,30}", text):
            wide[single == np.float32(text)] = float(text)
    return pd.Series(wide, index=values.index)


def typed_frame(
    opened: Opened, encoding: str | None, missing: Collection[str]
) -> tuple[pd.DataFrame, Labels]:
    """The stored values, and the labels that the file gives to any of them."""
    labels: Labels = {}
    with damage(opened.source, f"a {opened.suffix} file"):
        if opened.suffix in (".parquet", ".pq"):
            frame = _parquet(opened)
        else:
            frame, labels = (
                _stata(opened) if opened.suffix == ".dta" else _readstat(opened, encoding)
            )
        if not frame.columns.is_unique:
            raise ValueError("two columns have one name")
        for name, values in frame.items():
            if str(values.dtype).lower() in ("float32", "float16"):
                frame[name] = _widened(values, missing)
    return frame.reset_index(drop=True), labels


def spellings(values: pd.Series, labels: dict[Any, str]) -> tuple[Any, list[list[str]]]:
    """Each row's place among the distinct values, and these as text and by their labels."""
    try:
        places, distinct = pd.factorize(values, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # lists
        places, distinct = pd.factorize(values.map(str))
    stored = distinct.tolist()
    texts = ["" if pd.isna(value) is True else cell_text(value).strip() for value in stored]
    if not labels:
        return places, [texts]
    return places, [texts, [labels.get(v, text) for v, text in zip(stored, texts, strict=True)]]


def _blanked(values: pd.Series, labels: dict[Any, str], missing: Collection[str]) -> pd.Series:
    if values.dtype.kind in "iuf" and not labels:
        numbers = pd.to_numeric(pd.Series(list(missing)), errors="coerce")
        return values.mask(values.isin(numbers.dropna()))
    places, forms = spellings(values, labels)
    absent = np.any([[is_missing(text, missing) for text in texts] for texts in forms], axis=0)
    return values.mask(absent[places]) if len(values) else values


def tidy_frame(
    frame: pd.DataFrame,
    labels: Labels,
    codes: Collection[Any],
    text: Collection[Any],
    named: Collection[Any],
    missing: Collection[str],
) -> pd.DataFrame:
    """Codes as text, missing values empty, and labels in columns of their own, at the end.

    `codes` are the area's columns, `text` all that stay text, and `named` those of them that are
    only names, so are better off with their labels.
    """
    columns, added, unanswered = {}, {}, []
    for name, values in frame.items():
        known = labels.get(name, {})
        if absent := spared(name, missing, codes):
            values = _blanked(values, known, absent)
        if known or name in text:
            places, forms = spellings(values, known)
            present = [pair for pair in zip(forms[0], forms[-1], strict=True) if pair[0]]
            stated = {key(value) for value in known}
            labelled = [(value, label) for value, label in present if value in stated]
            whole = bool(known) and len(labelled) == len(present)
            if whole or (labelled and name in text):
                added[f"{name}{LABEL}"] = pd.Series(
                    text_values(forms[-1])[places], dtype="category"
                )
            if name in text:
                distinct = name in named and len(set(forms[-1])) == len(forms[-1])
                values = pd.Series(text_values(forms[-1 if distinct else 0])[places], dtype=object)
            else:
                unanswered += [f"{name} {v} ({t})" for v, t in labelled if _NO_ANSWER.search(t)]
                # Values that all have names are categories. With two, a number is the same model.
                if whole and len(present) > 2:
                    values = values.convert_dtypes().astype(object).astype("category")
        columns[name] = values
    if unanswered:
        warn(
            f"some values are labelled as no answer, and count as numbers: {listing(unanswered)}. "
            + phrase("To leave them out, give their values or labels to {missing=}."),
            "reading",
        )
    return pd.DataFrame(columns | {name: v for name, v in added.items() if name not in columns})
