"""What a reader calls the areas."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.results.container import Result, estimates_of
from cbp_bayes.results.parts.split import is_stacked, parts_of

_BREAK = re.compile(r"[;,] ")
#: A short name leaves out an ending that this share of the labels have.
_NEARLY_ALL = 0.9


def labels_of(estimates: xr.Dataset) -> pd.Series:
    """Each area's label, or its code if it has none, indexed by code."""
    area = estimates["area"].to_index()
    names = np.array([str(code) for code in area], dtype=object)
    if "label" in estimates.variables:
        # In a stack, an area's label may stand in only some of the groups.
        for row in estimates["label"].transpose(..., "area").to_numpy().reshape(-1, len(area)):
            given = np.array([isinstance(label, str) and label != "" for label in row], dtype=bool)
            names[given] = row[given]
    return pd.Series(names, area, dtype=object)


def shared_ending(labels: pd.Series, share: float = 1.0) -> str:
    """The longest ending, such as "; Kent County; Delaware", that this share of labels have."""
    endings = Counter(text[mark.start() :] for text in labels for mark in _BREAK.finditer(text))
    common = [text for text, count in endings.items() if count >= max(share * len(labels), 2)]
    return max(common, key=len, default="")


def names_of(estimates: xr.Dataset) -> pd.Series:
    """Short names by area code: without what nearly all share, and with the code if two agree."""
    labels = labels_of(estimates)
    if "label" not in estimates.variables:
        return labels
    ending = shared_ending(labels, _NEARLY_ALL)
    names = pd.Series([text.removesuffix(ending) for text in labels], labels.index, dtype=object)
    twice = names.duplicated(keep=False).to_numpy()
    names[twice] = [f"{name} ({code})" for code, name in names[twice].items()]
    return names


def one_fit(result: Result) -> xr.Dataset:
    """The estimates of a single fit. Of a panel, those of the last period that has a sample."""
    if is_stacked(result):
        return estimates_of(result)  # which says how to pick a group
    parts = [part.estimates for part in parts_of(estimates_of(result, stacked=True))]
    return next((part for part in parts[::-1] if part["sampled"].any()), parts[-1])


def by_area(estimates: xr.Dataset) -> pd.DataFrame:
    """One fit's variables by area, as a table."""
    variables = estimates.data_vars.variables
    columns = {name: v.to_numpy() for name, v in variables.items() if v.dims == ("area",)}
    return pd.DataFrame(columns, estimates["area"].to_index())
