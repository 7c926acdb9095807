"""Build the groups that every result shares."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.checks.outcome_range import warn_of_crossing
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.record import Record

#: Variables that stay on the model's scale under a transform.
MODEL_SCALE = frozenset(
    {"beta", "tau", "tau_mle", "tau_bpe", "sure", "shrinkage", "model_se", "residual", "sigma2"}
    | {"tau_area", "tau_time"}
)


@dataclass(frozen=True)
class Estimates:
    """What a fit found. `theta`, `rmse` and the bounds are on the user's scale.

    Only `theta` is needed in `by_area`, and a fit that leaves it out gets its draws' mean.
    """

    by_area: dict[str, Array]
    beta: Array | None = None
    scalars: dict[str, float] = field(default_factory=dict)
    record: Record = field(default_factory=Record)
    notes: dict[int, str] = field(default_factory=dict)  # by row
    X: Array | None = None  # the regression's columns, where they are not the data's own


def coordinates(areas: AreaData) -> dict[str, Any]:
    """The labels of the `area` and `coef` dimensions, and of a panel's `time`."""
    labels = {"area": areas.area}
    if areas.panel is not None:
        labels = {"time": areas.panel.periods, "area": areas.panel.codes}
    indexes = {dim: pd.Index(values, dtype=values.dtype) for dim, values in labels.items()}
    return indexes | {"coef": pd.Index(areas.coef, dtype=object)}


def observed_coordinates(areas: AreaData) -> tuple[str, dict[str, Any]]:
    """The dimension and labels of the groups that hold only the sampled rows.

    In a panel it is `cell`, so that pointwise methods such as LOO meet no gaps.
    """
    seen = areas.area[areas.sampled]
    if areas.panel is None:
        return "area", {"area": pd.Index(seen, dtype=seen.dtype)}
    time = areas.panel.periods[areas.panel.period_index[areas.sampled]]
    cell = np.flatnonzero(areas.sampled)
    return "cell", {"cell": cell, "time": ("cell", time), "area": ("cell", seen)}


def _by_period(panel: Panel, dims: tuple[str, ...], values: Any) -> tuple[tuple[str, ...], Any]:
    """A variable by row as one by time and area. One with an entry for each area stays as it is."""
    if "area" not in dims or values.shape[at := dims.index("area")] != len(panel.area_index):
        return dims, values
    return (*dims[:at], "time", *dims[at:]), panel.grid(values, at)


def _names(areas: AreaData) -> dict[str, Any]:
    """Text coordinates. An area that is renamed in a panel has its latest name."""
    if areas.panel is None:
        return {name: ("area", values) for name, values in areas.names.items()}
    found = {}
    for name, values in areas.names.items():
        grid = areas.panel.grid(values.astype(object))[::-1]
        found[name] = ("area", grid[(grid != "").argmax(axis=0), np.arange(grid.shape[1])])
    return found


def _dataset(areas: AreaData, variables: dict[str, Any], **more: Any) -> xr.Dataset:
    if areas.panel is not None:
        variables = {name: _by_period(areas.panel, *pair) for name, pair in variables.items()}
    coords, transform = coordinates(areas) | more, areas.transform
    used = {dim for dims, _ in variables.values() for dim in dims}
    dataset = xr.Dataset(variables, {dim: labels for dim, labels in coords.items() if dim in used})
    if transform != "none":
        for name in MODEL_SCALE & set(variables):
            dataset[name].attrs["scale"] = transform
    return dataset


def _sizes(areas: AreaData) -> dict[str, Array]:
    """The sample sizes, which the checks of a model need along with X."""
    sizes = {"n": areas.n, "df": areas.df, "effective_n": areas.effective_n}
    found = {name: values for name, values in sizes.items() if values is not None}
    if {"n", "effective_n"} <= found.keys() and np.array_equal(
        found["n"], found["effective_n"], equal_nan=True
    ):
        del found["effective_n"]
    return found


def estimates_group(areas: AreaData, found: Estimates) -> xr.Dataset:
    """`estimates`, with no record yet. Exact areas keep their value, and censored ones get none."""
    by_area = {}
    for name, values in found.by_area.items():
        if areas.exact.any() and name in (
            "theta",
            "lower",
            "upper",
            "rmse",
            "shrinkage",
            "model_se",
        ):
            kept = areas.direct if name in ("theta", "lower", "upper") else 0.0
            values = np.where(areas.exact, kept, values)
        by_area[name] = np.where(areas.censored, np.nan, values) if areas.censored.any() else values
    if "lower" in by_area:
        by_area["lower"] = np.minimum(by_area["lower"], by_area["theta"])
        by_area["upper"] = np.maximum(by_area["upper"], by_area["theta"])
    reach = (by_area.get(end, by_area["theta"]) for end in ("lower", "upper"))
    warn_of_crossing(areas, *reach)
    ordered: dict[str, Any] = {
        name: by_area.pop(name) for name in ("theta", "rmse", "lower", "upper") if name in by_area
    }
    ordered |= {"direct": areas.direct.copy(), "direct_se": areas.direct_se.copy(), **by_area}
    ordered["sampled"] = areas.sampled.copy()
    ordered |= {name: values.copy() for name, values in areas.extras.items()}
    if checked := "residual" in ordered:
        ordered |= {name: v.copy() for name, v in _sizes(areas).items() if name not in ordered}
    if areas.notes or found.notes:
        ordered["note"] = np.full(len(areas), "", dtype=object)
        for row, note in (*areas.notes.items(), *found.notes.items()):
            ordered["note"][row] = "; ".join(filter(None, (ordered["note"][row], note)))
    if areas.panel is not None:
        ordered["row"] = np.arange(len(areas))
    variables: dict[str, Any] = {name: (("area",), values) for name, values in ordered.items()}
    if checked:
        variables["X"] = (("area", "coef"), areas.X)
    if found.beta is not None:
        variables["beta"] = (("coef",), found.beta)
    variables |= {name: ((), float(value)) for name, value in found.scalars.items()}
    dataset = _dataset(areas, variables)
    if areas.names:
        dataset = dataset.assign_coords(_names(areas))
    return dataset


def posterior_group(areas: AreaData, draws: dict[str, Array], **labels: Any) -> xr.Dataset:
    """The `posterior` Dataset, from arrays whose first axes are chain and draw.

    `labels` names the further dimension of any variable that is not by area or coefficient.
    """
    last = {"theta": "area", "sigma2": "area", "beta": "coef"}
    last |= {name: f"{name}_coef" for name in labels}
    chains, count = next(iter(draws.values())).shape[:2]
    extra = {"chain": np.arange(chains), "draw": np.arange(count)}
    extra |= {last[name]: np.array(values, dtype=object) for name, values in labels.items()}
    variables = {
        name: (("chain", "draw", last[name]) if name in last else ("chain", "draw"), values)
        for name, values in draws.items()
    }
    return _dataset(areas, variables, **extra)


def data_groups(areas: AreaData) -> dict[str, xr.Dataset]:
    """ArviZ's `observed_data`, for the sampled areas, and `constant_data`, for all."""
    constant: dict[str, Any] = {
        "se": (("area",), areas.direct_se.copy()),
        "X": (("area", "coef"), areas.X.copy()),
    }
    for name, values in (("n", areas.n), ("df", areas.df)):
        if values is not None:
            constant[name] = (("area",), values.copy())
    dim, seen = observed_coordinates(areas)
    return {
        "observed_data": xr.Dataset({"y": (dim, areas.direct[areas.sampled])}, seen),
        "constant_data": _dataset(areas, constant),
    }


def to_user_scale(areas: AreaData, draws: Array, rows: slice = slice(None)) -> Array:
    """Draws of theta as (areas, draws), back on the user's scale. They may be changed in place."""
    draws = areas.scale.back_draws(draws)
    exact = areas.exact[rows]
    draws[exact] = areas.direct[rows][exact, None]
    draws[areas.censored[rows]] = np.nan
    return draws
