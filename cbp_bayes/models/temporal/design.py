"""Lay a long table out as the core's grid, with a level for each period if that is needed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from cbp_bayes.core.arrays import Array, triangular_factor
from cbp_bayes.core.temporal.area_effects import Neighbourhood
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import Grid, Parameters
from cbp_bayes.core.temporal.search import Problem
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError
from cbp_bayes.limits import free_bytes
from cbp_bayes.messages import listing
from cbp_bayes.models.fay_herriot.size_model import log_sizes
from cbp_bayes.models.temporal.variances import period_spreads
from cbp_bayes.models.variances import Variances

_LEAST_AREAS = 5  # with an estimate, for a period to get its own level
_SIGNIFICANT = 0.002


def check_panel(areas: AreaData, panel: Panel) -> None:
    """Refuse a panel that says nothing of change, or that cannot fit in memory."""
    seen, (periods, count) = panel.grid(areas.sampled), panel.shape
    if seen.sum(axis=0).max() < 2:
        names = period_names(panel.periods[seen.any(axis=1)])
        raise InputError(
            f"no area has estimates for two periods (column {panel.name!r} has estimates for "
            f"{listing(names)}), so nothing can be learnt about change. Check that each area "
            "keeps its code, or leave time= out."
        )
    if seen.any(axis=0).sum() < 3 or seen.sum() < len(areas.coef) + 4:
        raise InputError(
            f"the model over time needs 3 areas with estimates, and 4 more estimates than "
            f"coefficients; there are {seen.any(axis=0).sum()} areas, {seen.sum()} estimates and "
            f"{len(areas.coef)} coefficients. Add areas or periods, or shorten the formula."
        )
    needed = 8 * periods * count * (8 * periods + 8 * len(areas.coef))
    if needed > 2**27 and needed > free_bytes():
        raise InputError(
            f"{count:,} areas by {periods} periods need {needed / 1e9:,.1f} GB, which is not free. "
            "Fit each region apart, or keep the latest periods."
        )


def by_cell(panel: Panel, values: Array) -> Array:
    """Values by row as (T, ..., K), with zeros for absent cells and for NaN."""
    return np.ascontiguousarray(np.moveaxis(panel.grid(np.nan_to_num(values), blank=0), 1, -1))


def area_sizes(areas: AreaData, panel: Panel, variances: Variances) -> Array:
    """Each area's mean `log_sizes`. One that was never sampled counts as a small one."""
    counts = panel.grid(areas.sampled).sum(axis=0)
    z, seen = by_cell(panel, log_sizes(areas, variances)).sum(axis=0), counts > 0
    z = z / np.maximum(counts, 1)
    spread = z[seen].std()
    return np.where(seen, z - z[seen].mean(), spread) if spread > 1e-6 else np.zeros(len(z))


@dataclass(frozen=True)
class Design:
    """The core's problem, and the way back to the table's rows and coefficients."""

    areas: AreaData
    panel: Panel
    problem: Problem
    to_beta: Array  # from the core's coefficients to those of X and then of `levels`
    rough: Array  # the regression that was taken from y
    levels: Array  # (T, columns): what further terms add to each period
    unforeseen: Array  # (T, T): a root of the covariance of levels that no data show

    @classmethod
    def of(
        cls,
        areas: AreaData,
        panel: Panel,
        variances: Variances,
        weights: Any = None,
        levels: Array | None = None,
    ) -> Self:
        periods, seen = len(panel.periods), areas.sampled
        levels = np.empty((periods, 0)) if levels is None else levels
        X = np.hstack([areas.X, levels[panel.period_index]])
        to_beta = np.linalg.inv(triangular_factor(X[seen]))
        basis, variance = X @ to_beta, variances.value[seen]
        root = 1 / np.sqrt(variance + np.median(variance))
        rough = np.linalg.lstsq(basis[seen] * root[:, None], areas.y[seen] * root)[0]
        grid = Grid(
            X=by_cell(panel, basis),
            noise=by_cell(panel, variances.value),
            positions=panel.positions,
            correlation=panel.correlation if panel.correlated else None,
            z=area_sizes(areas, panel, variances),
            spread=period_spreads(areas, panel, variances),
            neighbourhood=None if weights is None else Neighbourhood(weights),
        )
        problem = Problem(grid, by_cell(panel, areas.y - basis @ rough)[:, None])
        return cls(areas, panel, problem, to_beta, rough, levels, np.empty((periods, 0)))

    def with_variances(self, variances: Variances) -> Self:
        noise, z = (
            by_cell(self.panel, variances.value),
            area_sizes(self.areas, self.panel, variances),
        )
        grid = replace(self.problem.grid, noise=noise, z=z)
        return replace(self, problem=replace(self.problem, grid=grid))

    def rows(self, cells: Array) -> Array:
        """Values by period and area, in the table's order."""
        return cells[self.panel.period_index, self.panel.area_index]

    def with_levels(self, variances: Variances, at: Parameters) -> "Design | None":
        """The design with a level for each period, if the areas clearly move together.

        A period with few estimates or none gets what an AR(1) through the others' levels predicts.
        """
        grid, count = self.problem.grid, len(self.areas.coef)
        shown = grid.seen.sum(axis=1) >= _LEAST_AREAS
        contrasts = _missing_contrasts(grid, shown)
        if not (added := contrasts.shape[1]) or grid.seen.sum() < 2 * (count + added):
            return None
        more = np.broadcast_to(contrasts[:, :, None], (*contrasts.shape, len(grid.z)))
        columns = np.concatenate([grid.X, more, self.problem.y], axis=1)
        _, beta, root = Covariance(grid, at).likelihood(columns)
        if chdtrc(added, np.sum((beta @ root)[count:] ** 2)) > _SIGNIFICANT:
            return None
        found = (contrasts @ beta[count:])[shown]
        # A short series understates its own persistence by about 1 + 3 rho over its length.
        rho = found[1:] @ found[:-1] / (found @ found)
        rho = np.clip(rho + (1 + 3 * rho) / len(found), 0, 0.9)
        shape = rho ** (grid.lags / np.median(np.diff(grid.positions)))
        reach = np.linalg.solve(shape[np.ix_(shown, shown)], shape[shown]).T
        values, vectors = np.linalg.eigh((shape - reach @ shape[shown])[np.ix_(~shown, ~shown)])
        variance = found @ np.linalg.solve(shape[np.ix_(shown, shown)], found) / added
        unforeseen = np.zeros((len(shown), len(values)))
        unforeseen[~shown] = vectors * np.sqrt(variance * np.maximum(values, 0))
        weights = grid.neighbourhood and grid.neighbourhood.weights
        design = Design.of(self.areas, self.panel, variances, weights, reach @ contrasts[shown])
        return replace(design, unforeseen=unforeseen)


def _missing_contrasts(grid: Grid, shown: np.ndarray) -> Array:
    """Orthonormal differences between the shown periods that the formula cannot express."""
    if shown.sum() < 2:
        return np.empty((len(shown), 0))
    seen, X = grid.seen[shown], grid.X[shown] * grid.seen[shown, None]
    sums, counts = X.sum(axis=2), seen.sum(axis=1)
    left = np.diag(counts) - sums @ np.linalg.pinv((X @ X.mT).sum(axis=0), 1e-12) @ sums.T
    values, vectors = np.linalg.eigh(left)
    expressed = np.column_stack([vectors[:, values < 1e-7 * counts.max()], np.ones(len(counts))])
    free = null_space(expressed.T, 1e-6)
    contrasts = np.zeros((len(shown), free.shape[1]))
    contrasts[shown] = free
    return contrasts
