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
from cbp_bayes.errors import InputError, check_choice, holding_warnings, pass_on, warn
from cbp_bayes.files.columns import keys
from cbp_bayes.messages import counted, listing, named_areas, phrase, term
from cbp_bayes.options.declaration import UNBOUND, Call, Source, declared
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups, Result, estimates_of, pack, unpack
from cbp_bayes.results.derived.aggregate import Regions, Weighting, allowance
from cbp_bayes.results.draws import check_draws_kept, level_of, theta_draws
from cbp_bayes.results.parts.keyed_values import FromEstimates, ValuesByPart, as_series, is_single
from cbp_bayes.results.parts.split import Part, key_columns, over
from cbp_bayes.results.quantiles import HEADLINE, limits_around, summarise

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


def _targets_by_part(target: Any, estimates: xr.Dataset, regional: bool) -> Any:
    """The targets by group and period, if they are keyed so."""
    target = as_series(target, "target")
    columns = key_columns(estimates).values()
    if not columns:
        return target
    keyed = isinstance(target, pd.Series) and not counts_rows(target.index)
    if keyed and (target.index.nlevels > 1 or not regional):
        return ValuesByPart(target, estimates, "target", inner=regional)
    warn(f"one set of targets serves for every {' and '.join(columns)}.", "model")
    return target


def _targets(target: Any, names: np.ndarray, regional: bool) -> Array:
    """One target for each of a part's regions."""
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


def _loadings(estimates: xr.Dataset, method: str) -> Array:
    """Each area's share in an adjustment. Exact areas take none."""
    if method == "mse":
        if "rmse" not in estimates:
            option = term('method="mse"', "--benchmark-method mse")
            raise InputError(option + phrase(" needs an rmse. Use {cb.bootstrap}, or an EBLUP."))
        return estimates["rmse"].to_numpy() ** 2
    error = next(estimates[n] for n in ("model_se", "rmse", "direct_se") if n in estimates)
    return np.where((error == 0) & (estimates.get("shrinkage", 0) == 0), 0.0, 1.0)


@dataclass(frozen=True)
class _Adjustment:
    """How one fit's estimates are brought to their targets."""

    regions: Regions
    targets: Array
    loadings: Array
    ratio: bool  # whether an area moves in proportion to its value
    bounds: tuple[float, float]

    def applied(self, values: Array) -> Array:
        """Columns of values that meet the targets. An area stops at a bound, and the rest go on."""
        W = self.regions.matrix
        loadings = self.loadings[:, None] * (values if self.ratio else 1)
        while True:
            gap = self.targets[:, None] - W @ values
            slope = W @ loadings
            step = np.divide(gap, slope, out=np.zeros_like(gap), where=slope != 0)
            unbounded = values + loadings * step[self.regions.member]
            values = np.clip(unbounded, *self.bounds)
            stopped = np.abs(values - unbounded) > 0
            if not stopped.any():
                return values
            loadings = np.where(stopped, 0, loadings)

    def check(self, before: Array, after: Array) -> None:
        """Refuse a target that was not met."""
        W = self.regions.matrix
        names = self.regions.names
        stuck = W @ (self.loadings * (before if self.ratio else 1)) == 0
        if stuck.any():
            raise InputError(
                f"no area can move in {counted(names[stuck], 'region')}: all are exact or "
                "zero. Merge the region with another, or leave it out."
            )
        # A target counts as met if it is missed by no more than rounding.
        missed = np.abs(W @ after - self.targets) > 1e-9 * (W @ (abs(after) + abs(before)))
        if missed.any():
            raise InputError(
                f"the target cannot be reached in {counted(names[missed], 'region')}, as estimates "
                f"lie between {self.bounds[0]:g} and {self.bounds[1]:g}. Check its units."
            )
        if self.ratio and ((after <= 0) & (before > 0)).any():
            raise InputError("the target is too low to reach by a ratio. Adjust additively.")

    def _factor(self, before: Array, after: Array) -> Array:
        """What each estimate was multiplied by: 1, unless the adjustment is a ratio."""
        return np.divide(after, before, out=np.ones_like(after), where=self.ratio & (before != 0))

    def widened_draws(self, draws: Array, before: Array, after: Array) -> Array:
        """Draws that move with their estimate, give or take as much again.

        One standard normal for each draw serves all areas, so it does not average out in a sum.
        """
        count = draws.shape[1]
        z = np.random.default_rng(0).permutation(ndtri((np.arange(count) + 0.5) / count))
        share = 1 + z / z.std()
        if self.ratio:
            moved = np.maximum(np.outer(self._factor(before, after) - 1, share) + 1, 0)
            moved *= draws
        else:
            moved = np.outer(after - before, share)
            moved += draws
        return np.clip(moved, *self.bounds, out=moved)

    def widened_errors(self, estimates: xr.Dataset, after: Array) -> dict[str, Array]:
        """An rmse and limits that count the adjustment as a bias."""
        before = estimates["theta"].to_numpy()
        stretch = np.maximum(self._factor(before, after), 1)
        widened = {}
        if "rmse" in estimates:
            widened["rmse"] = np.hypot(estimates["rmse"].to_numpy() * stretch, after - before)
        if "lower" not in estimates:
            return widened
        added = allowance(after - before, level_of(estimates))
        for end, sign in (("lower", -1), ("upper", 1)):
            limit = estimates[end].to_numpy()
            distance = np.hypot((limit - before) * stretch, added)
            if record_of(estimates).interval in _NOT_FROM_DRAWS:
                # The new interval holds the earlier one.
                distance = np.maximum(distance, sign * (limit - after))
            widened[end] = np.clip(after + sign * distance, *self.bounds)
        return widened


def _adjusted(part: Part, adjustment: _Adjustment, exact: bool) -> Groups:
    """The variables that change."""
    estimates = part.estimates
    area = estimates["area"].to_numpy()
    before = estimates["theta"].to_numpy()
    if adjustment.ratio and (before < 0).any():
        raise InputError(
            f"the estimate is negative for {counted(area[before < 0])}, so a ratio makes no sense. "
            "Adjust additively."
        )
    after = adjustment.applied(before[:, None])[:, 0]
    adjustment.check(before, after)
    if (stopped := np.isin(after, adjustment.bounds) & (after != before)).any():
        message = phrase(
            "benchmarking took {areas} to the end of the range, and the others moved further. "
            "Check the target, or adjust by a ratio.",
            areas=named_areas(area[stopped]),
        )
        warn(message, "areas")
    changed = {"theta": after} | adjustment.widened_errors(estimates, after)
    draws = theta_draws(part.groups)
    if draws is not None and exact:
        columns = blocks(draws.shape[1], len(draws))
        draws = np.hstack([adjustment.applied(draws[:, block]) for block in columns])
        if record_of(estimates).interval not in _NOT_FROM_DRAWS:
            changed |= limits_around(after, summarise(draws, after, level_of(estimates)))
    elif draws is not None:
        draws = adjustment.widened_draws(draws, before, after)
    return _as_groups(part, changed, draws)


def _as_groups(part: Part, changed: dict[str, Array], draws: Array | None) -> Groups:
    columns = changed | {"unbenchmarked": part.estimates["theta"].to_numpy()}
    variables = {name: ("area", values) for name, values in columns.items()}
    groups = {"estimates": xr.Dataset(variables, {"area": part.estimates["area"].variable})}
    if draws is not None:
        theta = part.groups["posterior"]["theta"].reset_coords(drop=True).transpose(..., "area")
        groups["posterior"] = theta.copy(data=draws.T.reshape(theta.shape)).to_dataset()
    return groups


def _updated(result: Result, changed: Groups, record: Record) -> Result:
    """The result in its own form, with the new values and without what followed from the old."""
    groups = {n: g for n, g in unpack(result).items() if n not in ("regions", "changes")}
    for name, new in changed.items():
        old = groups[name].drop_vars(_OUTDATED, errors="ignore")
        # One group, picked from a stack, may lack some of its areas and periods.
        for dim in ("area", "time"):
            if dim in new.dims and old.sizes[dim] != new.sizes[dim]:
                old = old.sel({dim: new[dim].to_numpy()})
        groups[name] = old.assign(new.data_vars.variables)
    groups["estimates"] = annotated(groups["estimates"], record)
    if isinstance(result, xr.Dataset):
        return groups["estimates"]
    return groups if isinstance(result, dict) else pack(groups)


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
    estimates = estimates_of(result, stacked=True)
    record = record_of(estimates)
    weighting = Weighting(result, by, weights, total)
    if exact:
        check_draws_kept(result, term("exact=True", "--benchmark-exact"))
    regional = by is not None
    benchmarked: list[str] = []

    def adjust(part: Part) -> Groups:
        given = target.of(part) if isinstance(target, ValuesByPart) else target
        if given is None and isinstance(target, ValuesByPart):
            warn("there is no target, so these estimates were not benchmarked.", "model")
            kept = {n: part.estimates[n].to_numpy() for n in HEADLINE if n in part.estimates}
            return _as_groups(part, kept, theta_draws(part.groups))
        benchmarked.append(part.name)
        regions = weighting.regions(part)
        targets = _targets(given, regions.names, regional)
        loadings = _loadings(part.estimates, method)
        bounds = scale_of(record).bounds
        adjustment = _Adjustment(regions, targets, loadings, method == "ratio", bounds)
        return _adjusted(part, adjustment, exact)

    with holding_warnings() as notices:
        target = _targets_by_part(target, estimates, regional)
        changed = over(result, adjust)
    if not benchmarked:
        columns = " and ".join(key_columns(estimates).values())
        raise InputError(f"the keys of target match no {columns} here.")
    pass_on(*notices)
    for name, value in call.arguments.items():
        if isinstance(value, FromEstimates) and value.code:
            call = call.using(**{name: Source(value.code)})
    conditioned = exact and record.interval not in _NOT_FROM_DRAWS
    added = Record(
        benchmark=method,
        benchmark_note=_CONDITIONED if conditioned else _WIDENED,
        code=f"{record.code}\n{call.code()}" if record.code else None,
        warnings=(*(record.warnings or ()), *notices),
    )
    return _updated(result, changed, added)
