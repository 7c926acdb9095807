"""Plots of the fit: the risk surface, the regression weights and the residuals."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.risk import compromise_weights
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.engines.fit import fit
from cbp_bayes.errors import InputError
from cbp_bayes.messages import phrase
from cbp_bayes.models.fay_herriot.model import pose
from cbp_bayes.models.variances import resolve
from cbp_bayes.plots import style
from cbp_bayes.plots.estimates import MODEL_SE, named_table
from cbp_bayes.plots.style import BLUE, GREEN, GREY, RED
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of, unpack
from cbp_bayes.results.labels import one_fit

#: An exact area gets this share of the typical variance, so that its weight is finite.
_EXACT_VARIANCE = 1e-8
#: The methods that are marked on the risk surface.
_MARKS = {
    "cbp": {"label": "CBP (minimum)", "marker": "*", "s": 220, "c": RED},
    "eblup-reml": {"label": "EBLUP (REML)", "marker": "o", "s": 50, "c": "white"},
    "obp": {"label": "OBP", "marker": "s", "s": 50, "c": "white"},
}
#: A residual is named only beyond this size, which about 1 in 80 reach by chance.
_FAR = 2.5


def _problem(source: AreaData | Result) -> Problem:
    if isinstance(source, AreaData):
        if source.panel is not None:
            raise InputError(
                phrase("plot_sure is for independent area effects. Leave out {time=}.")
            )
        return pose(source, resolve(source, "auto").value)
    estimates = estimates_of(source)
    constants = unpack(source).get("constant_data", estimates)
    if "X" not in constants or "model_se" not in estimates:
        raise InputError("plot_sure needs the AreaData, or the result of a model.")
    sampled = estimates["sampled"].to_numpy()
    if "linked_y" in estimates:
        y = estimates["linked_y"].to_numpy()[sampled]
    else:
        direct = estimates.get("adjusted", estimates["direct"]).to_numpy()
        y = scale_of(record_of(estimates)).forward(direct[sampled])
    variance = estimates["model_se"].to_numpy()[sampled] ** 2
    typical = np.median(variance[variance > 0]) if variance.any() else y.var()
    variance = np.where(variance > 0, variance, _EXACT_VARIANCE * typical)
    return Problem.of(make_design(constants["X"].to_numpy()[sampled], variance), y)


def plot_sure(areas: AreaData | Result, *, ax: Any = None) -> Any:
    """The risk estimate over alpha and tau, with the CBP at its minimum, the EBLUP and the OBP.

    Takes the `AreaData`, or a result of `fit` or `bootstrap`. Whatever the result's method, this
    is the paper's risk estimate, which `method="cbp"` minimises.
    """
    from matplotlib.colors import BoundaryNorm

    problem = _problem(areas)
    fits = {method: problem.fit(method) for method in _MARKS}
    taus = {method: np.sqrt(fits[method].tau2[0]) for method in fits}
    typical_error = np.sqrt(np.median(problem.design.variance))
    top = max(2 * max(taus.values()), typical_error)
    alpha, tau = np.meshgrid(np.linspace(0, 1, 61), np.linspace(0, top, 81))
    risk = problem.surface(alpha.ravel(), tau.ravel() ** 2).reshape(alpha.shape)
    least = min(problem.sure(fits["cbp"])[0], risk.min())
    # The levels crowd near the minimum, where the choice is made.
    reach = np.quantile(risk, 0.8) - least or abs(least) or 1
    levels = least + reach * np.linspace(0, 1, 11) ** 2.5
    norm = BoundaryNorm(levels, 256, extend="max")
    ax = style.new_axes(ax)[0]
    filled = ax.contourf(alpha, tau, risk, levels, cmap="cividis_r", norm=norm, extend="max")
    figures = "{x:,.0f}" if 1e3 < np.abs(levels).max() < 1e9 else "{x:.4g}"
    ax.figure.colorbar(filled, ax=ax, label="Estimated risk (SURE)", format=figures)
    for name, mark in _MARKS.items():
        point = (fits[name].alpha, taus[name])
        ax.scatter(*point, edgecolors="black", clip_on=False, zorder=4, **mark)
    ax.set(xlabel="α: 0 is the OBP's weights, 1 the EBLUP's", ylabel="τ")
    style.legend_above(ax)
    return ax


def _fitted(source: AreaData | Result, needed: str) -> xr.Dataset:
    """The estimates of a result, or of a default fit, which must have the `needed` variable."""
    estimates = one_fit(fit(source) if isinstance(source, AreaData) else source)
    if needed not in estimates:
        remedy = phrase('Use {method="cbp"}.')
        raise InputError(f"this result has no regression {needed}s to plot. " + remedy)
    return estimates


def plot_weights(result: AreaData | Result, *, ax: Any = None) -> Any:
    """Each area's weight in the regression against its standard error, with the pure kinds."""
    estimates = _fitted(result, "weight")
    table = named_table(estimates).query("sampled and model_se > 0").sort_values("model_se")
    count = len(table)
    error = table["model_se"]
    variance = error.to_numpy() ** 2
    tau2: list[Any]
    if record_of(estimates).spec.size_spread:
        tau2 = [variance * (1 / table["shrinkage"].to_numpy() - 1)] * 2
    else:
        tau2 = [float(estimates.get(n, estimates["tau"])) ** 2 for n in ("tau_mle", "tau_bpe")]
    eblup = compromise_weights(variance, 1, *tau2) * count
    obp = compromise_weights(variance, 0, *tau2) * count
    used = table["weight"] / table["weight"].sum() * count
    ax = style.new_axes(ax)[0]
    ax.plot(error, eblup, "--", color=RED, lw=1.8, label="EBLUP's")
    ax.plot(error, obp, ":", color=GREEN, lw=1.8, label="OBP's")
    ax.scatter(error, used, c=BLUE, label="Used", zorder=3, **style.dot_style(count))
    style.error_axis(ax, error, MODEL_SE)
    style.limit_axis(ax, "y", np.zeros(count), used, error)
    top = ax.get_ylim()[1]
    if top > used.max():  # No weight is cut off, so the curves may have room too.
        curves = np.append(eblup, obp)
        top = max(top, 1.04 * style.readable_range(curves, curves)[1])
    ax.set(ylabel="Regression weight (mean 1)", ylim=(0, top))
    style.legend_above(ax)
    return ax


def _name_outliers(ax: Any, table: pd.DataFrame) -> None:
    """Name the three largest residuals, unless they are small or their names would overlap."""
    size = table["residual"].abs()
    far = table.loc[size[size > _FAR].nlargest(3).index]
    texts, font = style.area_lettering(far["name"])
    look = {"textcoords": "offset points", "va": "center", "annotation_clip": False, **font}
    bottom, top = ax.get_ylim()
    taken: list[float] = []
    for text, x, y in zip(texts, far["model_se"], far["residual"].clip(bottom, top), strict=True):
        if all(abs(y - other) > 0.05 * (top - bottom) for other in taken):
            on_left = (ax.transScale + ax.transLimits).transform((x, y))[0] < 0.5
            offset = (5 if on_left else -5, 0)
            ax.annotate(text, (x, y), offset, fontsize=8, ha="left" if on_left else "right", **look)
            taken.append(y)


def plot_residuals(result: AreaData | Result, *, ax: Any = None) -> Any:
    """Standardised residuals against the standard error, with the largest ones named."""
    estimates = _fitted(result, "residual")
    table = named_table(estimates).dropna(subset="residual").query("model_se > 0")
    error = table["model_se"]
    residual = table["residual"]
    ax = style.new_axes(ax)[0]
    for level, line in ((-2, ":"), (0, "-"), (2, ":")):
        ax.axhline(level, color=GREY, ls=line, lw=1, zorder=4)
    ax.scatter(error, residual, c=BLUE, zorder=3, **style.dot_style(len(table)))
    style.error_axis(ax, error, MODEL_SE)
    style.limit_axis(ax, "y", np.minimum(residual, -2.2), np.maximum(residual, 2.2), error)
    _name_outliers(ax, table)
    ax.set_ylabel("Standardised residual")
    if ax.get_legend_handles_labels()[0]:
        style.legend_above(ax)
    style.label_period(ax, estimates)
    return ax
