"""`write_report`."""

import platform
import re
from functools import cache, partial
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from cbp_bayes.errors import InputError, Notice, holding_warnings, pass_on
from cbp_bayes.files.write import StrPath, check_writable, replacing
from cbp_bayes.messages import phrase
from cbp_bayes.plots.maps import outlines_of
from cbp_bayes.record import Record
from cbp_bayes.report.html.headline import headline
from cbp_bayes.report.html.sections import FitView, sections_of
from cbp_bayes.report.html.tables import PAGE_ROWS
from cbp_bayes.report.indicators import Indicator, indicators
from cbp_bayes.report.text.glossary import option_rows, parameter_rows
from cbp_bayes.report.text.method_note import method_note, particulars
from cbp_bayes.report.text.warnings import noted_areas, notices
from cbp_bayes.results.container import Result
from cbp_bayes.results.parts.split import groups_of, is_stacked
from cbp_bayes.results.table import CAUTION, SUPPRESS, summary
from cbp_bayes.version import __version__

#: Plots are slow to draw. These are the most fits on a page for which each gets all its plots,
_ALL_PLOTS = 12
#: and for which each gets those of its estimates.
_MAIN_PLOT = 60
#: Table rows in the page's markup, shared among its fits. The script shows the rest on demand.
_MARKUP_ROWS = 2000
#: However many fits there are, a table opens with this many rows.
_LEAST_ROWS = 20
_FLAG = re.compile(r"(?<![\w-])--(?:(?:engine|interval|method|transform) (?=[a-z]))?[a-z][a-z-]*")
#: Attributes that the page shows apart from its list of settings.
_SHOWN_APART = ("command", "source", "sha256", "seed", "package_version")


def _flags_as_code(text: str) -> Markup:
    """Escaped text in which a flag is set as code, so that no line breaks within it."""
    return Markup(_FLAG.sub(r"<code>\g<0></code>", str(escape(text))))


_TEMPLATES = Environment(
    loader=PackageLoader("cbp_bayes.report"), autoescape=True, undefined=StrictUndefined,
    trim_blocks=True, lstrip_blocks=True,
)  # fmt: skip
_TEMPLATES.filters["flags_as_code"] = _flags_as_code


def _fits(indicator: Indicator) -> list[tuple[str, Result]]:
    """Each group of a stack under its name, or the one fit with no name."""
    return groups_of(indicator.result) if is_stacked(indicator.result) else [("", indicator.result)]


def _provenance(record: Record) -> list[tuple[str, Any]]:
    packages = ["numpy", "scipy", "xarray", "arviz"]
    if record.engine == "pymc":
        packages.append("pymc")
    software = [f"cbp_bayes {__version__}", f"Python {platform.python_version()}"]
    software += [f"{package} {version(package)}" for package in packages]
    rows = {
        "Estimated with": f"cbp_bayes {record.package_version or __version__}",
        "Seed": record.seed,
        "Input checksum (SHA-256)": record.sha256,
        "Report written with": ", ".join(software),
    }
    return [(name, value) for name, value in rows.items() if value not in (None, "")]


def _part(fit: FitView, shared: Record, caution: float) -> dict[str, Any]:
    """All that the page says of one fit."""
    sections = sections_of(fit)
    return {
        "name": fit.name,
        "headline": headline(fit, caution),
        "particulars": particulars(fit.record, shared),
        "sections": sections,
        "flagged": sum(c.verdict == "look" for section in sections for c in section.checks),
        "parameters": parameter_rows(fit.estimates),
    }


def _chapter(
    indicator: Indicator, parts: list[dict], held: list[Notice], caution: float, suppress: float
) -> dict[str, Any]:
    """All that the page says of one result. Its `parts` raised the `held` warnings."""
    record = indicator.record
    return {
        "name": indicator.name,
        "record": record,
        "parts": parts,
        "stacked": is_stacked(indicator.result),
        "notices": notices([*(record.warnings or ()), *held], record, indicator.names),
        "noted": noted_areas(indicator),
        "note": method_note(indicator, caution, suppress),
        "provenance": _provenance(record),
        "options": [row for row in option_rows(indicator.estimates) if row[0] not in _SHOWN_APART],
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
    if key is not None and shapes is None:
        raise InputError(
            phrase("{key=} names a field of the map. Give {shapes=} too, or leave it out.")
        )
    check_writable(path)
    results = [(one, _fits(one)) for one in indicators(result, caution, suppress)]
    count = sum(len(fits) for _, fits in results)
    main_plots = count <= _MAIN_PLOT
    all_plots = count <= _ALL_PLOTS
    if shapes is not None and not main_plots:
        raise InputError(
            f"a report draws maps for at most {_MAIN_PLOT} fits; there are {count:,}. "
            + phrase("Write a report for some of them, or leave out {shapes=}.")
        )
    rows = max(_MARKUP_ROWS // count, _LEAST_ROWS)
    outlines_for = cache(partial(outlines_of, shapes, key))
    chapters = []
    for indicator, fits in results:
        with holding_warnings() as held:
            codes = tuple(indicator.estimates["area"].to_index())
            outlines = None if shapes is None else outlines_for(codes)
            parts = []
            for name, fit in fits:
                table = summary(fit, caution=caution, suppress=suppress)
                view = FitView(name, fit, table, outlines, main_plots, all_plots, rows)
                parts.append(_part(view, indicator.record, caution))
        pass_on(*dict.fromkeys(held))
        chapters.append(_chapter(indicator, parts, held, caution, suppress))
    page = _TEMPLATES.get_template("report.html").stream(
        title=title,
        chapters=chapters,
        count=count,
        main_plots=main_plots,
        all_plots=all_plots,
        page_rows=PAGE_ROWS,
    )
    with replacing(path) as scratch, scratch.open("wb") as file:
        page.dump(file, encoding="utf-8", errors="replace")
