"""`write_report`."""

import base64
import io
import platform
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import xarray as xr

from cbp_bayes.errors import holding_warnings, warn
from cbp_bayes.report import wording
from cbp_bayes.report.checks import diagnose
from cbp_bayes.report.maps import plot_map
from cbp_bayes.report.model_plots import plot_residuals, plot_sure, plot_weights
from cbp_bayes.report.plots import NAMED, plot_intervals, plot_shrinkage, rows_size
from cbp_bayes.results.container import Result, estimates_of, unpack
from cbp_bayes.results.storage import StrPath, check_writable, replacing
from cbp_bayes.results.table import CAUTION, SUPPRESS, summary

_HEADINGS = {
    "theta": "Estimate", "lower": "Lower", "upper": "Upper", "rmse": "RMSE", "cv": "CV",
    "flag": "Flag", "direct": "Direct", "direct_se": "Direct SE", "shrinkage": "Shrinkage",
    "sampled": "Sampled", "note": "Note",
}  # fmt: skip
_SIZE = (5.4, 3.8)


def _picture(draw: Callable[..., Any], size: tuple[float, float], panels: int = 1) -> str:
    """A plot as a data URL. It is drawn apart from pyplot, so no window opens."""
    from matplotlib.figure import Figure

    figure, data = Figure(size, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots(1, panels))
    with warnings.catch_warnings():
        # The table beside the plot shows any name that the plot's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(data, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()


def _figures(result: Result, shapes: Any, key: str | None) -> list[dict[str, Any]]:
    estimates = estimates_of(result)
    count, attrs = int(estimates["theta"].count()), estimates.attrs
    plain_cbp = attrs.get("method") == "cbp" and not attrs.keys() & {"design", "neighbour_pairs"}
    plots: list[tuple[bool, Callable[..., Any], str]] = [
        (True, plot_intervals, "The areas, in order of their estimates."),
        (True, plot_shrinkage, "Noisy direct estimates move furthest towards the regression."),
        (
            "residual" in estimates,
            plot_residuals,
            "About 19 residuals in 20 should lie between the dotted lines.",
        ),
        (
            "weight" in estimates,
            plot_weights,
            "How much each area counts when the regression is fitted.",
        ),
        (
            plain_cbp and "constant_data" in unpack(result),
            plot_sure,
            "The CBP takes the α and τ of least estimated risk.",
        ),
    ]
    figures = []
    if shapes is not None:
        panels = 1 + ("rmse" in estimates)
        source = _picture(partial(plot_map, result, shapes, key=key), (5 * panels, 5.5), panels)
        figures.append(
            {"source": source, "caption": "Hatched areas have no estimate.", "kind": "wide"}
        )
    for wanted, plot, caption in plots:
        tall = plot is plot_intervals and 25 < count <= NAMED
        size = (_SIZE[0], rows_size(count, 0.26)[1]) if tall else _SIZE
        if wanted:
            source = _picture(partial(plot, result), size)
            figures.append({"source": source, "caption": caption, "kind": "tall" * tall})
    return figures


def _section(result: Result, name: str, flags: dict, shapes: Any, key: str | None) -> dict:
    estimates, table = estimates_of(result), summary(result, **flags)
    columns = [column for column in _HEADINGS if column in table]
    model = wording.model_rows(xr.Dataset(estimates.data_vars))
    return {
        "name": name,
        "headline": wording.headline(estimates, table),
        "findings": list(diagnose(result).findings.itertuples()) if "residual" in estimates else [],
        "figures": _figures(result, shapes, key),
        "columns": [
            (_HEADINGS[c], wording.GLOSSARY[c], table[c].dtype.kind == "f") for c in columns
        ],
        "rows": wording.shown(table)[columns].itertuples(name=None),
        "count": len(table),
        "model": [(k, f"{v:,.5g}" if isinstance(v, float) else v) for k, v in model],
    }


def _parts(result: Result) -> dict[str, Result]:
    """The result, or each fitted group of a stacked one."""
    estimates = estimates_of(result, stacked=True)
    if estimates["theta"].ndim == 1:
        return {"": result}
    dim, parts = estimates.attrs.get("by", estimates["theta"].dims[0]), {}
    for place, name in enumerate(estimates[dim].to_numpy()):
        part = estimates.isel({dim: place}, drop=True)
        if part["theta"].count():
            parts[f"{dim} {name}"] = part.isel(area=part["row"] >= 0) if "row" in part else part
    return parts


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
    """Write one HTML page that works offline: findings, plots, the table and how to rerun it.

    Args:
        result: Any result with estimates by area. A stacked one gets a section for each group.
        path: The file, which is written whole or not at all.
        title: The page's heading.
        shapes: Boundaries for a map, as in `plot_map`.
        key: The shapes' field with the area codes.
        caution: As in `summary`.
        suppress: As in `summary`.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    check_writable(path)
    estimates, flags = (
        estimates_of(result, stacked=True),
        {"caution": caution, "suppress": suppress},
    )
    with holding_warnings() as held:
        sections = [
            _section(part, name, flags, shapes, key) for name, part in _parts(result).items()
        ]
    packages = (
        "numpy",
        "scipy",
        "xarray",
        "arviz",
        *["pymc"] * (estimates.attrs.get("engine") == "pymc"),
    )
    software = [f"Python {platform.python_version()}", *(f"{n} {version(n)}" for n in packages)]
    environment = Environment(
        loader=PackageLoader("cbp_bayes.report"), autoescape=True, undefined=StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    page = environment.get_template("report.html").stream(
        title=title,
        attrs=estimates.attrs,
        sections=sections,
        warnings=wording.warnings_of(estimates) + [warn(text) for text in dict.fromkeys(held)],
        code="" if "by" in estimates.attrs else wording.python_code(estimates),
        options=[
            row
            for row in wording.model_rows(xr.Dataset(attrs=estimates.attrs))
            if row[0] != "command"
        ],
        software=", ".join(software),
        **flags,
    )
    with replacing(path) as scratch:
        page.dump(str(scratch), encoding="utf-8")
