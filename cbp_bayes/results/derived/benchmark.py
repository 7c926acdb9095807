"""`benchmark`: make the estimates agree with published figures, and keep the intervals honest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array, blocks
from cbp_bayes.data.tables.align import counts_rows, numbers_by_area
from cbp_bayes.data.transforms import scale_of
from cbp_bayes.errors import InputError, check_choice, collecting_warnings, warn
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import (
    counted,
    listing,
    named_areas,
    phrase,
    term,
)
from cbp_bayes.options.declaration import UNBOUND, Call, Source, declared
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups, Result, estimates_of, like, unpack
from cbp_bayes.results.derived.aggregate import Regions, allowance, layout, regions_of, summaries
from cbp_bayes.results.derived.ranks import check_draws_kept, level_of, theta_draws
from cbp_bayes.results.parts.keyed_values import Dealt, Own, as_series, by_part, is_single
from cbp_bayes.results.parts.split import Part, layers_of, over

_WIDENED = (
    "The square of each area's adjustment was added to its mean squared error, and its interval "
    "was widened to match."
)
_CONDITIONED = (
    "The published figure is taken to have no error, and every draw was made to agree with it."
)
#: These intervals are not quantiles of the draws, and promise more than those would.
_NOT_FROM_DRAWS = ("fab", "direct")
#: What was worked out from the earlier estimates.
_OUTDATED = ("rank", "rank_lower", "rank_upper", "exceedance")


def _dealt(target: Any, estimates: xr.Dataset, regional: bool) -> Any:
    """The targets by group and period, if they are keyed so."""
    target, layers = as_series(target, "target"), layers_of(estimates)
    if not layers:
        return target
    keyed = isinstance(target, pd.Series) and not counts_rows(target.index)
    if keyed and target.index.nlevels > regional:
        return by_part(target, estimates, "target", regional)
    warn(f"one set of targets serves for every {' and '.join(layers)}.", "model")
    return target


def _targets(target: Any, names: np.ndarray, regional: bool) -> Array:
    if is_single(target):
        if len(names) > 1:
            raise InputError(
                f"there are {counted(names, 'region')} and one target. Give a dict or Series with "
                "a target for each region."
            )
        return numbers_by_area([target], names, "target")
    labelled = isinstance(target, pd.Series) and (
        not counts_rows(target.index) or keys(target.index).equals(keys(names))
    )
    if not labelled and len(names) > 1:
        raise InputError(
            f"target does not say which figure belongs to which region ({listing(names)}). Give a "
            "dict, or a Series indexed by region, as from set_index."
        )
    return numbers_by_area(target if regional else np.asarray(target), names, "target")


def _loads(estimates: xr.Dataset, method: str) -> Array:
    """Each area's part in an adjustment. Exact areas take none."""
    if method == "mse":
        if "rmse" not in estimates:
            option = term('method="mse"', "--benchmark-method mse")
            raise InputError(option + phrase(" needs an rmse. Use {cb.bootstrap}, or an EBLUP."))
        return estimates["rmse"].to_numpy() ** 2
    error = next(estimates[n] for n in ("model_se", "rmse", "direct_se") if n in estimates)
    return np.where((error.to_numpy() == 0) & (estimates["shrinkage"].to_numpy() == 0), 0.0, 1.0)


@dataclass(frozen=True)
class _Adjustment:
    regions: Regions
    goal: Array
    loads: Array
    ratio: bool
    bounds: tuple[float, float]

    def applied(self, values: Array) -> Array:
        """Columns of values that meet the goal. An area stops at a bound, and the rest go on."""
        W, member = self.regions.matrix, self.regions.member
        loads = self.loads[:, None] * (values if self.ratio else 1)
        while True:
            room, gap = W @ loads, self.goal[:, None] - W @ values
            step = np.divide(gap, room, out=np.zeros_like(gap), where=room != 0)
            free = values + loads * step[member]
            values = np.clip(free, *self.bounds)
            if not (stopped := np.abs(values - free) > 0).any():
                return values
            loads = np.where(stopped, 0, loads)

    def check(self, before: Array, after: Array) -> None:
        """Refuse a goal that was not met."""
        W, names = self.regions.matrix, self.regions.names
        if (stuck := W @ (self.loads * (before if self.ratio else 1)) == 0).any():
            raise InputError(
                f"no area can move in {counted(names[stuck], 'region')}: all are exact or "
                "zero. Merge the region with another, or leave it out."
            )
        if (short := np.abs(W @ after - self.goal) > 1e-9 * (W @ (abs(after) + abs(before)))).any():
            raise InputError(
                f"the target cannot be reached in {counted(names[short], 'region')}, as estimates "
                f"lie between {self.bounds[0]:g} and {self.bounds[1]:g}. Check its units."
            )
        if self.ratio and ((after <= 0) & (before > 0)).any():
            raise InputError("the target is too low to reach by a ratio. Adjust additively.")

    def spread(self, draws: Array, before: Array, after: Array) -> Array:
        """Draws that move with their estimate, give or take as much again.

        One standard normal for each draw serves all areas, so the doubt survives in any sum.
        """
        count = draws.shape[1]
        z = np.random.default_rng(0).permutation(ndtri((np.arange(count) + 0.5) / count))
        share = 1 + z / z.std()
        if self.ratio:
            step = np.divide(after, before, out=np.ones_like(after), where=before != 0) - 1
            moved = np.maximum(np.outer(step, share) + 1, 0)
            moved *= draws
        else:
            moved = np.outer(after - before, share)
            moved += draws
        return np.clip(moved, *self.bounds, out=moved)

    def widened(self, estimates: xr.Dataset, after: Array) -> dict[str, Array]:
        """An rmse and limits that count the adjustment as a bias."""
        before, found = estimates["theta"].to_numpy(), {}
        factor = np.divide(after, before, out=np.ones_like(after), where=self.ratio & (before != 0))
        if "rmse" in estimates:
            scaled = estimates["rmse"].to_numpy() * np.maximum(factor, 1)
            found["rmse"] = np.hypot(scaled, after - before)
        for name, side in (("lower", -1), ("upper", 1)) if "lower" in estimates else ():
            limit = estimates[name].to_numpy()
            added = allowance(after - before, level_of(estimates, None))
            reach = np.hypot((limit - before) * np.maximum(factor, 1), added)
            if estimates.attrs.get("interval") in _NOT_FROM_DRAWS:
                reach = np.maximum(reach, side * (limit - after))  # holds the earlier interval
            found[name] = np.clip(after + side * reach, *self.bounds)
        return found


def _adjusted(part: Part, adjustment: _Adjustment, exact: bool) -> Groups:
    """The variables that change."""
    estimates, draws = part.estimates, theta_draws(part.groups)
    before, area = estimates["theta"].to_numpy(), estimates["area"].to_numpy()
    if adjustment.ratio and (bad := before < 0).any():
        raise InputError(
            f"the estimate is negative for {counted(area[bad])}, so a ratio makes no sense. "
            "Adjust additively."
        )
    after = adjustment.applied(before[:, None])[:, 0]
    adjustment.check(before, after)
    if (stopped := np.isin(after, adjustment.bounds) & (after != before)).any():
        warn(
            "benchmarking took "
            + named_areas(area[stopped])
            + " to the end of the range, and the others "
            "moved further. Check the target, or adjust by a ratio.",
            "areas",
        )
    changed = {"theta": after} | adjustment.widened(estimates, after)
    if draws is not None and exact:
        pieces = blocks(draws.shape[1], len(draws))
        draws = np.hstack([adjustment.applied(draws[:, piece]) for piece in pieces])
        if estimates.attrs.get("interval") not in _NOT_FROM_DRAWS:
            changed |= summaries(draws, after, level_of(estimates, None))
    elif draws is not None:
        draws = adjustment.spread(draws, before, after)
    return _as_groups(part, changed, draws)


def _as_groups(part: Part, changed: dict[str, Array], draws: Array | None) -> Groups:
    estimates = part.estimates
    values = changed | {"unbenchmarked": estimates["theta"].to_numpy()}
    variables = {name: ("area", column) for name, column in values.items()}
    found = {"estimates": xr.Dataset(variables, {"area": estimates["area"].variable})}
    if draws is not None:
        theta = part.groups["posterior"]["theta"].reset_coords(drop=True).transpose(..., "area")
        found["posterior"] = theta.copy(data=draws.T.reshape(theta.shape)).to_dataset()
    return found


@declared()
def benchmark(
    result: Result,
    target: Any,
    weights: Any = None,
    *,
    by: Any = None,
    method: str = "additive",
    total: bool = False,
    exact: bool = False,
    call: Call = UNBOUND,
) -> Result:
    """Adjust the estimates so that their weighted mean or total agrees with a published figure.

    No estimate, limit or draw leaves the outcome's range. Each group and period is adjusted apart.

    Args:
        result: Any result with estimates by area. It is not changed.
        target: The published figure, or with `by` a dict or Series of them keyed by region. For
            groups and periods, key it by those first, in tuples, nested dicts or a MultiIndex.
        weights: As in `aggregate`.
        by: As in `aggregate`.
        method: `additive` moves all areas alike, `ratio` in proportion to their estimates, and
            `mse` in proportion to their mean squared errors. Exact areas never move.
        total: The target is the weighted sum, and not the weighted mean.
        exact: The target has no error of its own, so each draw is made to agree with it, which
            narrows the intervals. It needs draws. Otherwise the adjustment counts as a bias,
            and the rmse, the intervals and the draws widen so that the stated level holds.

    Returns:
        A result of the same kind, with the earlier estimates as `unbenchmarked`.
    """
    check_choice("method", method, ("additive", "ratio", "mse"))
    whole, given = estimates_of(result, stacked=True), layout(result, by, weights)
    if exact:
        check_draws_kept(result, term("exact=True", "--benchmark-exact"))
    record = record_of(whole)
    met: list[str] = []

    def adjust(part: Part) -> Groups:
        own = targets.of(part) if isinstance(targets, Dealt) else targets
        if own is None and isinstance(targets, Dealt):
            warn("there is no target, so these estimates were not benchmarked.", "model")
            names = [name for name in ("theta", "rmse", "lower", "upper") if name in part.estimates]
            kept = {name: part.estimates[name].to_numpy() for name in names}
            return _as_groups(part, kept, theta_draws(part.groups))
        met.append(part.name)
        regions, bounds = regions_of(part, *given, total), scale_of(record).bounds
        goal, loads = _targets(own, regions.names, by is not None), _loads(part.estimates, method)
        return _adjusted(part, _Adjustment(regions, goal, loads, method == "ratio", bounds), exact)

    with collecting_warnings() as notices:
        targets = _dealt(target, whole, by is not None)
        changed = over(result, adjust)
    if not met:
        raise InputError(f"the keys of target match no {' and '.join(layers_of(whole))} here.")
    groups = {n: g for n, g in unpack(result).items() if n not in ("regions", "changes")}
    for name, group in changed.items():
        own = groups[name].drop_vars(_OUTDATED, errors="ignore")
        if own.sizes["area"] != group.sizes["area"]:  # one group, picked from a stack
            own = own.sel(area=group["area"].to_numpy())
        groups[name] = own.assign({n: values.variable for n, values in group.items()})
    for name, value in call.arguments.items():
        if isinstance(value, Own) and value.code:
            call = call.using(**{name: Source(value.code)})
    conditioned = exact and record.interval not in _NOT_FROM_DRAWS
    added = Record(
        benchmark=method,
        benchmark_note=_CONDITIONED if conditioned else _WIDENED,
        code=f"{record.code}\n{call.code()}" if record.code else None,
        warnings=(*(record.warnings or ()), *notices),
    )
    return like(result, groups | {"estimates": annotated(groups["estimates"], added)})
