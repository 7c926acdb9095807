"""A study's table and figure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.errors import check_choice
from cbp_bayes.plots.style import MARKERS, PALETTE, new_axes, plain, tidy_axes
from cbp_bayes.record import record_of

#: An axis whose values span this factor is logarithmic, or the small ones would be crowded.
_LOG_SPAN = 50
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
        columns: dict[str, Any] = {}
        for name in ("coverage", "coverage_worst"):
            if name in scores.obj:
                columns[f"{name}_least"] = scores[name].min()
                columns[f"{name}_mean"] = scores[name].mean()
        if "coverage_extreme" in scores.obj:
            columns["coverage_extreme_mean"] = scores["coverage_extreme"].mean()
        for name in ("relative_width", "relative_mse", "width_ratio", "relative_mspe"):
            if name in scores.obj:
                columns[name] = scores[name].agg(lambda values: np.exp(np.log(values).mean()))
        return pd.DataFrame(columns)
    frame = study.reset_coords(drop=True).to_dataframe(dim_order=("setting", "method"))
    return frame.dropna(axis=1, how="all")


def _main_score(study: xr.Dataset) -> str:
    """The score that says most about this study."""
    if study["coverage"].notnull().any():
        return "coverage"
    return "excess_mse" if "oracle" in study["method"] else "relative_mspe"


def _setting_text(name: Any, value: Any) -> str:
    return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:g}"


def _series(study: xr.Dataset) -> list[tuple[str, str, list[int]]]:
    """Runs of three or more settings that differ in one number: its name, a title, the rows.

    There are none unless every setting is in such a run.
    """
    settings = study["setting"].coords
    frame = pd.DataFrame({str(k): v.to_numpy() for k, v in settings.items() if k != "setting"})
    numeric = [name for name in frame.select_dtypes(float) if frame[name].nunique() > 2]
    stated = [name for name in (record_of(study).axes or "").split() if name in numeric]
    series = []
    for axis in stated or numeric[:1]:
        others = [name for name in frame if name != axis]
        for _, part in frame.groupby(others or np.zeros(len(frame)), sort=False, dropna=False):
            if part[axis].nunique() > 2:
                title = ", ".join(_setting_text(name, part[name].iloc[0]) for name in others)
                series.append((axis, title, list(part.sort_values(axis).index)))
    return series if len({row for *_, rows in series for row in rows}) == len(frame) else []


def plot(study: xr.Dataset, score: str | None = None, *, ax: Any = None) -> Any:
    """Plot one score of a study, with bars of two Monte Carlo standard errors.

    Settings that differ in one number are joined by lines, with a panel for each such series.
    Other studies get one row for each setting. Returns the axes, as an array if there are several.
    """
    score = score or _main_score(study)
    check_choice("score", score, [str(n) for n in study.data_vars if not str(n).endswith("_se")])
    series = _series(study)
    settings = np.arange(study.sizes["setting"])
    methods = study["method"].to_numpy()
    width = 5.0 if len(series) > 1 else 8.0
    height = 4.0 if series else 1.6 + len(settings) * (0.15 + 0.07 * len(methods))
    axes = new_axes(ax, len(series) or 1, (width, height))
    for place, method in enumerate(methods):
        value = study[score].isel(method=place).to_numpy()
        bar = 2 * study[f"{score}_se"].isel(method=place).to_numpy()
        style = place % len(MARKERS)
        look = {"color": PALETTE[style], "marker": MARKERS[style], "label": plain(method), "ms": 4}
        for panel, (axis, _, rows) in zip(axes, series, strict=False):
            panel.errorbar(study[axis][rows], value[rows], bar[rows], lw=1.2, **look)
        if not series:
            offset = 0.7 * (place + 0.5) / len(methods) - 0.35
            axes[0].errorbar(value, settings + offset, xerr=bar, ls="none", **look)
    label = _LABELS.get(score, score.replace("_", " ").capitalize())
    for panel, (axis, title, rows) in zip(axes, series, strict=False):
        panel.set(xlabel=plain(axis), ylabel=label, title=plain(title))
        panel.locator_params(axis="x", nbins=6)
        if study[axis][rows].max() >= _LOG_SPAN * study[axis][rows].min() > 0:
            panel.set_xscale("log")
    if not series:
        axes[0].set_yticks(settings, [plain(name) for name in study["setting"].to_numpy()])
        axes[0].set(xlabel=label, ylim=(len(settings) - 0.5, -0.5))
    for panel in axes:
        tidy_axes(panel)
    axes[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes[0] if len(axes) == 1 else axes
