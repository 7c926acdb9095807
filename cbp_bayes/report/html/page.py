"""`write_report`."""

import platform
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

from markupsafe import Markup, escape

from cbp_bayes.errors import InputError, holding_warnings, pass_on
from cbp_bayes.files.write import StrPath, check_writable, replacing
from cbp_bayes.plots.maps import Outlines, outlines_of
from cbp_bayes.record import Record
from cbp_bayes.report.html.headline import headline
from cbp_bayes.report.html.sections import Section
from cbp_bayes.report.html.tables import PAGE
from cbp_bayes.report.indicators import Indicator, indicators
from cbp_bayes.report.text import glossary
from cbp_bayes.report.text.method_note import method_note, particulars
from cbp_bayes.report.text.warnings import noted_areas, notices
from cbp_bayes.results.container import Result
from cbp_bayes.results.parts.split import groups_of, is_stacked
from cbp_bayes.results.table import CAUTION, SUPPRESS, summary
from cbp_bayes.version import __version__

#: The most fits on a page for which each gets all its plots, and for which each gets its main one.
_ALL_PLOTS, _MAIN_PLOT = 12, 60
#: Table rows in the page's markup, shared among its fits. The script shows the rest on demand.
_ROWS = 2000
_FLAG = re.compile(r"(?<![\w-])--(?:(?:engine|interval|method|transform) (?=[a-z]))?[a-z][a-z-]*")
_RECORDED = ("command", "source", "sha256", "seed", "package_version")


def _fits(one: Indicator, flags: dict[str, float]) -> list[Indicator]:
    if not is_stacked(one.result):
        return [replace(one, name="")]
    return [Indicator(name, own, summary(own, **flags)) for name, own in groups_of(one.result)]


def _text(rows: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [(name, f"{v:,.5g}" if isinstance(v, float) else v) for name, v in rows]


def _typed(text: str) -> Markup:
    """Escaped text in which a flag is set as code, so that no line breaks within it."""
    return Markup(_FLAG.sub(r"<code>\g<0></code>", str(escape(text))))


def _record(record: Record) -> list[tuple[str, Any]]:
    packages = ("numpy", "scipy", "xarray", "arviz", *["pymc"] * (record.engine == "pymc"))
    software = [f"cbp_bayes {__version__}", f"Python {platform.python_version()}"]
    rows = {
        "Estimated with": f"cbp_bayes {record.package_version or __version__}",
        "Seed": record.seed,
        "Input checksum (SHA-256)": record.sha256,
        "Report written with": ", ".join([*software, *(f"{n} {version(n)}" for n in packages)]),
    }
    return [row for row in rows.items() if row[1] not in (None, "")]


def _section(section: Section, shared: Record, caution: float) -> dict[str, Any]:
    return {
        "name": section.fit.name,
        "headline": headline(section.fit, caution),
        "particulars": particulars(section.fit.record, shared),
        "blocks": list(section.blocks()),
        "flagged": sum(check.verdict == "look" for check in section.checks),
        "parameters": _text(glossary.parameter_rows(section.fit.estimates)),
    }


def _chapter(
    one: Indicator,
    fits: list[Indicator],
    count: int,
    outlines: Callable[[tuple], Outlines] | None,
    flags: dict[str, float],
) -> dict[str, Any]:
    """All that the page says of one result. It has `count` fits in all."""
    detail, rows = (count <= _ALL_PLOTS) + (count <= _MAIN_PLOT), max(_ROWS // count, 20)
    with holding_warnings() as held:
        shapes = outlines(tuple(one.estimates.indexes["area"])) if outlines and detail else None
        sections = [
            _section(Section(fit, shapes, detail, rows), one.record, flags["caution"])
            for fit in fits
        ]
    pass_on(*dict.fromkeys(held))
    table = one.table
    record = one.record
    names = table.index.get_level_values("area").map(lambda code: one.names[str(code)])
    options = glossary.option_rows(one.estimates)
    return {
        "name": one.name,
        "command": record.command,
        "recipe": record.recipe,
        "sections": sections,
        "stacked": is_stacked(one.result),
        "notices": notices([*(record.warnings or ()), *held], record, one.names),
        "noted": noted_areas(table["note"], names) if "note" in table else [],
        "note": method_note(one, **flags),
        "record": _record(record),
        "code": record.code or "",
        "options": _text([row for row in options if row[0] not in _RECORDED]),
    }


def write_report(
    result: Result,
    path: StrPath,
    *,
    title: str = "Small-area estimates",
    shapes: Any = None,
    key: str | None = None,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
) -> None:
    """Write one HTML page that works offline: findings, plots, tables and a method note.

    Args:
        result: Any result with estimates by area, or a dict of them by indicator. Indicators and
            stacked groups get an index and a section each.
        path: The file, which is written whole or not at all.
        title: The page's heading.
        shapes: Boundaries for maps, as in `plot_map`.
        key: The shapes' field with the area codes.
        caution: As in `summary`.
        suppress: As in `summary`.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    if key is not None and shapes is None:
        raise InputError("key= names a field of the map. Give shapes= too, or leave it out.")
    check_writable(path)
    flags = {"caution": caution, "suppress": suppress}
    results = [(one, _fits(one, flags)) for one in indicators(result, **flags)]
    count = sum(len(fits) for _, fits in results)
    outlines = None if shapes is None else cache(lambda area: outlines_of(shapes, key, area))
    if outlines and count > _MAIN_PLOT:
        raise InputError(
            f"a report draws maps for at most {_MAIN_PLOT} fits; there are {count:,}. Write a "
            "report for some of them, or leave out shapes=."
        )
    chapters = [_chapter(one, fits, count, outlines, flags) for one, fits in results]
    environment = Environment(
        loader=PackageLoader("cbp_bayes.report"), autoescape=True, undefined=StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.filters["typed"] = _typed
    left_out = "all but the main plots" if count <= _MAIN_PLOT else "the plots"
    page = environment.get_template("report.html").stream(
        title=title,
        chapters=chapters,
        count=count,
        left_out=left_out if count > _ALL_PLOTS else "",
        page_rows=PAGE,
    )
    with replacing(path) as scratch, scratch.open("wb") as file:
        page.dump(file, encoding="utf-8", errors="replace")
