"""What a report opens with: what was estimated, what was gained, and what can be published."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.diagnostics.findings import USEFUL_GAIN, gains
from cbp_bayes.plots.numbers import shown
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.report.text.glossary import extent, outcome_of, promise
from cbp_bayes.results.parts.split import is_panel, parts_of


class Card(NamedTuple):
    """One figure, what it is, and a line that puts it in context."""

    figure: str
    meaning: str
    context: str


class Headline(NamedTuple):
    lead: str
    estimated: Card
    gain: Card | None
    fitness: Card | None
    lines: list[str]


def _estimated(fit: Indicator) -> Card:
    estimated = fit.table["theta"].notna()
    sampled = fit.table["sampled"]
    counts = {
        "with a sample": (estimated & sampled).sum(),
        "predicted with no usable sample": (estimated & ~sampled).sum(),
        "more set aside with no estimate": (~estimated).sum(),
    }
    context = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count) + "."
    meaning = "estimates, by area and period" if is_panel(fit.estimates) else "areas estimated"
    return Card(f"{estimated.sum():,}", meaning, "All have a sample." if sampled.all() else context)


def _gain(fit: Indicator) -> Card | None:
    if not fit.modelled:
        return None
    ratios = np.concatenate([gains(part.estimates).dropna() for part in parts_of(fit.estimates)])
    if not len(ratios):
        return None
    ratio = np.median(ratios)
    meaning = f"{'smaller' if ratio >= 1 else 'larger'} error than the direct estimates"
    context = "In a typical area, the model adds little."
    if ratio >= USEFUL_GAIN:
        context = f"In a typical area, that is like a sample {ratio**2:.1f} times as large."
    return Card(f"{abs(1 - 1 / ratio):.0%}", meaning, context)


def _fitness(fit: Indicator, caution: float) -> Card | None:
    table = fit.table
    if "flag" not in table:
        return None
    flags = Counter(table["flag"])
    context = f"Use with caution: {flags['caution']:,}. Suppress: {flags['suppress']:,}."
    if fit.modelled:
        # A standard error of zero from a sample shows only that its answers tied.
        trusted = (table["direct_se"] > 0) | (table["rmse"] == 0)
        precise = table["direct_se"] <= caution * table["direct"].abs()
        context += f" Fit from the survey alone: {(trusted & precise).sum():,}."
    noun = "estimates" if is_panel(fit.estimates) else "areas"
    return Card(f"{flags['publish']:,} of {len(table):,}", f"{noun} fit to publish", context)


def _range(fit: Indicator) -> str:
    """The lowest and highest estimates that need not be suppressed, in the last period."""
    table = fit.table.dropna(subset="theta")
    opening = "The estimates"
    if is_panel(fit.estimates):
        last = fit.latest["time"].to_numpy()
        table = table[table.index.get_level_values("time") == last[()]]
        opening = f"In {period_names(last)[0]}, the estimates"
    if "flag" in table:
        publishable = table[table["flag"] != "suppress"]
        if 1 < len(publishable) < len(table):
            table = publishable
            opening += " that need not be suppressed"
    values = shown(table.filter(["theta", "rmse", "direct_se"]), tens=True)["theta"].tolist()
    codes = table.index.get_level_values("area")
    low, high = (
        f"{values[row]}{fit.unit} ({fit.names[str(codes[row])]})"
        for row in (table["theta"].argmin(), table["theta"].argmax())
    )
    return f"{opening} run from {low} to {high}."


def headline(fit: Indicator, caution: float) -> Headline:
    """The opening for one fit."""
    lead = f"Estimates of {outcome_of(fit.record)} for {extent(fit)}."
    if fit.modelled:
        lead += (
            " Each combines the area's own survey result, its direct estimate, with what the other "
            "areas suggest."
        )
    lines = [_range(fit)]
    if "lower" in fit.table:
        lines.append(promise(fit.record))
    if fit.record.benchmark:
        lines.append("The estimates were adjusted to agree with published figures.")
    return Headline(lead, _estimated(fit), _gain(fit), _fitness(fit, caution), lines)
