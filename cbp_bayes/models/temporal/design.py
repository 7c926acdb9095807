"""Lay a long table out as the core's grid, with a level for each period if that is needed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from cbp_bayes.core.arrays import Array, Mask, triangular_factor
from cbp_bayes.core.spatial.islands import without_small_components
from cbp_bayes.core.spatial.sar import Autoregression
from cbp_bayes.core.temporal.covariance import Covariance
from cbp_bayes.core.temporal.grid import PanelGrid, Parameters
from cbp_bayes.core.temporal.search import PanelProblem
from cbp_bayes.core.temporal.shared import SharedEffects
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.neighbours.graph import Graph
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.data.time.periods import period_names
from cbp_bayes.errors import InputError, warn
from cbp_bayes.limits import free_bytes
from cbp_bayes.messages import listing, phrase
from cbp_bayes.models.fay_herriot.size_model import (
    has_size,
    log_sizes,
    log_variances,
    telling_sizes,
)
from cbp_bayes.models.temporal.variances import at_area_levels, period_spreads
from cbp_bayes.models.variances import Variances

#: A fit that needs no more bytes than this is never refused for want of memory.
_SMALL_FIT = 2**27
#: A period with estimates for fewer areas than this gets no level of its own.
_LEAST_AREAS = 5
#: The size of the Wald test for period levels. It is strict, as the levels change the user's model.
_TEST_SIZE = 0.002
#: The levels' autocorrelation is held below this, so that a forecast's level stays uncertain.
_HIGHEST_LEVEL_RHO = 0.9
#: Unobserved levels are drawn from a t distribution, whose variance is finite from this df on.
_LEAST_DF = 3


def check_panel(areas: AreaData, panel: Panel) -> None:
    """Refuse a panel that says nothing of change, or that cannot fit in memory."""
    sampled = panel.grid(areas.sampled)
    if sampled.sum(axis=0).max() < 2:
        names = period_names(panel.periods[sampled.any(axis=1)])
        raise InputError(
            f"no area has estimates for two periods (column {panel.name!r} has estimates for "
            f"{listing(names)}), so nothing can be learnt about change. "
            + phrase("Check that each area keeps its code, or leave {time=} out.")
        )
    p = len(areas.coef)
    sampled_areas = sampled.any(axis=0).sum()
    if sampled_areas < 3 or sampled.sum() < p + 4:
        raise InputError(
            "the model over time needs 3 areas with estimates, and 4 more estimates than "
            f"coefficients; there are {sampled_areas} areas, {sampled.sum()} estimates and "
            f"{p} coefficients. Add areas or periods, or shorten the formula."
        )
    periods, count = panel.shape
    # This allows for eight arrays of doubles, with a column for each period and each coefficient.
    needed = 8 * 8 * periods * count * (periods + p)
    if needed > _SMALL_FIT and needed > free_bytes():
        raise InputError(
            f"{count:,} areas by {periods} periods need {needed / 1e9:,.1f} GB, which is not free. "
            "Fit each region apart, or keep the latest periods."
        )


def by_cell(panel: Panel, values: Array) -> Array:
    """Values by row as (T, ..., K), with zeros for absent cells and for NaN."""
    return np.ascontiguousarray(np.moveaxis(panel.grid(np.nan_to_num(values), blank=0), 1, -1))


def _area_means(areas: AreaData, panel: Panel, by_row: Array, known: Mask) -> Array:
    """Each area's mean z over its `known` rows, centred. One with none counts as a small area."""
    sampled = panel.grid(areas.sampled).sum(axis=0) > 0
    counts = panel.grid(known).sum(axis=0)
    z = by_cell(panel, by_row).sum(axis=0) / np.maximum(counts, 1)
    sd = z[sampled].std()
    return np.where(counts > 0, z - z[sampled].mean(), sd) if sd > 1e-6 else np.zeros(len(z))


def _area_sizes(areas: AreaData, panel: Panel, variances: Variances) -> Array:
    return _area_means(areas, panel, log_sizes(areas, variances), has_size(areas))


def _area_noise(areas: AreaData, panel: Panel, variances: Variances) -> Array:
    """As `_area_sizes`, from each area's own level of sampling variance.

    An area whose respondents differ widely also moves more from period to period.
    """
    z = log_variances(areas, at_area_levels(areas, panel, variances))
    return _area_means(areas, panel, z, areas.sampled)


@dataclass(frozen=True)
class PanelDesign:
    """The core's problem, and the way back to the table's rows and coefficients."""

    areas: AreaData
    panel: Panel
    problem: PanelProblem
    to_beta: Array  # from the core's coefficients to those of X and then of `levels`
    rough: Array  # the regression that was taken from y
    levels: Array  # (T, columns): what further terms add to each period
    unobserved_level_root: Array  # (T, columns): a root of the covariance of levels no data show

    @classmethod
    def of(
        cls,
        areas: AreaData,
        panel: Panel,
        variances: Variances,
        autoregression: Autoregression | None = None,
        levels: Array | None = None,
    ) -> Self:
        no_columns = np.empty((len(panel.periods), 0))
        if levels is None:
            levels = no_columns
        sampled = areas.sampled
        X = np.hstack([areas.X, levels[panel.period_index]])
        to_beta = np.linalg.inv(triangular_factor(X[sampled]))
        basis = X @ to_beta
        variance = variances.value[sampled]
        root = 1 / np.sqrt(variance + np.median(variance))
        rough = np.linalg.lstsq(basis[sampled] * root[:, None], areas.y[sampled] * root)[0]
        grid = PanelGrid(
            X=by_cell(panel, basis),
            variance=by_cell(panel, variances.value),
            positions=panel.positions,
            correlation=panel.correlation if panel.correlated else None,
            z=_area_sizes(areas, panel, variances),
            noise=_area_noise(areas, panel, variances),
            spread=period_spreads(areas, panel, variances),
            autoregression=autoregression,
        )
        problem = PanelProblem(grid, by_cell(panel, areas.y - basis @ rough)[:, None])
        return cls(areas, panel, problem, to_beta, rough, levels, no_columns)

    def with_variances(self, variances: Variances) -> Self:
        """The design with other sampling variances."""
        variance = by_cell(self.panel, variances.value)
        z = _area_sizes(self.areas, self.panel, variances)
        noise = _area_noise(self.areas, self.panel, variances)
        grid = replace(self.problem.grid, variance=variance, z=z, noise=noise)
        return replace(self, problem=replace(self.problem, grid=grid))

    def with_small_components_as_islands(self, graph: Graph) -> Self:
        sampled = self.problem.grid.sampled.sum(axis=0) > 0
        weights = without_small_components(graph.weights, graph.component, sampled)
        if weights.nnz == graph.weights.nnz:
            return self
        grid = replace(self.problem.grid, autoregression=Autoregression(weights))
        return replace(self, problem=replace(self.problem, grid=grid))

    def by_row(self, cells: Array) -> Array:
        """Values by period and area, in the table's order."""
        return cells[self.panel.period_index, self.panel.area_index]

    def shared_effects(self) -> SharedEffects:
        """The problem with the effects that all areas share in a period.

        A standard error may be a function of its own estimate, so only sample sizes get a slope.
        """
        grid = self.problem.grid
        observed = grid.sampled.sum(axis=1) > 0
        shocked = not observed.all() or _missing_contrasts(grid, observed).size > 0
        trend = np.zeros(len(grid.z))
        if telling_sizes(self.areas) is not None and grid.z.any():
            sampled = grid.sampled.any(axis=0)
            known = self.panel.grid(has_size(self.areas)).sum(axis=0) > 0
            trend[known] = grid.z[known] / grid.z[sampled].std()
        return SharedEffects(self.problem, trend, shocked)

    def with_levels(self, variances: Variances, parameters: Parameters) -> "PanelDesign | None":
        """The design with a level for each period, if the areas clearly move together.

        A period with few estimates or none gets what an AR(1) through the others' levels predicts.
        """
        grid = self.problem.grid
        p = len(self.areas.coef)
        observed = grid.sampled.sum(axis=1) >= _LEAST_AREAS
        contrasts = _missing_contrasts(grid, observed)
        added = contrasts.shape[1]
        if not added or grid.sampled.sum() < 2 * (p + added):
            return None
        in_cells = np.broadcast_to(contrasts[:, :, None], (*contrasts.shape, len(grid.z)))
        columns = np.concatenate([grid.X, in_cells, self.problem.y], axis=1)
        _, beta, root = Covariance(grid, parameters).likelihood(columns)
        if chdtrc(added, np.sum((beta @ root)[p:] ** 2)) > _TEST_SIZE:
            return None
        levels = (contrasts @ beta[p:])[observed]
        rho = levels[1:] @ levels[:-1] / (levels @ levels)
        # A short series understates its own autocorrelation by about 1 + 3 rho over its length.
        rho = np.clip(rho + (1 + 3 * rho) / len(levels), 0, _HIGHEST_LEVEL_RHO)
        R = rho ** (grid.lags / grid.typical_gap)
        R_observed = R[np.ix_(observed, observed)]
        predictor = np.linalg.solve(R_observed, R[observed]).T
        unexplained = (R - predictor @ R[observed])[np.ix_(~observed, ~observed)]
        values, vectors = np.linalg.eigh(unexplained)
        variance = levels @ np.linalg.solve(R_observed, levels) / added
        unobserved_level_root = np.zeros((len(observed), len(values)))
        unobserved_level_root[~observed] = vectors * np.sqrt(variance * np.maximum(values, 0))
        terms = predictor @ contrasts[observed]
        design = PanelDesign.of(self.areas, self.panel, variances, grid.autoregression, terms)
        return replace(design, unobserved_level_root=unobserved_level_root)

    def draw_unobserved_levels(self, rng: np.random.Generator, count: int) -> Array:
        """Columns of the levels that all areas share in periods with few estimates or none.

        Their variance is estimated from the few other levels, so they have a t distribution.
        """
        df = max(self.levels.shape[1], _LEAST_DF)
        shocks = rng.standard_normal((self.unobserved_level_root.shape[1], count))
        return self.unobserved_level_root @ shocks * np.sqrt(df / rng.chisquare(df, count))


def _missing_contrasts(grid: PanelGrid, observed: Mask) -> Array:
    """Orthonormal differences between the observed periods that the formula cannot express."""
    if observed.sum() < 2:
        return np.empty((len(observed), 0))
    X = grid.X[observed] * grid.sampled[observed, None]
    sums = X.sum(axis=2)
    counts = grid.sampled[observed].sum(axis=1)
    # The Gram matrix of the periods' indicators, after their regression on X.
    gram = np.diag(counts) - sums @ np.linalg.pinv((X @ X.mT).sum(axis=0), 1e-12) @ sums.T
    values, vectors = np.linalg.eigh(gram)
    expressed = np.column_stack([vectors[:, values < 1e-7 * counts.max()], np.ones(len(counts))])
    missing = null_space(expressed.T, 1e-6)
    contrasts = np.zeros((len(observed), missing.shape[1]))
    contrasts[observed] = missing
    return contrasts


def warn_of_period_levels(added: bool, advice: str = "", kind: str = "model") -> None:
    """Warn that the formula lacks a level for each period, and say whether those were `added`."""
    cause = "the areas rise and fall together in a way that the formula does not allow for"
    if added:
        result = "each period was given its own level"
    else:
        result = "the estimates are smoothed too flat"
    warn(f"{cause}, so {result}. {advice}".strip(), kind)
