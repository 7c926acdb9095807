"""Apply methods to one batch of simulated surveys, and total their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.cbp.oracle import fit_oracle
from cbp_bayes.core.cbp.population_mean import estimate_average
from cbp_bayes.core.optimise import Effort
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.engines.by_name import run_engine
from cbp_bayes.engines.fit import oracle
from cbp_bayes.errors import InputError
from cbp_bayes.models.frequentist import direct_interval
from cbp_bayes.models.variances import own_variances, resolve
from cbp_bayes.results.container import estimates_of
from cbp_bayes.results.derived.change import change
from cbp_bayes.studies.scenarios.paper import Batch

#: Each score is a ratio, and a batch gives the totals of its numerator and denominator.
SCORES = (
    "mspe", "mse", "coverage", "width", "width_ratio", "coverage_precise", "coverage_middle",
    "coverage_noisy", "coverage_unsampled", "mse_unsampled", "mse_change", "coverage_change",
    "width_change",
)  # fmt: skip
_EFFORT = Effort(step=0.2, cells=32, tolerance=0.013)


@dataclass(frozen=True)
class Method:
    """A user's function of the data and a generator, or an engine with its options."""

    engine: str | Callable[..., Any]
    options: dict[str, Any]

    @property
    def batched(self) -> bool:
        """Whether a whole batch can be fitted at once. That is done without the guard."""
        guarded = self.options.get("guard", True) and "cbp" in self.options.get("method", "")
        plain = set(self.options) <= {"method", "guard"}
        return self.engine in ("point", "oracle") and plain and not guarded


def _totals(**scores: tuple[Any, Any]) -> Array:
    return np.array([scores.get(name, (0, 0)) for name in SCORES], dtype=float)


def score_batch(batch: Batch, methods: list[Method], target: str) -> Array:
    """Totals as (methods, scores, 2) for point methods, which fit the whole batch at once."""
    count, K = batch.y.shape
    names = [str(method.options.get("method", method.engine)) for method in methods]
    totals = []
    if target == "mean":
        share = np.full(K, 1 / K)
        for name in names:
            found = estimate_average(
                batch.y, batch.variance, share, 1 / batch.variance, name, _EFFORT
            )
            totals.append(_totals(mspe=(np.sum((found.mean - batch.truth @ share) ** 2), count)))
        return np.array(totals)
    problem, truth = Problem.of(make_design(batch.X[:K], batch.variance), batch.y.T), batch.truth
    for name in names:
        theta, outside = batch.y, np.empty(0)
        if name != "direct":
            by_truth = name == "oracle"
            fits = (
                fit_oracle(problem, truth[:, :K].T, _EFFORT)
                if by_truth
                else problem.fit(name, _EFFORT)
            )
            synthetic = (batch.X @ fits.beta).T
            B = batch.variance / (batch.variance + fits.tau2[:, None])
            theta, outside = theta - B * (theta - synthetic[:, :K]), (synthetic - truth)[:, K:] ** 2
        loss = np.sum((theta - truth[:, :K]) ** 2)
        unsampled = outside.sum(), outside.size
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
        areas, options = with_raw_variances(areas), options | {"variances": "known"}
    if areas.panel is not None and "keep_draws" in options:
        options = options | {"keep_draws": True}  # changes come from joint draws
    return run_engine(areas, method.engine, options, seed)


def _direct_widths(areas: AreaData, level: float) -> Array:
    lower, upper = direct_interval(areas, own_variances(areas, resolve(areas, "auto")), level)
    return upper - lower


def _thirds(areas: AreaData, noisy: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Rows from the most to the least precise: by n, as estimated variances sort by luck."""
    noise = areas.variance if areas.effective_n is None else 1 / np.maximum(areas.effective_n, 1e-9)
    rows = rng.permutation(np.flatnonzero(noisy))
    return np.array_split(rows[np.argsort(noise[rows], kind="stable")], 3)


def score_one(made: Any, methods: list[Method], seed: int) -> Array:
    """As `score_batch`, for one survey and any methods. Exact areas count for no interval."""
    if not (isinstance(made, tuple) and len(made) == 2 and isinstance(made[0], AreaData)):
        raise InputError("a scenario must return a pair: an AreaData and the areas' true values.")
    areas, panel = made[0], made[0].panel
    given = made[1] if panel is None else np.asarray(made[1])  # a panel's truth is by row
    truth = numbers_by_area(given, areas.area, "the scenario's truth")
    noisy, outside = areas.sampled & ~areas.exact, ~areas.sampled
    thirds = _thirds(areas, noisy, np.random.default_rng(seed))
    totals = []
    for method in methods:
        result = _apply(method, areas, truth, seed)
        found = {"theta": numbers_by_area(result, areas.area, "theta")} if _is_plain(result) else {}
        if not found:
            estimates = estimates_of(result, stacked=panel is not None)
            names = [name for name in ("theta", "lower", "upper") if name in estimates]
            if panel is None:
                estimates = estimates[names].sel(area=areas.area)
            at = slice(None) if panel is None else (panel.period_index, panel.area_index)
            found = {name: estimates[name].to_numpy()[at] for name in names}
        loss, predicted = (found["theta"] - truth) ** 2, outside & ~np.isnan(found["theta"])
        scores: dict[str, Any] = {
            "mspe": (loss[areas.sampled].sum(), 1),
            "mse": (loss[areas.sampled].sum(), areas.sampled.sum()),
            "mse_unsampled": (loss[predicted].sum(), predicted.sum()),
        }
        if "lower" in found:
            inside = (found["lower"] <= truth) & (truth <= found["upper"])
            width = (found["upper"] - found["lower"])[noisy].sum()
            direct = _direct_widths(areas, estimates.attrs.get("ci_prob", 0.95))[noisy].sum()
            scores |= {"width": (width, noisy.sum()), "width_ratio": (width, direct)}
            subsets = zip(("_precise", "_middle", "_noisy"), thirds, strict=True)
            for name, rows in (("", noisy), *subsets, ("_unsampled", predicted)):
                scores[f"coverage{name}"] = inside[rows].sum(), len(inside[rows])
        if panel is not None:
            scores |= change_scores(areas, truth, found["theta"], result)
        totals.append(_totals(**scores))
    return np.array(totals)


def _is_plain(result: Any) -> bool:
    """An array or Series of estimates, and not a result."""
    return isinstance(result, list) or getattr(result, "ndim", 0) == 1


def change_scores(areas: AreaData, truth: Array, theta: Array, result: Any) -> dict[str, Any]:
    """Totals over the pairs of sampled cells. Intervals are scored if the result has draws."""
    panel = areas.panel
    assert panel is not None
    seen, true = panel.grid(areas.sampled), np.diff(panel.grid(truth), axis=0)
    pairs = seen[1:] & seen[:-1]
    loss, count = (np.diff(panel.grid(theta), axis=0) - true)[pairs] ** 2, pairs.sum()
    scores = {"mse_change": (loss.sum(), count)}
    if "theta" in getattr(result, "posterior", ()):
        steps = [change(result, *panel.periods[at : at + 2]) for at in range(len(true))]
        lower, upper = (np.array([step[end] for step in steps]) for end in ("lower", "upper"))
        scores["coverage_change"] = ((lower <= true) & (true <= upper))[pairs].sum(), count
        scores["width_change"] = (upper - lower)[pairs].sum(), count
    return scores
