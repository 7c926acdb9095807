"""What a report opens with: what was estimated, what was gained, and what can be published."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.diagnostics.findings import gains
from cbp_bayes.plots.numbers import shown
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.report.text.glossary import extent, outcome_of, promise
from cbp_bayes.results.labels import one_fit
from cbp_bayes.results.parts.split import is_panel, parts_of


@dataclass(frozen=True)
class Card:
    """One figure, what it is, and a line that puts it in context."""

    figure: str
    meaning: str
    context: str = ""


@dataclass(frozen=True)
class Headline:
    lead: str
    count: Card
    gain: Card | None
    fit: Card | None
    lines: list[str]


def _count(table: pd.DataFrame, noun: str) -> Card:
    known = table["theta"].notna()
    parts = (
        ((known & table["sampled"]).sum(), "with a sample"),
        ((known & ~table["sampled"]).sum(), "predicted with no usable sample"),
        ((~known).sum(), "more set aside with no estimate"),
    )
    context = ", ".join(f"{count:,} {words}" for count, words in parts if count) + "."
    meaning = "areas estimated" if noun == "areas" else "estimates, by area and period"
    return Card(
        f"{known.sum():,}", meaning, "All have a sample." if table["sampled"].all() else context
    )


def _gain(one: Indicator) -> Card | None:
    if one.record.method == "direct":
        return None
    ratios = np.concatenate([gains(part.estimates).dropna() for part in parts_of(one.estimates)])
    if not len(ratios):
        return None
    ratio = float(np.median(ratios))
    meaning = f"{'smaller' if ratio >= 1 else 'larger'} error than the direct estimates"
    context = f"In a typical area, that is like a sample {ratio**2:.1f} times as large."
    context = context if ratio >= 1.05 else "In a typical area, the model adds little."
    return Card(f"{abs(1 - 1 / ratio):.0%}", meaning, context)


def _fit(table: pd.DataFrame, noun: str, caution: float, modelled: bool) -> Card | None:
    if "flag" not in table:
        return None
    counts = table["flag"].value_counts()
    publish, careful, suppress = (counts.get(f, 0) for f in ("publish", "caution", "suppress"))
    context = f"Use with caution: {careful:,}. Suppress: {suppress:,}."
    if modelled:
        # A standard error of zero from a sample shows only that its answers tied.
        trusted = (table["direct_se"] > 0) | (table["rmse"] == 0)
        alone = (trusted & (table["direct_se"] <= caution * table["direct"].abs())).sum()
        context += f" Fit from the survey alone: {alone:,}."
    return Card(f"{publish:,} of {len(table):,}", f"{noun} fit to publish", context)


def _range(one: Indicator) -> str:
    """The lowest and highest estimates that need not be suppressed, in the last period."""
    table, opening = one.table.dropna(subset="theta"), "The estimates"
    if is_panel(one.estimates):
        last = one_fit(one.estimates)["time"].to_numpy()
        table = table[table.index.get_level_values("time") == last[()]]
        opening = f"In {period_names(last)[0]}, the estimates"
    if "flag" in table and 1 < (kept := table["flag"] != "suppress").sum() < len(table):
        table, opening = table[kept], f"{opening} that need not be suppressed"
    values = shown(table.filter(["theta", "rmse", "direct_se"]), tens=True)["theta"].tolist()
    area, unit = table.index.get_level_values("area"), "%" * bool(one.record.percent)
    low, high = (
        f"{values[at]}{unit} ({one.names[str(area[at])]})"
        for at in (table["theta"].argmin(), table["theta"].argmax())
    )
    return f"{opening} run from {low} to {high}."


def headline(one: Indicator, caution: float) -> Headline:
    """The opening for one fit."""
    record, table, modelled = one.record, one.table, one.record.method != "direct"
    noun = "estimates" if is_panel(one.estimates) else "areas"
    lines = [_range(one)] + [promise(record)] * ("lower" in table)
    if record.benchmark:
        lines.append("The estimates were adjusted to agree with published figures.")
    lead = f"Estimates of {outcome_of(record)} for {extent(one)}."
    if modelled:
        lead += (
            " Each combines the area's own survey result, its direct estimate, with what the other "
            "areas suggest."
        )
    fit = _fit(table, noun, caution, modelled)
    return Headline(lead, _count(table, noun), _gain(one), fit, lines)
