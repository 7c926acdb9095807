"""Say in plain words what a result holds."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd
import xarray as xr

from cbp_bayes.plots.numbers import shown as shown
from cbp_bayes.results.labels import shared_ending

METHODS = {
    "cbp": "the Compromise Best Predictor (CBP)",
    "cbp-plugin": "the plug-in Compromise Best Predictor",
    "cbp-multitau": "the multi-tau Compromise Best Predictor",
    "obp": "the Observed Best Predictor",
    "eblup-reml": "the EBLUP (REML)",
    "eblup-ml": "the EBLUP (maximum likelihood)",
    "eblup-ure": "the EBLUP (unbiased risk)",
    "eblup-fh": "the EBLUP (moments)",
    "eblup-adjusted": "the EBLUP (adjusted likelihood)",
    "hierarchical": "the posterior of a Bayesian hierarchical model",
    "direct": "the survey alone",
}
_ON_AVERAGE = "That holds on average over the areas, and an unusual area is covered less often."
_SHORT = "This kind of interval covers less often than that, and is meant for comparisons."
_PROMISES = {
    "sized": "That holds on average over small, middling and large areas, and an unusual area is "
    "covered less often.",
    "fab": "That holds for each sampled area, even if the regression is wrong.",
    "direct": "They use each area's own sample and no model.",
    "naive": _SHORT,
    "laird-louis": _SHORT,
}
GLOSSARY = {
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
    "rank": "The expected rank.",
    "rank_lower": "The lower end of the rank's interval.",
    "rank_upper": "The upper end of the rank's interval.",
    "exceedance": "The chance that the true value is above the threshold.",
    "region": "The larger region that the area belongs to.",
    "areas": "The number of areas in the region.",
    "start": "The estimate for the earlier period.",
    "end": "The estimate for the later period.",
    "prob_rise": "The chance that the true value rose.",
    "note": "How the area's data were treated, where that is unusual.",
}
#: Attributes that stand elsewhere in a report, or serve only the program.
_UNLISTED = ("warnings", "code", "recipe", "group_attrs", "by_columns", "time_positions")


def warnings_of(estimates: xr.Dataset) -> list[str]:
    """The warnings that the result recorded."""
    return [line for line in str(estimates.attrs.get("warnings", "")).splitlines() if line]


def outcome_of(attrs: Mapping[str, Any]) -> str:
    """What was estimated: the table's own description of its column, or else the column's name."""
    name = str(attrs.get("formula", attrs.get("candidates", ""))).partition("~")[0].strip(" `")
    unit = ", in per cent," * bool(attrs.get("percent"))
    label = str(attrs.get("outcome_label", "")).removeprefix("Estimate!!")
    return f"“{label.replace(':!!', '!!').replace('!!', ': ').strip(': ') or name}”{unit}"


def extent(attrs: Mapping[str, Any], table: pd.DataFrame) -> str:
    """For example, '15 areas in Kent County; Delaware, from 2010 to 2019'."""
    count = table.index.get_level_values("area").nunique()
    text = f"{count:,} area{'s' * (count != 1)}"
    if "label" in table and (ending := shared_ending(pd.Series(table["label"].dropna().unique()))):
        text += f" in {ending[2:].replace(';', ',')}"
    return text + (f", {attrs['periods']}" if "periods" in attrs else "")


def promise(attrs: Mapping[str, Any]) -> str:
    """What the intervals are meant to do."""
    return (
        f"The intervals are meant to hold the true value {100 * attrs.get('ci_prob', 0.95):g}% of "
        f"the time. {_PROMISES.get(attrs.get('interval', ''), _ON_AVERAGE)}"
    )


def glossary(attrs: Mapping[str, Any]) -> dict[str, str]:
    """What each column means for a result with these attributes."""
    own = {"rank": f"The expected rank, where 1 is the {attrs.get('ranks', 'lowest')} value."}
    if isinstance(limit := attrs.get("exceeds"), Real):
        own["exceedance"] = f"The chance that the true value is above {limit:,.10g}."
    return GLOSSARY | own


def model_rows(estimates: xr.Dataset) -> list[tuple[str, Any]]:
    """The options and the fitted parameters, as pairs of name and value."""
    rows: list[tuple[str, Any]] = [
        (name, value)
        for name, value in estimates.attrs.items()
        if name not in _UNLISTED and str(value) != ""
    ]
    for name, values in estimates.items():
        if "area" not in values.dims and values.dtype.kind in "fiOU":
            scale = f" ({values.attrs['scale']} scale)" if "scale" in values.attrs else ""
            if not values.dims:
                rows.append((f"{name}{scale}", values.item()))
                continue
            for at, value in values.to_series().dropna().loc[lambda own: own != ""].items():
                label = ", ".join(map(str, at)) if isinstance(at, tuple) else at
                rows.append((f"{name}[{label}]{scale}", value))
    return rows
