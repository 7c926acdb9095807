"""A study's table and figure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import check_choice
from cbp_bayes.plots.style import MARKERS, PALETTE, new_axes, plain, tidy_axes

_LABELS = {
    "mspe": "MSPE",
    "relative_mspe": "MSPE / least MSPE",
    "excess_mse": "Excess squared error per area",
    "coverage": "Coverage",
    "width_ratio": "Width / direct width",
}


def table(study: xr.Dataset, *, overall: bool = False) -> pd.DataFrame:
    """A study's scores, with one row for each setting and method.

    With `overall` there is one row for each method: the least and the mean coverage over the
    settings, the same for the worst third of areas, and geometric means of the ratios.
    """
    if overall:
        scores = table(study).groupby("method", sort=False)
        found: dict[str, Any] = {}
        for name in ("coverage", "coverage_worst"):
            if name in scores.obj:
                found |= {f"{name}_least": scores[name].min(), f"{name}_mean": scores[name].mean()}
        for name in ("relative_width", "relative_mse", "width_ratio", "relative_mspe"):
            if name in scores.obj:
                found[name] = scores[name].agg(lambda values: np.exp(np.log(values).mean()))
        return pd.DataFrame(found)
    frame = study.reset_coords(drop=True).to_dataframe(dim_order=("setting", "method"))
    return frame.dropna(axis=1, how="all")


def main_score(study: xr.Dataset) -> str:
    """The score that says most about this study."""
    if study["coverage"].notnull().any():
        return "coverage"
    return "excess_mse" if "oracle" in study["method"] else "relative_mspe"


def _panels(study: xr.Dataset) -> list[tuple[str, str, list[int]]]:
    """Runs of three or more settings that differ in one number: its name, a title, the rows."""
    settings = study["setting"].coords
    frame = pd.DataFrame({str(k): v.to_numpy() for k, v in settings.items() if k != "setting"})
    numeric = [
        name for name in frame if frame[name].dtype.kind == "f" and frame[name].nunique() > 2
    ]
    panels = []
    for axis in [
        name for name in study.attrs.get("axes", "").split() if name in numeric
    ] or numeric[:1]:
        others = [name for name in frame if name != axis]
        for _, part in frame.groupby(others or np.zeros(len(frame)), sort=False, dropna=False):
            if part[axis].nunique() > 2:
                values = [(name, part[name].iloc[0]) for name in others]
                title = ", ".join(
                    f"{k} = {v if isinstance(v, str) else f'{v:g}'}" for k, v in values
                )
                panels.append((axis, title, list(part.sort_values(axis).index)))
    return panels if len({row for *_, rows in panels for row in rows}) == len(frame) else []


def plot(study: xr.Dataset, score: str | None = None, *, ax: Any = None) -> Any:
    """Plot one score of a study, with bars of two Monte Carlo standard errors.

    Settings that differ in one number are joined by lines, with a panel for each such series.
    Other studies get one row for each setting. Returns the axes, as an array if there are several.
    """
    score = score or main_score(study)
    check_choice("score", score, [str(n) for n in study.data_vars if not str(n).endswith("_se")])
    panels = _panels(study) if study["setting"].coords.keys() - {"setting"} else []
    rows, methods = np.arange(study.sizes["setting"]), study["method"].to_numpy()
    height = 4.0 if panels else 1.6 + len(rows) * (0.15 + 0.07 * len(methods))
    axes = new_axes(ax, len(panels) or 1, (5.0 if len(panels) > 1 else 8.0, height))
    for place, method in enumerate(methods):
        value, error = (study[n].isel(method=place).to_numpy() for n in (score, f"{score}_se"))
        look = {"color": PALETTE[place % 8], "marker": MARKERS[place % 8], "label": plain(method)}
        for panel, (axis, _, at) in zip(axes, panels, strict=False):
            panel.errorbar(study[axis][at], value[at], 2 * error[at], ms=4, lw=1.2, **look)
        if not panels:
            offset = 0.7 * (place + 0.5) / len(methods) - 0.35
            axes[0].errorbar(value, rows + offset, xerr=2 * error, ls="none", ms=4, **look)
    label = _LABELS.get(score, score.replace("_", " ").capitalize())
    for panel, (axis, title, at) in zip(axes, panels, strict=False):
        panel.set(xlabel=plain(axis), ylabel=label, title=plain(title))
        panel.locator_params(axis="x", nbins=6)
        if study[axis][at].max() >= 50 * study[axis][at].min() > 0:
            panel.set_xscale("log")
    if not panels:
        axes[0].set_yticks(rows, [plain(name) for name in study["setting"].to_numpy()])
        axes[0].set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    for panel in axes:
        tidy_axes(panel)
    axes[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes[0] if len(axes) == 1 else axes
