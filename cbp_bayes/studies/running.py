"""`run`: simulate surveys in batches, and turn the batches' totals into scores."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cbp_bayes.batch.workers import run_tasks
from cbp_bayes.core.arrays import Array
from cbp_bayes.core.cbp.population_mean import METHODS as AVERAGES
from cbp_bayes.engines.by_name import check_options
from cbp_bayes.engines.table import methods as model_methods
from cbp_bayes.errors import (
    InputError,
    Notice,
    check_choice,
    check_count,
    collecting_warnings,
    holding_warnings,
    warn,
)
from cbp_bayes.messages import number_of
from cbp_bayes.randomness import Seed, whole_seed
from cbp_bayes.record import STAMP, Record, annotated
from cbp_bayes.studies.catalogue import STUDIES
from cbp_bayes.studies.scenarios.paper import Batched
from cbp_bayes.studies.scoring import SCORES, THIRDS, Method, score_batch, score_one
from cbp_bayes.studies.study import Study, grid

#: Replications are cut into this many batches, whose spread gives the Monte Carlo errors.
_BATCHES = 50
#: Each engine's options, unless a method sets them.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "bootstrap": {"keep_draws": False},
    "quadrature": {"keep_draws": False},
    "pymc": {"progressbar": False, "cores": 1},
    "point": {},
}


def _method(spec: Any, study: Study) -> Method:
    """The method that a name, a dict of options or a function stands for."""
    if study.target == "mean":
        check_choice("a method for the population mean", spec, AVERAGES)
        return Method("point", {"method": spec, "guard": False})
    if callable(spec):
        return Method(spec, {})
    if not isinstance(spec, Mapping):
        check_choice("method", spec, (*model_methods(), "pymc", "quadrature", "oracle"))
        if spec == "oracle":
            return Method("oracle", {})
        if spec in ("pymc", "quadrature"):
            spec = {"engine": spec}
        else:
            spec = {"method": spec, "guard": False} if study.paper else {"method": spec}
    options = dict(spec)
    resampled = study.intervals or options.keys() & {"interval", "draws", "ci_prob"}
    engine = options.pop("engine", "bootstrap" if resampled else "point")
    check_options(engine, options)
    return Method(engine, _DEFAULTS[engine] | options)


def _score(
    study: Study, methods: list[Method], seed: int, item: tuple
) -> tuple[Array, list[Notice]]:
    """One batch. Its random numbers depend on neither the setting nor the methods."""
    setting, batch, count = item
    rng = np.random.default_rng([seed, batch])
    totals = np.zeros((len(methods), len(SCORES), 2))
    seeds = np.random.default_rng([seed, batch, 1]).integers(2**31, size=count).tolist()
    at_once = []
    if isinstance(study.scenario, Batched) and not study.intervals:
        simulated = study.scenario.make(rng, count, **setting)
        at_once = [i for i, method in enumerate(methods) if method.batched]
        if at_once:
            totals[at_once] = score_batch(simulated, [methods[i] for i in at_once], study.target)
        surveys = (simulated.data_set(row) for row in range(count))
    else:
        surveys = (study.scenario(stream, **setting) for stream in rng.spawn(count))
    singly = [i for i in range(len(methods)) if i not in at_once]
    if not singly:
        return totals, []
    with holding_warnings() as held:
        for survey, survey_seed in zip(surveys, seeds, strict=True):
            totals[singly] += score_one(survey, [methods[i] for i in singly], survey_seed)
    return totals, held


def _ratio(numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """A ratio of totals over batches, the second axis, and its Monte Carlo standard error."""
    batches = numerator.shape[1]
    size = denominator.sum(axis=1)
    size = np.where(size > 0, size, np.nan)
    ratio = numerator.sum(axis=1) / size
    residual = numerator - ratio[:, None] * denominator
    return ratio, np.sqrt((residual**2).sum(axis=1) * batches / (batches - 1)) / size


def _fractions(totals: Array, study: Study, labels: list[str]) -> dict[str, tuple[Array, Array]]:
    """Each score's numerator and denominator, as (settings, batches, methods)."""
    fractions = {name: (totals[..., i, 0], totals[..., i, 1]) for i, name in enumerate(SCORES)}
    loss = fractions["mspe"][0]
    best = np.take_along_axis(loss, loss.sum(axis=1, keepdims=True).argmin(2, keepdims=True), 2)
    fractions["relative_mspe"] = loss, np.broadcast_to(best, loss.shape)
    if study.target == "areas":
        fractions["excess_mse"] = loss - best, fractions["mse"][1]
    if study.baseline:
        for name in ("width", "mse", "mse_change"):
            total = fractions[name][0]
            baseline = total[..., [labels.index(study.baseline[0])]]
            scored = total.any(axis=1, keepdims=True)
            fractions[f"relative_{name}"] = total, baseline * scored
    thirds = totals[..., [SCORES.index(name) for name in THIRDS], :]
    summed = thirds.sum(axis=1, keepdims=True)
    lowest = (summed[..., 0] / np.maximum(summed[..., 1], 1)).argmin(axis=-1)
    worst = np.take_along_axis(thirds, lowest[..., None, None], axis=-2)
    fractions["coverage_worst"] = worst[..., 0, 0], worst[..., 0, 1]
    return fractions


def _dataset(totals: Array, study: Study, labels: list[str]) -> xr.Dataset:
    """The scores, from totals as (settings, batches, methods, scores, 2)."""
    variables: dict[str, Any] = {}
    for name, (numerator, denominator) in _fractions(totals, study, labels).items():
        if denominator.any() or name in ("coverage", "width"):
            value, error = _ratio(numerator, denominator)
            variables[name] = ("setting", "method"), value
            variables[f"{name}_se"] = ("setting", "method"), error
    names = [", ".join(f"{k}={v}" for k, v in s.items()) or "default" for s in study.settings]
    coords: dict[str, Any] = {"setting": names, "method": labels}
    for key in dict.fromkeys(key for setting in study.settings for key in setting):
        if key in variables or key in coords:
            continue
        values = [setting.get(key, np.nan) for setting in study.settings]
        if all(isinstance(value, int | float | np.number) for value in values):
            coords[key] = "setting", np.array(values, dtype=float)
        else:
            coords[key] = "setting", [str(setting.get(key, "")) for setting in study.settings]
    return xr.Dataset(variables, coords)


def run(
    scenario: Any,
    methods: Any = None,
    *,
    settings: Any = None,
    replications: int | None = None,
    intervals: bool | None = None,
    workers: int = 1,
    scheduler: Any = None,
    rng: Seed = None,
) -> xr.Dataset:
    """Run a simulation study. Every method sees the same data sets.

    Args:
        scenario: A name in `NAMES`, or a function `(rng, **setting)` that returns an `AreaData`
            and the areas' true values.
        methods: A list of names: any `method` of `fit`, `quadrature`, `pymc` or `oracle`. Or a
            dict from labels to names, to dicts of `engine` and its options, or to functions
            `(areas, rng)` that return a result or an array of estimates. Among the options,
            `variances="raw"` takes each estimated variance as known.
        settings: A list of dicts of arguments for the scenario, or a dict of lists to be crossed.
        replications: Data sets for each setting. The default is the built-in study's, or 200.
        intervals: Whether named methods get bootstrap intervals. The default is the built-in
            study's, or `True`.
        workers: Number of local processes.
        scheduler: A Dask scheduler's address, or a Client.
        rng: A seed or a NumPy Generator.

    Returns:
        A Dataset by `setting` and `method`. `mspe` is the squared error summed over sampled
        areas, and `mse` its mean; `relative_mspe` and `excess_mse` set them against the setting's
        best method. Intervals give `coverage`, `width`, `width_ratio` (to direct intervals) and
        coverage by thirds of precision, in the worst third, in the tenth with the most extreme
        true values and in unsampled areas. Where areas have a `size`, `total` is the estimates'
        weighted total over the true one. Each `x` has its Monte Carlo standard error in `x_se`.
        Pick a method with `.sel({"method": name})`. The league adds `relative_width` and
        `relative_mse`, which are ratios to its baseline method.
    """
    if callable(scenario):
        title = getattr(scenario, "__name__", "study")
        study = Study(title, scenario, [{}], ("cbp", "eblup-reml", "direct"), 200, True)
    else:
        check_choice("the study's name", scenario, STUDIES)
        study = STUDIES[scenario]
    if settings is not None:
        settings = grid(**settings) if isinstance(settings, Mapping) else list(settings)
    given = {
        "methods": methods,
        "settings": settings,
        "replications": replications,
        "intervals": intervals,
    }
    study = replace(study, **{name: value for name, value in given.items() if value is not None})
    check_count("replications", study.replications, 2)
    if study.target == "mean" and study.intervals:
        raise InputError("the study of the population mean has no intervals. Leave intervals out.")
    specs = [study.methods] if isinstance(study.methods, str) else study.methods
    if not isinstance(specs, Mapping):
        specs = {getattr(spec, "__name__", str(spec)): spec for spec in specs}
    if not specs or not study.settings:
        raise InputError("a study needs at least one method and one setting.")
    if study.baseline:
        specs = dict([study.baseline]) | dict(specs)
    chosen = [_method(spec, study) for spec in specs.values()]
    seed = whole_seed(rng)

    batches = min(_BATCHES, study.replications)
    counts = [len(part) for part in np.array_split(np.arange(study.replications), batches)]
    items = [(setting, *batch) for setting in study.settings for batch in enumerate(counts)]
    task = partial(_score, replace(study, methods=(), settings=[]), chosen, seed)
    totals, held = zip(*run_tasks(task, items, "Simulating", workers, scheduler), strict=True)
    warnings = [notice for part in held for notice in part]
    with collecting_warnings() as notices:
        if warnings:
            first = warnings[0]
            kind = f"{first.kind}: " if first.kind else ""
            count = number_of(len(warnings), "warning")
            warn(f"the fits gave {count}. The first: {kind}" + first.body)
    shaped = np.reshape(totals, (len(study.settings), batches, *totals[0].shape))
    record = Record(
        title=study.title,
        replications=int(study.replications),
        seed=str(seed),
        axes=" ".join(study.axes),
        warnings=tuple(notices),
    )
    return annotated(_dataset(shaped, study, [str(label) for label in specs]), record, STAMP)
