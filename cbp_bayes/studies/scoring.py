"""Apply methods to one batch of simulated surveys, and total their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.cbp.oracle import fit_oracle
from cbp_bayes.core.cbp.population_mean import estimate_average
from cbp_bayes.core.optimise import Effort
from cbp_bayes.core.risk import shrinkage
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.engines.by_name import run_engine
from cbp_bayes.engines.fit import oracle
from cbp_bayes.errors import InputError
from cbp_bayes.models.frequentist import direct_interval
from cbp_bayes.models.variances import own_variances, resolve
from cbp_bayes.models.variances.base import with_stand_ins
from cbp_bayes.record import record_of
from cbp_bayes.results.container import estimates_of
from cbp_bayes.results.derived.change import change
from cbp_bayes.results.quantiles import summarise
from cbp_bayes.studies.scenarios.paper import Surveys

#: Coverage in each third of the areas, by their precision.
THIRDS = ("coverage_precise", "coverage_middle", "coverage_noisy")
#: Each score is a ratio, and a batch gives the totals of its numerator and denominator.
SCORES = (
    "mspe", "mse", "coverage", "width", "width_ratio", *THIRDS, "coverage_unsampled",
    "mse_unsampled", "mse_change", "coverage_change", "width_change", "coverage_national",
    "width_national", "coverage_national_forecast", "coverage_extreme", "total",
)  # fmt: skip
#: The search's effort for a whole batch, where speed counts for more than a fit's last digits.
_EFFORT = Effort(step=0.2, cells=32, tolerance=0.013)


@dataclass(frozen=True)
class Method:
    """A user's function of the data and a generator, or an engine with its options."""

    engine: str | Callable[..., Any]
    options: dict[str, Any]

    @property
    def batched(self) -> bool:
        """Whether a whole batch can be fitted at once. That is done without the guard."""
        if self.engine != "point":
            return self.engine == "oracle"
        method = self.options.get("method")
        guarded = self.options.get("guard", True) and "cbp" in str(method)
        plain = set(self.options) <= {"method", "guard"}
        return method not in (None, "auto", "cbp-sized") and plain and not guarded


def _totals(**scores: tuple[Any, Any]) -> Array:
    return np.array([scores.get(name, (0, 0)) for name in SCORES], dtype=float)


def _score_average(batch: Surveys, method: str) -> Array:
    count, K = batch.y.shape
    share = np.full(K, 1 / K)
    average = estimate_average(batch.y, batch.variance, share, 1 / batch.variance, method, _EFFORT)
    return _totals(mspe=(np.sum((average.mean - batch.truth @ share) ** 2), count))


def score_batch(batch: Surveys, methods: list[Method], target: str) -> Array:
    """Totals as (methods, scores, 2) for point methods, which fit the whole batch at once."""
    names = [str(method.options.get("method", method.engine)) for method in methods]
    if target == "mean":
        return np.array([_score_average(batch, name) for name in names])
    count, K = batch.y.shape
    problem = Problem.of(make_design(batch.X[:K], batch.variance), batch.y.T)
    totals = []
    for name in names:
        theta = batch.y
        unsampled_loss = np.empty(0)
        if name != "direct":
            if name == "oracle":
                fits = fit_oracle(problem, batch.truth[:, :K].T, _EFFORT)
            else:
                fits = problem.fit(name, _EFFORT)
            synthetic = (batch.X @ fits.beta).T
            B = shrinkage(batch.variance, fits.tau2[:, None])
            theta = batch.y - B * (batch.y - synthetic[:, :K])
            unsampled_loss = (synthetic - batch.truth)[:, K:] ** 2
        loss = np.sum((theta - batch.truth[:, :K]) ** 2)
        unsampled = unsampled_loss.sum(), unsampled_loss.size
        totals.append(_totals(mspe=(loss, count), mse=(loss, count * K), mse_unsampled=unsampled))
    return np.array(totals)


def with_raw_variances(areas: AreaData) -> AreaData:
    """What other tools fit: each area's own variance, or a modelled one where it has none."""
    return replace(areas, variance=own_variances(areas, resolve(areas, "auto")).value)


def _apply(method: Method, areas: AreaData, truth: Array, seed: int) -> Any:
    if callable(method.engine):
        return method.engine(areas, np.random.default_rng(seed))
    if method.engine == "oracle":
        return oracle(areas, truth)
    options = method.options
    if isinstance(options.get("variances"), str) and options["variances"] == "raw":
        areas = with_raw_variances(areas)
        options = options | {"variances": "known"}
    if areas.panel is not None and "keep_draws" in options:
        options = options | {"keep_draws": True}  # Changes come from joint draws.
    return run_engine(areas, method.engine, options, seed)


def _thirds(areas: AreaData, noisy: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Rows from the most to the least precise: by n, as estimated variances sort by luck."""
    n = with_stand_ins(areas).effective_n
    noise = areas.variance if n is None else 1 / np.maximum(n, 1e-9)  # finite even if n is 0
    rows = rng.permutation(np.flatnonzero(noisy))
    return np.array_split(rows[np.argsort(noise[rows], kind="stable")], 3)


def _most_extreme(truth: Array, noisy: np.ndarray) -> np.ndarray:
    """The rows of the twentieth with the lowest true values, and of that with the highest."""
    rows = np.flatnonzero(noisy)
    rows = rows[np.argsort(truth[rows], kind="stable")]
    count = -(-len(rows) // 20)
    return np.append(rows[:count], rows[len(rows) - count :])


def _by_row(result: Any, areas: AreaData) -> tuple[dict[str, Array], float | None]:
    """A method's `theta` and any `lower` and `upper` by row, and the level of any intervals."""
    if isinstance(result, list) or getattr(result, "ndim", 0) == 1:
        return {"theta": numbers_by_area(result, areas.area, "theta")}, None
    panel = areas.panel
    estimates = estimates_of(result, stacked=panel is not None)
    names = [name for name in ("theta", "lower", "upper") if name in estimates]
    level = record_of(estimates).level if "lower" in names else None
    if panel is None:
        estimates = estimates[names].sel(area=areas.area)
    rows = slice(None) if panel is None else (panel.period_index, panel.area_index)
    return {name: estimates[name].to_numpy()[rows] for name in names}, level


def score_one(survey: Any, methods: list[Method], seed: int) -> Array:
    """As `score_batch`, for one survey and any methods. Exact areas count for no interval."""
    if not (isinstance(survey, tuple) and len(survey) == 2 and isinstance(survey[0], AreaData)):
        raise InputError("a scenario must return a pair: an AreaData and the areas' true values.")
    areas, truth = survey
    if areas.panel is not None:
        truth = np.asarray(truth)  # A panel's truth is by row.
    truth = numbers_by_area(truth, areas.area, "the scenario's truth")
    noisy = areas.sampled & ~areas.exact
    thirds = dict(zip(THIRDS, _thirds(areas, noisy, np.random.default_rng(seed)), strict=True))
    totals = []
    for method in methods:
        result = _apply(method, areas, truth, seed)
        estimates, level = _by_row(result, areas)
        loss = (estimates["theta"] - truth) ** 2
        predicted = ~areas.sampled & ~np.isnan(estimates["theta"])
        scores: dict[str, Any] = {
            "mspe": (loss[areas.sampled].sum(), 1),
            "mse": (loss[areas.sampled].sum(), areas.sampled.sum()),
            "mse_unsampled": (loss[predicted].sum(), predicted.sum()),
        }
        if areas.size is not None:
            scores["total"] = np.nansum(areas.size * [estimates["theta"], truth], axis=1)
        if level is not None:
            width = (estimates["upper"] - estimates["lower"])[noisy].sum()
            variances = own_variances(areas, resolve(areas, "auto"))
            lower, upper = direct_interval(areas, variances, level)
            scores["width"] = width, noisy.sum()
            scores["width_ratio"] = width, (upper - lower)[noisy].sum()
            covered = (estimates["lower"] <= truth) & (truth <= estimates["upper"])
            subsets = {"coverage": noisy, "coverage_unsampled": predicted, **thirds}
            subsets["coverage_extreme"] = _most_extreme(truth, noisy)
            for name, rows in subsets.items():
                scores[name] = covered[rows].sum(), len(covered[rows])
        if areas.panel is not None:
            scores |= _change_scores(areas, truth, estimates["theta"], result)
            if level is not None and "theta" in getattr(result, "posterior", ()):
                scores |= _national_scores(areas, truth, result, level)
        totals.append(_totals(**scores))
    return np.array(totals)


def _change_scores(areas: AreaData, truth: Array, theta: Array, result: Any) -> dict[str, Any]:
    """Totals over the pairs of sampled cells. Intervals are scored if the result has draws."""
    panel = areas.panel
    assert panel is not None
    sampled = panel.grid(areas.sampled)
    pairs = sampled[1:] & sampled[:-1]
    count = pairs.sum()
    true = np.diff(panel.grid(truth), axis=0)
    loss = (np.diff(panel.grid(theta), axis=0) - true)[pairs] ** 2
    scores = {"mse_change": (loss.sum(), count)}
    if "theta" in getattr(result, "posterior", ()):
        steps = [change(result, start, end) for start, end in pairwise(panel.periods)]
        lower = np.array([step["lower"] for step in steps])
        upper = np.array([step["upper"] for step in steps])
        scores["coverage_change"] = ((lower <= true) & (true <= upper))[pairs].sum(), count
        scores["width_change"] = (upper - lower)[pairs].sum(), count
    return scores


def _national_scores(areas: AreaData, truth: Array, result: Any, level: float) -> dict[str, Any]:
    """Totals over the periods, for the plain mean of the areas that have a row in each."""
    panel = areas.panel
    assert panel is not None
    theta = result.posterior["theta"].mean("area").transpose("time", ...).to_numpy()
    true = np.bincount(panel.period_index, truth) / np.bincount(panel.period_index)
    limits = summarise(theta.reshape(len(true), -1), true, level)
    covered = (limits["lower"] <= true) & (true <= limits["upper"])
    sampled = panel.grid(areas.sampled).any(axis=1)
    return {
        "coverage_national": (covered[sampled].sum(), sampled.sum()),
        "width_national": ((limits["upper"] - limits["lower"])[sampled].sum(), sampled.sum()),
        "coverage_national_forecast": (covered[~sampled].sum(), (~sampled).sum()),
    }
