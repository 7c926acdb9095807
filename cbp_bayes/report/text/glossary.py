"""Say in plain words what a result holds."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.messages import number_of
from cbp_bayes.record import UNLISTED, Record, listed
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.results.labels import shared_ending
from cbp_bayes.results.parts.split import is_panel

_ON_AVERAGE = "That holds on average over the areas, and an unusual area is covered less often."
_SHORT = "This kind of interval covers less often than that, and is meant for comparisons."
_PROMISES = {
    "sized": "That holds on average over small, middling and large areas. An unusual area is "
    "covered less often, and so are those whose true values are the highest or the lowest.",
    "fab": "That holds for each sampled area, even if the regression is wrong.",
    "direct": "They use each area's own sample and no model.",
    "naive": _SHORT,
    "laird-louis": _SHORT,
}
#: What each column means, in the order of the workbook's notes.
_GLOSSARY = {
    "theta": "The estimate.",
    "rmse": "Its typical error (root mean squared error).",
    "lower": "The lower end of the interval.",
    "upper": "The upper end of the interval.",
    "direct": "The survey's own estimate, from the area's sample alone.",
    "direct_se": "The standard error of the direct estimate.",
    "synthetic": "The regression's prediction.",
    "shrinkage": "The weight on what the other areas predict, from 0 to 1.",
    "sampled": "Whether the area has a usable direct estimate.",
    "cv": "The relative error, or coefficient of variation: the error over the estimate.",
    "flag": "Publish, caution or suppress, by cv. The thresholds carry no agency's approval.",
    "n": "The sample size.",
    "df": "The degrees of freedom of the direct estimate's variance.",
    "effective_n": "The size of a simple random sample that would be as precise.",
    "deff": "The design effect: the variance over that of a simple random sample.",
    "n_psu": "The number of sampled clusters.",
    "events": "The number of events.",
    "exposure": "The exposure, such as person-years or expected events.",
    "adjusted": "The sample mean, adjusted for the respondents' covariates.",
    "unbenchmarked": "The estimate before it was made to agree with a published figure.",
    "rank": "The expected rank, where 1 is the {first} value.",
    "rank_lower": "The lower end of the rank's interval.",
    "rank_upper": "The upper end of the rank's interval.",
    "exceedance": "The chance that the true value is above {threshold}.",
    "region": "The larger region that the area belongs to.",
    "areas": "The number of areas in the region.",
    "start": "The estimate for the earlier period.",
    "end": "The estimate for the later period.",
    "prob_rise": "The chance that the true value rose.",
    "note": "How the area's data were treated, where that is unusual.",
}
#: Attributes that stand elsewhere in a report.
_SHOWN_ELSEWHERE = ("warnings", "code", "recipe")


def outcome_of(record: Record) -> str:
    """What was estimated: the table's own description of its column, or else the column's name."""
    name = (record.formula or record.candidates or "").partition("~")[0].strip(" `")
    unit = ", in per cent," if record.percent else ""
    # The US Census Bureau's labels read like "Estimate!!Total:!!Male".
    label = (record.outcome_label or "").removeprefix("Estimate!!")
    label = re.sub(":?!!", ": ", label).strip(": ")
    return f"“{label or name}”{unit}"


def extent(indicator: Indicator) -> str:
    """For example, '15 areas in Kent County; Delaware, from 2010 to 2019'."""
    table = indicator.table
    text = number_of(table.index.get_level_values("area").nunique(), "area")
    if "label" in table and (ending := shared_ending(pd.Series(table["label"].dropna().unique()))):
        text += f" in {ending[2:].replace(';', ',')}"
    if is_panel(indicator.estimates):
        first, last = period_names(indicator.estimates["time"].to_numpy()[[0, -1]])
        text += f", from {first} to {last}"
    return text


def promise(record: Record) -> str:
    """What the intervals are meant to do."""
    return (
        f"The intervals are meant to hold the true value {100 * record.level:g}% of the time. "
        + _PROMISES.get(record.interval or "", _ON_AVERAGE)
    )


def glossary(record: Record) -> dict[str, str]:
    """What each column means for this result."""
    first = record.ranks or "lowest"
    threshold = "the threshold" if record.exceeds is None else f"{record.exceeds:,.10g}"
    return {name: text.format(first=first, threshold=threshold) for name, text in _GLOSSARY.items()}


def option_rows(estimates: xr.Dataset) -> list[tuple[str, Any]]:
    """The options, as pairs of name and value."""
    rows = listed(estimates).items()
    return [(name, value) for name, value in rows if name not in _SHOWN_ELSEWHERE and str(value)]


def parameter_rows(estimates: xr.Dataset) -> list[tuple[str, Any]]:
    """The fitted parameters, and the facts in which groups differ, as pairs of name and value."""
    rows: list[tuple[str, Any]] = []
    for name, values in estimates.items():
        if name in UNLISTED or "area" in values.dims or values.dtype.kind not in "fiOU":
            continue
        scale = f" ({values.attrs['scale']} scale)" if "scale" in values.attrs else ""
        if not values.dims:
            rows.append((f"{name}{scale}", values.item()))
            continue
        for index, value in values.to_series().dropna().items():
            label = ", ".join(map(str, index)) if isinstance(index, tuple) else index
            if value != "":
                rows.append((f"{name}[{label}]{scale}", value))
    return rows
