"""What the page says about one fit.

To add a section, write a function from a `FitView` to a `Section`, or to None where it does not
apply, and put it in `SECTIONS`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import pandas as pd
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.diagnostics.diagnose import diagnose
from cbp_bayes.errors import InputError, holding_warnings
from cbp_bayes.plots.maps import Outlines
from cbp_bayes.plots.style import with_interval
from cbp_bayes.record import record_of
from cbp_bayes.report.html import figures
from cbp_bayes.report.html.figures import Picture
from cbp_bayes.report.html.tables import HtmlTable, html_table
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.results.container import unpack
from cbp_bayes.results.derived.change import change
from cbp_bayes.results.parts.split import is_panel
from cbp_bayes.results.table import flat

#: With more shapes than this, the page does not take the time to look for their neighbours.
_MORAN_AREAS = 10_000
_RANKS = ("rank", "rank_lower", "rank_upper")
_CHECK_NAMES = {
    "gain": "Gain", "agreement": "Agreement", "outliers": "Unusual areas", "leverage": "Influence",
    "mean_trend": "Level by size", "spread_trend": "Spread by size", "spatial": "Spatial pattern",
    "total": "Overall mean",
}  # fmt: skip


class CheckLine(NamedTuple):
    name: str
    verdict: str  # "fine", "look" or "not tested"
    text: str


class Section(NamedTuple):
    """A heading and what stands under it."""

    heading: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    table: HtmlTable | None = None
    checks: Sequence[CheckLine] = ()


@dataclass(frozen=True)
class FitView(Indicator):
    """One fit, and how much of the page it may take."""

    outlines: Outlines | None
    main_plots: bool  # whether it gets the plots of its estimates
    all_plots: bool  # whether it gets the others too
    rows: int  # the most that a table shows at once

    def sentence(self, text: str) -> str:
        """Text about the `latest` estimates, which opens with their period if they have one."""
        if "time" in self.latest.coords:
            return f"In {period_names(self.latest['time'])[0]}, {text}"
        return text[0].upper() + text[1:]

    def html(self, table: pd.DataFrame, **renamed: tuple[str, str]) -> HtmlTable:
        """A flat table for the page. A column may be given another heading and meaning."""
        return html_table(table, self, self.rows, renamed)

    def columns(self, *names: str) -> HtmlTable:
        """The estimates and their errors, with these further columns."""
        return self.html(self.table.filter(["theta", "rmse", *names]).reset_index())


def _estimates(fit: FitView) -> Section:
    pictures = figures.maps(fit.latest, fit.outlines) if fit.outlines else []
    if fit.main_plots:
        pictures.append(figures.intervals(fit.latest))
    table = fit.table.drop(columns=[*_RANKS, "exceedance"], errors="ignore")
    return Section("Estimates", pictures=pictures, table=fit.html(table.reset_index()))


def _trends(fit: FitView) -> Section | None:
    if not is_panel(fit.estimates) or not fit.all_plots:
        return None
    return Section("Trends", pictures=[figures.trends(fit.estimates)])


def _change_to_show(fit: FitView) -> xr.Dataset | None:
    """The result's own, or else that between the last two sampled periods if there are draws."""
    groups = unpack(fit.result)
    if "changes" in groups:
        return groups["changes"]
    if not is_panel(fit.estimates) or "theta" not in groups.get("posterior", ()):
        return None
    periods = period_names(fit.estimates["time"][fit.estimates["sampled"].any("area")])
    return change(fit.result, *periods[-2:]) if len(periods) > 1 else None


def _changes(fit: FitView) -> Section | None:
    changes = _change_to_show(fit)
    if changes is None or not changes["theta"].count():
        return None
    table = flat(changes, "theta")
    rose = (table["lower"] > 0).sum()
    fell = (table["upper"] < 0).sum()
    text = (
        f"Of {len(table):,} areas, {rose:,} clearly rose and {fell:,} clearly fell. For the "
        f"other {len(table) - rose - fell:,}, the data do not show which. Among many "
        "areas, a few can seem to change by chance."
    )
    pictures = [figures.changes(changes)] if fit.all_plots else []
    if fit.all_plots and fit.outlines:
        caption = "Orange areas fell and purple ones rose, whether or not that is clear."
        pictures.append(
            figures.one_map(fit.outlines, changes["theta"], "Change", "PuOr", caption, centred=True)
        )
    record = record_of(changes)
    relative = record.change == "relative"
    if relative:
        table = table.drop(columns=["start", "end"])
        table[["theta", "rmse", "lower", "upper", "direct"]] *= 100
    span = f"from {record.start} to {record.end}"
    html = fit.html(
        table,
        theta=("Change, %" if relative else "Change", f"The estimated change {span}."),
        start=(str(record.start), f"The estimate for {record.start}."),
        end=(str(record.end), f"The estimate for {record.end}."),
        direct=("Direct change", "The change in the direct estimates."),
    )
    return Section(f"Change {span}", text, pictures, html)


def _ranks(fit: FitView) -> Section | None:
    latest = fit.latest
    if "rank" not in latest:
        return None
    width = float((latest["rank_upper"] - latest["rank_lower"] + 1).median())
    text = f"Rank 1 is the {fit.record.ranks or 'lowest'} value. " + fit.sentence(
        f"a typical area's rank is uncertain over {width:,.0f} places of "
        f"{int(latest['rank'].count()):,}, so quote a rank only with its interval."
    )
    pictures = [figures.ranks(latest)] if fit.all_plots else []
    return Section("Ranks", text, pictures, fit.columns(*_RANKS))


def _exceedance(fit: FitView) -> Section | None:
    if "exceedance" not in fit.latest:
        return None
    chance = fit.latest["exceedance"]
    threshold = fit.record.exceeds
    limit = f"{threshold:,.10g}{fit.unit}" if isinstance(threshold, Real) else "the threshold"
    above = int((chance >= 0.95).sum())
    below = int((chance <= 0.05).sum())
    text = fit.sentence(
        f"the true value is very likely above {limit} in {above:,} areas, and very likely below "
        f"it in {below:,}, where very likely is a chance of 95% or more. The other "
        f"{int(chance.count()) - above - below:,} could be on either side."
    )
    pictures = []
    if fit.all_plots and fit.outlines:
        label = f"Chance (%) of being above {limit}"
        caption = "Yellow areas are likely above."
        pictures.append(figures.one_map(fit.outlines, 100 * chance, label, "cividis", caption))
    return Section(f"Chance of being above {limit}", text, pictures, fit.columns("exceedance"))


def _regions(fit: FitView) -> Section | None:
    regions = unpack(fit.result).get("regions")
    if regions is None:
        return None
    text = ""
    if fit.record.regions:
        weights = fit.record.region_weights
        weighting = f"weighted by “{weights}”" if weights else "with equal weights"
        kind = "sum" if fit.record.region_totals else "mean"
        text = f"Each region's figure is the {kind} of its areas, {weighting}."
    table = flat(regions, "theta")
    latest = table[table["time"] == fit.latest["time"].to_numpy()] if "time" in table else table
    pictures = []
    if fit.all_plots and len(latest) > 1:
        caption = fit.sentence("the regions in order of their estimates.")
        pictures.append(figures.regions(latest, with_interval("Estimate", regions), caption))
    return Section("Regions", text, pictures, fit.html(table))


def _findings(fit: FitView) -> pd.DataFrame:
    """With a map, the checks include whether a spatial model is worth it."""
    spec = fit.record.spec
    wanted = fit.all_plots and not (spec.unit_level or spec.spatial)
    if wanted and fit.outlines and len(fit.outlines.paths) <= _MORAN_AREAS:
        # The map need not give neighbours: its shapes may not touch, or Shapely may be absent.
        with holding_warnings(), suppress(InputError):
            return diagnose(fit.estimates, neighbours=fit.outlines.matched).findings
    return diagnose(fit.estimates).findings


def _check_line(check: str, rows: pd.DataFrame) -> CheckLine:
    """One check, from its row for each period. It speaks of the last period that was flagged."""
    flagged = rows[rows["flagged"]]
    if len(flagged):
        row = flagged.iloc[-1]
        verdict = "look"
    else:
        row = rows.iloc[-1]
        verdict = "fine" if rows["statistic"].count() else "not tested"
    text = row["finding"]
    if len(flagged) or check in ("gain", "spatial"):
        text += f" {row['advice']}"
    if "time" in rows:
        period = period_names(row["time"])[0]
        text = f"Flagged in {len(flagged) or 'none'} of {len(rows)} periods. In {period}: {text}"
    return CheckLine(_CHECK_NAMES[check], verdict, text)


def _checks(fit: FitView) -> Section | None:
    if "residual" not in fit.latest:
        return None
    pictures = figures.model_plots(fit.latest) if fit.all_plots else []
    by_check = _findings(fit).reset_index().groupby("check", sort=False)
    checks = [_check_line(str(check), rows) for check, rows in by_check]
    return Section("Checks of the model", pictures=pictures, checks=checks)


#: The sections of a fit, in the page's order.
SECTIONS: list[Callable[[FitView], Section | None]] = [
    _estimates, _trends, _changes, _ranks, _exceedance, _regions, _checks,
]  # fmt: skip


def sections_of(fit: FitView) -> list[Section]:
    """The sections that apply to this fit."""
    return [section for make in SECTIONS if (section := make(fit))]
