"""What the page says about one fit, block by block."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import pandas as pd
import xarray as xr

from cbp_bayes.data.time.periods import period_names
from cbp_bayes.diagnostics.diagnose import diagnose
from cbp_bayes.errors import InputError, holding_warnings
from cbp_bayes.plots.estimates import with_interval
from cbp_bayes.plots.maps import Outlines
from cbp_bayes.record import record_of
from cbp_bayes.report.html import figures
from cbp_bayes.report.html.figures import Picture
from cbp_bayes.report.html.tables import Grid, grid
from cbp_bayes.report.indicators import Indicator
from cbp_bayes.results.container import unpack
from cbp_bayes.results.derived.change import change
from cbp_bayes.results.labels import one_fit
from cbp_bayes.results.parts.split import is_panel
from cbp_bayes.results.table import flat

#: With more shapes than this, the page does not look for their neighbours.
_MORAN_AREAS = 10_000
_RANKS = ("rank", "rank_lower", "rank_upper")
_CHECKS = {
    "gain": "Gain", "agreement": "Agreement", "outliers": "Unusual areas", "leverage": "Influence",
    "mean_trend": "Level by size", "spread_trend": "Spread by size", "spatial": "Spatial pattern",
}  # fmt: skip


@dataclass(frozen=True)
class Check:
    name: str
    verdict: str  # "fine", "look" or "not tested"
    text: str


@dataclass(frozen=True)
class Block:
    """A heading and what stands under it."""

    heading: str
    lines: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    grid: Grid | None = None


@dataclass(frozen=True)
class Section:
    """One fit, and how much of the page it may take."""

    fit: Indicator
    outlines: Outlines | None
    detail: int  # 2 for all plots, 1 for the main one, 0 for none
    rows: int  # the most that a table shows at once

    @cached_property
    def latest(self) -> xr.Dataset:
        """The estimates, or those of a panel's last period with a sample."""
        return one_fit(self.fit.estimates)

    @property
    def when(self) -> str:
        return (
            f"In {period_names(self.latest['time'])[0]}, " if "time" in self.latest.coords else ""
        )

    def sentence(self, text: str) -> str:
        return self.when + text if self.when else text[0].upper() + text[1:]

    def blocks(self) -> Iterator[Block]:
        groups = unpack(self.fit.result)
        yield self._estimates()
        if is_panel(self.fit.estimates) and self.detail == 2:
            yield Block("Trends", pictures=[figures.trends(self.fit.estimates)])
        if (changes := groups.get("changes", None)) is None:
            changes = self._last_change()
        if changes is not None and changes["theta"].count():
            yield self._changes(changes)
        if "rank" in self.latest:
            yield self._ranks()
        if "exceedance" in self.latest:
            yield self._exceedance()
        if "regions" in groups:
            yield self._regions(groups["regions"])
        if "residual" in self.latest:
            shown = figures.workings(self.latest) if self.detail == 2 else []
            yield Block("Checks of the model", checks=self.checks, pictures=shown)

    def _grid(self, label: str, table: pd.DataFrame, **renamed: tuple[str, str]) -> Grid:
        return grid(label, table, self.fit.names, self.fit.record, self.rows, renamed)

    def _estimates(self) -> Block:
        shown = figures.maps(self.latest, self.outlines) if self.outlines and self.detail else []
        shown += [figures.intervals(self.latest)] if self.detail else []
        table = self.fit.table.drop(columns=[*_RANKS, "exceedance"], errors="ignore")
        return Block("Estimates", pictures=shown, grid=self._grid("Estimates", table.reset_index()))

    def _columns(self, label: str, *names: str) -> Grid:
        return self._grid(label, self.fit.table.filter(["theta", "rmse", *names]).reset_index())

    def _last_change(self) -> xr.Dataset | None:
        """Between the last two periods with a sample, if the result has the draws for it."""
        estimates, posterior = self.fit.estimates, unpack(self.fit.result).get("posterior", ())
        if not is_panel(estimates) or "theta" not in posterior:
            return None
        periods = period_names(estimates["time"][estimates["sampled"].any("area")])
        return change(self.fit.result, *periods[-2:]) if len(periods) > 1 else None

    def _changes(self, changes: xr.Dataset) -> Block:
        table = flat(changes, "theta")
        record = record_of(changes)
        start, end = str(record.start), str(record.end)
        rose, fell = (table["lower"] > 0).sum(), (table["upper"] < 0).sum()
        lines = [
            f"Of {len(table):,} areas, {rose:,} clearly rose and {fell:,} clearly fell. For the "
            f"other {len(table) - rose - fell:,}, the data do not show which. Among many "
            "areas, a few can seem to change by chance."
        ]
        shown, heading = [figures.changes(changes)] if self.detail == 2 else [], "Change"
        if self.outlines and self.detail == 2:
            caption = "Orange areas fell and purple ones rose, whether or not that is clear."
            shown.append(
                figures.one_map(self.outlines, changes["theta"], "Change", "PuOr", caption, True)
            )
        if record.change == "relative":
            shares = {
                name: 100 * table[name] for name in ("theta", "rmse", "lower", "upper", "direct")
            }
            table, heading = table.assign(**shares).drop(columns=["start", "end"]), "Change, %"
        renamed = {
            "theta": (heading, f"The estimated change from {start} to {end}."),
            "start": (str(start), f"The estimate for {start}."),
            "end": (str(end), f"The estimate for {end}."),
            "direct": ("Direct change", "The change in the direct estimates."),
        }
        title = f"Change from {start} to {end}"
        return Block(title, lines, pictures=shown, grid=self._grid(title, table, **renamed))

    def _ranks(self) -> Block:
        latest = self.latest
        width = float((latest["rank_upper"] - latest["rank_lower"] + 1).median())
        lines = [
            f"Rank 1 is the {self.fit.record.ranks or 'lowest'} value. "
            + self.sentence(f"a typical area's rank is uncertain over {width:,.0f} places of ")
            + f"{int(latest['rank'].count()):,}, so quote a rank only with its interval."
        ]
        shown = [figures.ranks(latest)] if self.detail == 2 else []
        return Block("Ranks", lines, pictures=shown, grid=self._columns("Ranks", *_RANKS))

    @property
    def _threshold(self) -> str:
        limit, unit = self.fit.record.exceeds, "%" * bool(self.fit.record.percent)
        return f"{limit:,.10g}{unit}" if isinstance(limit, Real) else "the threshold"

    def _exceedance(self) -> Block:
        chance, limit = self.latest["exceedance"], self._threshold
        above, below = int((chance >= 0.95).sum()), int((chance <= 0.05).sum())
        lines = [
            self.sentence(f"the true value is very likely above {limit} in {above:,} areas, ")
            + f"and very likely below it in {below:,}, where very likely is a chance of 95% or "
            f"more. The other {int(chance.count()) - above - below:,} could be on either side."
        ]
        shown = []
        if self.outlines and self.detail == 2:
            label, caption = f"Chance (%) of being above {limit}", "Yellow areas are likely above."
            shown.append(figures.one_map(self.outlines, 100 * chance, label, "cividis", caption))
        title = f"Chance of being above {limit}"
        return Block(title, lines, pictures=shown, grid=self._columns(title, "exceedance"))

    def _regions(self, regions: xr.Dataset) -> Block:
        table, record, shown = flat(regions, "theta"), self.fit.record, []
        weights = record.region_weights
        weighting = f"weighted by “{weights}”" if weights else "with equal weights"
        kind = "sum" if record.region_totals else "mean"
        lines = [f"Each region's figure is the {kind} of its areas, {weighting}."]
        lines = lines if record.regions else []
        latest = (
            table[table["time"] == self.latest["time"].to_numpy()] if "time" in table else table
        )
        if self.detail == 2 and len(latest) > 1:
            caption = self.sentence("the regions in order of their estimates.")
            shown.append(figures.regions(latest, with_interval("Estimate", regions), caption))
        return Block("Regions", lines, pictures=shown, grid=self._grid("Regions", table))

    def _findings(self) -> pd.DataFrame:
        """With a map, the checks include whether a spatial model is worth it."""
        estimates, outlines = self.fit.estimates, self.outlines
        spec = self.fit.record.spec
        wanted = self.detail == 2 and not (spec.unit_level or spec.spatial)
        if wanted and outlines and len(outlines.paths) <= _MORAN_AREAS:
            # The map need not give neighbours: its shapes may not touch, or Shapely may be absent.
            with holding_warnings(), suppress(InputError):
                return diagnose(estimates, neighbours=outlines.matched).findings
        return diagnose(estimates).findings

    @cached_property
    def checks(self) -> list[Check]:
        """One for each check. Of a panel, it speaks of the periods that were flagged."""
        if "residual" not in self.latest:
            return []
        found = []
        for name, rows in self._findings().reset_index().groupby("check", sort=False):
            flagged = rows[rows["flagged"]]
            row = (flagged if len(flagged) else rows).iloc[-1]
            verdict = (
                "look" if len(flagged) else "fine" if rows["statistic"].count() else "not tested"
            )
            text = row["finding"] + f" {row['advice']}" * (
                len(flagged) > 0 or name in ("gain", "spatial")
            )
            if "time" in rows:
                period = period_names(row["time"])[0]
                scope = f"Flagged in {len(flagged)} of" if len(flagged) else "Flagged in none of"
                text = f"{scope} {len(rows)} periods. In {period}: {text}"
            found.append(Check(_CHECKS[str(name)], verdict, text))
        return found
