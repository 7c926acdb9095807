"""Plots of the fit: the risk surface, the regression weights and the residuals."""

from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.risk import compromise_weights
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.engines.fit import fit
from cbp_bayes.errors import InputError
from cbp_bayes.models.fay_herriot.model import pose
from cbp_bayes.models.variances import resolve
from cbp_bayes.plots.estimates import MODEL_SE, error_axis, legend_above, plotted
from cbp_bayes.plots.style import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    dots,
    frame,
    lettering,
    new_axes,
    plain,
    readable_range,
    say_period,
)
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Result, estimates_of, unpack
from cbp_bayes.results.labels import one_fit


def _problem(source: AreaData | Result) -> Problem:
    if isinstance(source, AreaData):
        if source.panel is not None:
            raise InputError("plot_sure is for independent area effects. Leave out time=.")
        return pose(source, resolve(source, "auto").value)
    estimates = estimates_of(source)
    known = unpack(source).get("constant_data", estimates)
    if "X" not in known or "model_se" not in estimates:
        raise InputError("plot_sure needs the AreaData, or the result of a model.")
    seen = estimates["sampled"].to_numpy()
    direct = estimates.get("adjusted", estimates["direct"]).to_numpy()
    y = scale_of(record_of(estimates)).forward(direct[seen])
    variance = estimates["model_se"].to_numpy()[seen] ** 2
    typical = np.median(variance[variance > 0]) if variance.any() else y.var()
    X = known["X"].to_numpy()[seen]
    return Problem.of(make_design(X, np.where(variance > 0, variance, 1e-8 * typical)), y)


def plot_sure(areas: AreaData | Result, *, ax: Any = None) -> Any:
    """The risk estimate over alpha and tau, with the CBP at its minimum, the EBLUP and the OBP.

    Takes the `AreaData`, or a result of `fit` or `bootstrap`.
    """
    problem, ax = _problem(areas), new_axes(ax)[0]
    fits = {name: problem.fit(name) for name in ("cbp", "eblup-reml", "obp")}
    taus = {name: float(np.sqrt(found.tau2[0])) for name, found in fits.items()}
    top = 2 * max(*taus.values(), np.sqrt(np.median(problem.pooled.design.variance)) / 2)
    alpha, tau = np.meshgrid(np.linspace(0, 1, 61), np.linspace(0, top, 81))
    risk = problem.surface(alpha.ravel(), tau.ravel() ** 2).reshape(alpha.shape)
    least = min(problem.sure(fits["cbp"])[0], risk.min())
    # The levels crowd near the minimum, where the choice is made.
    reach = np.quantile(risk, 0.8) - least or abs(least) or 1
    levels = least + reach * np.linspace(0, 1, 11) ** 2.5
    from matplotlib.colors import BoundaryNorm

    norm = BoundaryNorm(levels, 256, extend="max")
    filled = ax.contourf(alpha, tau, risk, levels, cmap="cividis_r", norm=norm, extend="max")
    figures = "{x:,.0f}" if 1e3 < np.abs(levels).max() < 1e9 else "{x:.4g}"
    ax.figure.colorbar(filled, ax=ax, label="Estimated risk (SURE)", format=figures)
    labels = ("CBP (minimum)", "EBLUP (REML)", "OBP")
    for name, label, marker, size in zip(fits, labels, "*os", (220, 50, 50), strict=True):
        look = {"edgecolors": "black", "clip_on": False, "zorder": 4, "label": label}
        colour = RED if name == "cbp" else "white"
        ax.scatter(fits[name].alpha, taus[name], s=size, c=colour, marker=marker, **look)
    ax.set(xlabel="α: 0 is the OBP's weights, 1 the EBLUP's", ylabel="τ")
    legend_above(ax)
    return ax


def _fitted(source: AreaData | Result, needed: str) -> xr.Dataset:
    estimates = one_fit(fit(source) if isinstance(source, AreaData) else source)
    if needed not in estimates:
        raise InputError(f'this result has no regression {needed}s to plot. Use method="cbp".')
    return estimates


def plot_weights(result: AreaData | Result, *, ax: Any = None) -> Any:
    """Each area's weight in the regression against its standard error, with the pure kinds."""
    estimates, ax = _fitted(result, "weight"), new_axes(ax)[0]
    table = plotted(estimates).query("sampled and model_se > 0").sort_values("model_se")
    variance, total = table["model_se"].to_numpy() ** 2, table["weight"].sum()
    mle, bpe = (
        float(estimates.get(name, estimates["tau"])) ** 2 for name in ("tau_mle", "tau_bpe")
    )
    curves = []
    for side, colour, style, label in ((1, RED, "--", "EBLUP's"), (0, PALETTE[2], ":", "OBP's")):
        weights = compromise_weights(variance, side, mle, bpe) * len(table)
        ax.plot(table["model_se"], weights, style, color=colour, lw=1.8, label=label)
        curves.append(weights)
    used = table["weight"] / total * len(table)
    ax.scatter(table["model_se"], used, c=BLUE, label="Used", zorder=3, **dots(len(table)))
    error_axis(ax, table["model_se"], MODEL_SE)
    frame(ax, "y", np.zeros(len(used)), used, table["model_se"])
    ax.set(ylabel="Regression weight (mean 1)", ylim=(0, None))
    if ax.get_ylim()[1] > used.max():
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.04 * readable_range(np.concatenate(curves))[1]))
    legend_above(ax)
    return ax


def plot_residuals(result: AreaData | Result, *, ax: Any = None) -> Any:
    """Standardised residuals against the standard error, with the largest ones named."""
    estimates, ax = _fitted(result, "residual"), new_axes(ax)[0]
    table = plotted(estimates).dropna(subset="residual").query("model_se > 0")
    error, residual = table["model_se"], table["residual"]
    for level, style in ((-2, ":"), (0, "-"), (2, ":")):
        ax.axhline(level, color=GREY, ls=style, lw=1, zorder=4)
    ax.scatter(error, residual, c=BLUE, zorder=3, **dots(len(table)))
    error_axis(ax, error, MODEL_SE)
    frame(ax, "y", np.minimum(residual, -2.2), np.maximum(residual, 2.2), error)
    far = table.loc[residual.abs()[lambda size: size > 2.5].nlargest(3).index]
    texts, font = lettering(*([plain(t, 28) for t in own] for own in (far["name"], far.index)))
    (bottom, top), taken = ax.get_ylim(), [np.inf]
    for text, x, y in zip(texts, far["model_se"], far["residual"].clip(bottom, top), strict=True):
        if np.abs(np.subtract(taken, y)).min() > 0.05 * (top - bottom):
            left = (ax.transScale + ax.transLimits).transform((x, y))[0] < 0.5
            place = {
                "xytext": (5 if left else -5, 0),
                "textcoords": "offset points",
                "va": "center",
            }
            side = {"ha": "left" if left else "right", "annotation_clip": False}
            ax.annotate(text, (x, y), fontsize=8, **side, **place, **font)
            taken.append(y)
    ax.set_ylabel("Standardised residual")
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    say_period(ax, estimates)
    return ax
