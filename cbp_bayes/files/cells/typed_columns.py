"""Columns that a file stores with their types: codes as text, missing values and value labels."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cbp_bayes.errors import warn
from cbp_bayes.files.cells.column_types import is_missing, missing_for, text_values
from cbp_bayes.files.cells.suppression_marks import SENTINELS
from cbp_bayes.files.columns import LABEL, key
from cbp_bayes.files.grid import Distinct, cell_text
from cbp_bayes.messages import listing, phrase

_NO_ANSWER = re.compile(
    r"(?i)\b(refus|missing|do(n.?t| not) know|not (applicable|stated|asked|answered|available)"
    r"|no (answer|response)|inapplicable|unknown|suppressed|non.?response|(dk|n/?a|niu)\b)"
)


def as_double(values: pd.Series, missing: Collection[str]) -> pd.Series:
    """Single precision as it was typed: 0.1 and not 0.100000001, and sentinels in full."""
    single = values.to_numpy(np.float32, na_value=np.nan)
    double = pa.array(single).cast(pa.string()).cast(pa.float64()).to_numpy().copy()
    for text in (*map(str, SENTINELS), *missing):
        if re.fullmatch(r"-?\d{8,30}", text):
            double[single == np.float32(text)] = float(text)
    return pd.Series(double, index=values.index)


def distinct_values(values: pd.Series, labels: dict[Any, str]) -> Distinct:
    """Each row's place among the distinct values, and these as text and by any labels."""
    try:
        places, distinct = pd.factorize(values, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # The cells hold lists.
        places, distinct = pd.factorize(values.map(str))
    stored = distinct.tolist()
    texts = ["" if pd.isna(value) is True else cell_text(value).strip() for value in stored]
    if not labels:
        return places, [texts]
    return places, [texts, list(map(labels.get, stored, texts))]


def _blanked(values: pd.Series, labels: dict[Any, str], missing: Collection[str]) -> pd.Series:
    """The column without the values that are `missing`, as they stand or by their labels."""
    if values.dtype.kind in "iuf" and not labels:
        numbers = pd.to_numeric(pd.Series(list(missing)), errors="coerce")
        return values.mask(values.isin(numbers.dropna()))
    places, spellings = distinct_values(values, labels)
    absent = np.any([[is_missing(text, missing) for text in texts] for texts in spellings], axis=0)
    return values.mask(absent[places]) if len(values) else values


def tidy_frame(
    frame: pd.DataFrame,
    labels: dict[Any, dict[Any, str]],
    area: Collection[Any],
    as_text: Collection[Any],
    by_label: Collection[Any],
    missing: Collection[str],
) -> pd.DataFrame:
    """Codes as text, missing values empty, and labels in columns of their own, at the end.

    The columns `as_text` stay text. Those of them `by_label` are only names, so their labels
    replace their values.
    """
    columns = {}
    label_columns = {}
    unanswered = []
    for name, values in frame.items():
        value_labels = labels.get(name, {})
        if absent := missing_for(name, missing, area):
            values = _blanked(values, value_labels, absent)
        columns[name] = values
        if not value_labels and name not in as_text:
            continue
        places, spellings = distinct_values(values, value_labels)
        texts = spellings[0]
        names = spellings[-1]
        present = [pair for pair in zip(texts, names, strict=True) if pair[0]]
        with_label = {key(value) for value in value_labels}
        labelled = [(text, label) for text, label in present if text in with_label]
        all_labelled = bool(value_labels) and len(labelled) == len(present)
        if all_labelled or (labelled and name in as_text):
            row_labels = text_values(names)[places]
            label_columns[f"{name}{LABEL}"] = pd.Series(row_labels, dtype="category")
        if name in as_text:
            shown = names if name in by_label and len(set(names)) == len(names) else texts
            columns[name] = pd.Series(text_values(shown)[places], dtype=object)
            continue
        unanswered += [
            f"{name} {text} ({label})" for text, label in labelled if _NO_ANSWER.search(label)
        ]
        # Values that all have names are categories. With two, a number is the same model.
        if all_labelled and len(present) > 2:
            columns[name] = values.convert_dtypes().astype(object).astype("category")
    if unanswered:
        warn(
            f"some values are labelled as no answer, and count as numbers: {listing(unanswered)}. "
            + phrase("To leave them out, give their values or labels to {missing=}."),
            "reading",
        )
    for name, values in label_columns.items():
        columns.setdefault(name, values)
    return pd.DataFrame(columns)
