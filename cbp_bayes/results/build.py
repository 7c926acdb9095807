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
from cbp_bayes.results.quantiles import HEADLINE, limits_around

#: Variables that stay on the model's scale under a transform.
_MODEL_SCALE = frozenset(
    {"beta", "tau", "tau_mle", "tau_bpe", "sure", "shrinkage", "model_se", "residual", "sigma2"}
    | {"tau_area", "tau_time", "size_slope", "linked_y"}
)
_ON_LIMIT = "the estimate fell outside its interval, which was widened to reach it"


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


def observed_coordinates(areas: AreaData) -> tuple[str, dict[str, Any]]:
    """The dimension and labels of the groups that hold only the sampled rows.

    In a panel it is `cell`, so that pointwise methods such as LOO meet no gaps.
    """
    codes = areas.area[areas.sampled]
    if areas.panel is None:
        return "area", {"area": pd.Index(codes, dtype=codes.dtype)}
    time = areas.panel.periods[areas.panel.period_index[areas.sampled]]
    cell = np.flatnonzero(areas.sampled)
    return "cell", {"cell": cell, "time": ("cell", time), "area": ("cell", codes)}


def _by_period(panel: Panel, dims: tuple[str, ...], values: Any) -> tuple[tuple[str, ...], Any]:
    """A variable by row as one by time and area. One with an entry for each area stays as it is."""
    if "area" not in dims:
        return dims, values
    axis = dims.index("area")
    if values.shape[axis] != len(panel.area_index):
        return dims, values
    return (*dims[:axis], "time", *dims[axis:]), panel.grid(values, axis)


def _dataset(areas: AreaData, variables: dict[str, Any], **more_labels: Any) -> xr.Dataset:
    """Variables by row, with the labels of their dimensions. A panel's rows become a grid."""
    labels = {"area": areas.area}
    if areas.panel is not None:
        labels = {"time": areas.panel.periods, "area": areas.panel.codes}
        variables = {name: _by_period(areas.panel, *pair) for name, pair in variables.items()}
    labels |= {"coef": np.array(areas.coef, dtype=object), **more_labels}
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: pd.Index(v, dtype=v.dtype) for dim, v in labels.items() if dim in used}
    dataset = xr.Dataset(variables, coords)
    if areas.transform != "none":
        for name in _MODEL_SCALE & set(variables):
            dataset[name].attrs["scale"] = areas.transform
    return dataset


def _by_code(areas: AreaData, names: np.ndarray) -> np.ndarray:
    """One name for each area. An area that is renamed in a panel has its latest name."""
    if areas.panel is None:
        return names
    latest_first = areas.panel.grid(names.astype(object))[::-1]
    period = (latest_first != "").argmax(axis=0)
    return latest_first[period, np.arange(len(period))]


def _sizes(areas: AreaData, effective: bool = False) -> dict[str, Array]:
    """The sample sizes that are known, and if asked the `effective` ones, where they differ."""
    sizes = {"n": areas.n, "df": areas.df, "population_size": areas.size}
    if effective and areas.effective_n is not None:
        same = areas.n is not None and np.array_equal(areas.n, areas.effective_n, equal_nan=True)
        sizes["effective_n"] = None if same else areas.effective_n
    return {name: values.copy() for name, values in sizes.items() if values is not None}


def _final_values(areas: AreaData, by_area: dict[str, Array]) -> dict[str, Array]:
    """Exact areas keep their value, and censored ones get none."""
    if_exact: dict[str, Any] = dict.fromkeys(("theta", "lower", "upper"), areas.direct)
    if_exact |= dict.fromkeys(("rmse", "shrinkage", "model_se"), 0.0)
    final = {}
    for name, values in by_area.items():
        if name in if_exact and areas.exact.any():
            values = np.where(areas.exact, if_exact[name], values)
        final[name] = np.where(areas.censored, np.nan, values) if areas.censored.any() else values
    return final


def _outside_interval(final: dict[str, Array]) -> dict[int, str]:
    """Notes for the estimates that their intervals miss by more than rounding."""
    if "lower" not in final:
        return {}
    theta = final["theta"]
    miss = np.maximum(final["lower"] - theta, theta - final["upper"])
    rows = np.flatnonzero(miss > 1e-9 * (np.abs(theta) + np.abs(final["upper"])))
    return dict.fromkeys(rows.tolist(), _ON_LIMIT)


def estimates_group(areas: AreaData, estimates: Estimates) -> xr.Dataset:
    """The `estimates` Dataset, with no record yet."""
    final = _final_values(areas, estimates.by_area)
    outside = _outside_interval(final)
    if "lower" in final:
        final = limits_around(final["theta"], final)
    warn_of_crossing(areas, final.get("lower", final["theta"]), final.get("upper", final["theta"]))
    by_row: dict[str, Any] = {name: final[name] for name in HEADLINE if name in final}
    by_row |= {"direct": areas.direct.copy(), "direct_se": areas.direct_se.copy(), **final}
    by_row["sampled"] = areas.sampled.copy()
    by_row |= {name: values.copy() for name, values in areas.extras.items()}
    if areas.size is not None:
        by_row["population_size"] = areas.size.copy()
    # The checks of a model's residuals also need the sample sizes and X.
    if "residual" in by_row:
        by_row |= {n: v for n, v in _sizes(areas, effective=True).items() if n not in by_row}
    if areas.notes or estimates.notes or outside:
        notes = by_row["note"] = np.full(len(areas), "", dtype=object)
        for row, note in (*areas.notes.items(), *estimates.notes.items(), *outside.items()):
            notes[row] = "; ".join(filter(None, (notes[row], note)))
    if areas.panel is not None:
        by_row["row"] = np.arange(len(areas))
    variables: dict[str, Any] = {name: (("area",), values) for name, values in by_row.items()}
    if "residual" in by_row:
        variables["X"] = (("area", "coef"), areas.X)
    if estimates.beta is not None:
        variables["beta"] = (("coef",), estimates.beta)
    variables |= {name: ((), float(value)) for name, value in estimates.scalars.items()}
    names = {name: ("area", _by_code(areas, values)) for name, values in areas.names.items()}
    return _dataset(areas, variables).assign_coords(names)


def posterior_group(
    areas: AreaData, draws: dict[str, Array], chains: int, **labels: Any
) -> xr.Dataset:
    """The `posterior` Dataset, from arrays whose first axis has the chains end to end.

    `labels` names the further dimension of any variable that is not by area or coefficient.
    """
    last = {"theta": "area", "sigma2": "area", "beta": "coef"}
    last |= {name: f"{name}_coef" for name in labels}
    count = len(next(iter(draws.values()))) // chains
    extra = {"chain": np.arange(chains), "draw": np.arange(count)}
    extra |= {last[name]: np.array(values, dtype=object) for name, values in labels.items()}
    variables = {}
    for name, values in draws.items():
        dims = ("chain", "draw", last[name]) if name in last else ("chain", "draw")
        variables[name] = dims, values.reshape(chains, count, *values.shape[1:])
    return _dataset(areas, variables, **extra)


def data_groups(areas: AreaData) -> dict[str, xr.Dataset]:
    """ArviZ's `observed_data`, for the sampled areas, and `constant_data`, for all."""
    constant: dict[str, Any] = {
        "se": (("area",), areas.direct_se.copy()),
        "X": (("area", "coef"), areas.X.copy()),
    }
    constant |= {name: (("area",), values) for name, values in _sizes(areas).items()}
    dim, labels = observed_coordinates(areas)
    return {
        "observed_data": xr.Dataset({"y": (dim, areas.direct[areas.sampled])}, labels),
        "constant_data": _dataset(areas, constant),
    }
