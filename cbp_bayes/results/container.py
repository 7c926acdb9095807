"""Pack groups as `pm.sample` would and unpack them again: all that knows ArviZ's versions."""

import warnings
from functools import cache
from importlib.metadata import version
from keyword import iskeyword
from typing import Any

import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.messages import phrase
from cbp_bayes.results.alignment import lined_up

#: An `estimates` Dataset, an `xarray.DataTree` (ArviZ 1) or an `InferenceData` (ArviZ 0.23).
Result = Any
#: A result's groups by name, which serve as a result too.
Groups = dict[str, xr.Dataset]


@cache
def _uses_inference_data() -> bool:
    return version("arviz").startswith("0.")


def import_arviz() -> Any:
    """ArviZ, without the notice that version 0.23 gives about version 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        import arviz

    return arviz


def pack(groups: Groups) -> Result:
    """The installed stack's container, with the attributes of `estimates` on its root too."""
    attrs = dict(groups["estimates"].attrs)
    if _uses_inference_data():
        return import_arviz().InferenceData(attrs=attrs, **groups)
    children = {name: xr.DataTree(group) for name, group in groups.items()}
    return xr.DataTree(xr.Dataset(attrs=attrs), children=children)


class Collection(dict[str, Result]):
    """Results by the name of their indicator, whatever those names are."""


def is_collection(value: Any) -> bool:
    """Whether this is a dict of whole results, and not the groups of one."""
    if not isinstance(value, dict):
        return False
    return isinstance(value, Collection) or not isinstance(value.get("estimates"), xr.Dataset)


def unpack_as_held(result: Result) -> Groups:
    """The groups of any result. A lone Dataset is the `estimates` group."""
    if isinstance(result, dict) and not is_collection(result):
        return dict(result)
    if isinstance(result, xr.Dataset):
        return {"estimates": result}
    if isinstance(result, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in result.children.items()}
        return groups or {"estimates": result.to_dataset()}
    if type(result).__name__ == "InferenceData":
        return {name: result[name] for name in result.groups()}
    raise InputError(
        phrase("expected a result of cb.fit, {cb.bootstrap} or {cb.sample}; ")
        + f"got a {type(result).__name__}."
    )


def unpack(result: Result) -> Groups:
    """The groups of any result, with the same area, period and group at each position."""
    return lined_up(unpack_as_held(result))


def estimates_of(result: Result, stacked: bool = False) -> xr.Dataset:
    """The `estimates` group, which must be of one fit unless `stacked` ones are allowed."""
    estimates = unpack_as_held(result).get("estimates")
    if estimates is None or "theta" not in estimates or "area" not in estimates["theta"].dims:
        raise InputError(
            "this result has no estimates by area. "
            + phrase("Pass what cb.fit, {cb.bootstrap} or {cb.sample} gave.")
        )
    if not stacked and (dims := outer_dims(estimates)):
        picks = "".join(_picking(estimates, dim) for dim in dims)
        raise InputError(f"this result holds several groups or periods. Pick one with {picks}.")
    return estimates


def outer_dims(estimates: xr.Dataset) -> list[str]:
    """The dimensions of the groups and the periods, outermost first."""
    return [str(dim) for dim in estimates["theta"].dims if dim != "area"]


def names_by_area(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinate `area`, with the areas' labels and the parts of their codes."""
    return {str(n): v for n, v in dataset.coords.variables.items() if v.dims == ("area",)}


def _picking(estimates: xr.Dataset, dim: str) -> str:
    """Code for the first entry along a dimension, which runs on either version of ArviZ."""
    labels = estimates[dim].to_numpy()
    # `sel` takes these two names for options of its own, and a date has no literal form.
    by_position = dim in ("method", "tolerance") or labels.dtype.kind == "M"
    selector = "isel" if by_position else "sel"
    first = 0 if by_position else labels.item(0)
    if dim.isidentifier() and not iskeyword(dim):
        return f".{selector}({dim}={first!r})"
    return f".{selector}(**{{{dim!r}: {first!r}}})"


def elpd_loo(result: Result) -> tuple[float, float]:
    """The leave-one-out expected log predictive density, and its standard error."""
    loo = import_arviz().loo(result, var_name="y")
    return float(loo.elpd_loo if _uses_inference_data() else loo.elpd), float(loo.se)
