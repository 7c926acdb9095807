"""`run`."""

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
from cbp_bayes.randomness import Seed, whole_seed
from cbp_bayes.record import STAMP, Record, annotated
from cbp_bayes.studies.catalogue.area_level import STUDIES
from cbp_bayes.studies.scenarios.paper import Batched
from cbp_bayes.studies.scoring import SCORES, Method, score_batch, score_one
from cbp_bayes.studies.study import Study, grid

_BATCHES = 50


def _method(spec: Any, study: Study) -> Method:
    if study.target == "mean":
        check_choice("a method for the population mean", spec, AVERAGES)
        return Method("point", {"method": spec, "guard": False})
    if callable(spec):
        return Method(spec, {})
    if not isinstance(spec, Mapping):
        check_choice("method", spec, (*model_methods(), "pymc", "quadrature", "oracle"))
        if spec == "oracle":
            return Method("oracle", {})
        spec = {"engine": spec} if spec in ("pymc", "quadrature") else {"method": spec}
        spec |= {"guard": False} if study.paper and "method" in spec else {}
    options = dict(spec)
    resampled = study.intervals or options.keys() & {"interval", "draws", "ci_prob"}
    engine = options.pop("engine", "bootstrap" if resampled else "point")
    check_options(engine, options)
    defaults: dict[str, Any] = {
        "bootstrap": {"keep_draws": False},
        "quadrature": {"keep_draws": False},
        "pymc": {"progressbar": False, "cores": 1},
        "point": {"method": "cbp"},
    }
    return Method(engine, defaults[engine] | options)


def _score(
    study: Study, methods: list[Method], seed: int, item: tuple
) -> tuple[Array, list[Notice]]:
    """One batch. Its random numbers depend on neither the setting nor the methods."""
    setting, batch, count = item
    rng = np.random.default_rng([seed, batch])
    totals = np.zeros((len(methods), len(SCORES), 2))
    seeds = np.random.default_rng([seed, batch, 1]).integers(2**31, size=count).tolist()
    slow = list(range(len(methods)))
    if isinstance(study.scenario, Batched) and not study.intervals:
        made = study.scenario.make(rng, count, **setting)
        fast, slow = ([i for i in slow if methods[i].batched == kind] for kind in (True, False))
        if fast:
            totals[fast] = score_batch(made, [methods[i] for i in fast], study.target)
        surveys = (made.data_set(row) for row in range(count))
    else:
        surveys = (study.scenario(stream, **setting) for stream in rng.spawn(count))
    with holding_warnings() as held:
        for survey, own_seed in zip(surveys, seeds, strict=True) if slow else ():
            totals[slow] += score_one(survey, [methods[i] for i in slow], own_seed)
    return totals, held


def _ratio(top: Array, bottom: Array) -> tuple[Array, Array]:
    """A ratio of totals over batches, the second axis, and its Monte Carlo standard error."""
    count, size = top.shape[1], bottom.sum(axis=1)
    size = np.where(size > 0, size, np.nan)
    ratio = top.sum(axis=1) / size
    spread = ((top - ratio[:, None] * bottom) ** 2).sum(axis=1) * count / (count - 1)
    return ratio, np.sqrt(spread) / size


def _dataset(totals: Array, study: Study, labels: list[str]) -> xr.Dataset:
    """From totals as (settings, batches, methods, scores, 2)."""
    loss, count = totals[..., 0, 0], totals[..., 0, 1]
    best = np.take_along_axis(loss, loss.sum(axis=1, keepdims=True).argmin(2, keepdims=True), 2)
    ratios = {name: (totals[..., at, 0], totals[..., at, 1]) for at, name in enumerate(SCORES)}
    ratios["relative_mspe"] = loss, np.broadcast_to(best, loss.shape)
    if study.target == "areas":
        ratios["excess_mse"] = loss - best, totals[..., 1, 1]
    if study.baseline:
        for name in ("width", "mse", "mse_change"):
            top = ratios[name][0]
            base = top[..., [labels.index(study.baseline[0])]]
            ratios[f"relative_{name}"] = top, base * top.any(axis=1, keepdims=True)
    thirds = [SCORES.index(f"coverage_{name}") for name in ("precise", "middle", "noisy")]
    summed = totals[..., thirds, :].sum(axis=1, keepdims=True)
    worst = (summed[..., 0] / np.maximum(summed[..., 1], 1)).argmin(axis=-1)
    lowest = np.take_along_axis(totals[..., thirds, :], worst[..., None, None], axis=-2)[..., 0, :]
    ratios["coverage_worst"] = lowest[..., 0], lowest[..., 1]
    variables: dict[str, Any] = {}
    for name, (top, bottom) in ratios.items():
        if bottom.any() or (name in ("coverage", "width") and count.any()):
            value, error = _ratio(top, bottom)
            variables[name] = ("setting", "method"), value
            variables[f"{name}_se"] = ("setting", "method"), error
    names = [", ".join(f"{k}={v}" for k, v in s.items()) or "default" for s in study.settings]
    coords: dict[str, Any] = {"setting": names, "method": labels}
    for key in dict.fromkeys(key for setting in study.settings for key in setting):
        values = [setting.get(key, np.nan) for setting in study.settings]
        numeric = all(isinstance(value, int | float | np.number) for value in values)
        if key not in variables and key not in coords:
            texts = [str(setting.get(key, "")) for setting in study.settings]
            coords[key] = "setting", np.array(values, dtype=float) if numeric else texts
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
        coverage by thirds of precision, in the worst third and in unsampled areas. Each `x` has
        its Monte Carlo
        standard error in `x_se`. Pick a method with `.sel({"method": name})`. The league adds
        `relative_width` and `relative_mse`, which are ratios to its baseline method.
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
    chosen, seed = [_method(spec, study) for spec in specs.values()], whole_seed(rng)

    batches = min(_BATCHES, study.replications)
    counts = [len(part) for part in np.array_split(np.arange(study.replications), batches)]
    items = [(setting, *batch) for setting in study.settings for batch in enumerate(counts)]
    task = partial(_score, replace(study, methods=(), settings=[]), chosen, seed)
    totals, held = zip(*run_tasks(task, items, "Simulating", workers, scheduler), strict=True)
    heard = [notice for part in held for notice in part]
    with collecting_warnings() as notices:
        if heard:
            opening = f"the fits gave {len(heard):,} warnings. The first: "
            warn(opening + (f"{heard[0].kind}: " if heard[0].kind else "") + heard[0].body)
    shaped = np.reshape(totals, (len(study.settings), batches, *totals[0].shape))
    record = Record(
        title=study.title,
        replications=int(study.replications),
        seed=str(seed),
        axes=" ".join(study.axes),
        warnings=tuple(notices),
    )
    return annotated(_dataset(shaped, study, [str(label) for label in specs]), record, STAMP)
