"""`estimate_by`: one fit for each indicator or year of a long table."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.batch.grouping import Grouping, plans_by_group
from cbp_bayes.batch.plan import Plan
from cbp_bayes.batch.workers import run_tasks
from cbp_bayes.core.arrays import Index
from cbp_bayes.data.surveys.svy_adapter import is_sample
from cbp_bayes.data.tables.area_codes import as_frame
from cbp_bayes.errors import (
    InputError,
    Notice,
    collecting_warnings,
    holding_warnings,
    pass_on,
    warn,
)
from cbp_bayes.limits import check_room
from cbp_bayes.messages import Message, listing, phrase
from cbp_bayes.options.declaration import Call, Source
from cbp_bayes.options.panels import without
from cbp_bayes.randomness import Seed, whole_seed
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups, Result, pack
from cbp_bayes.results.draws import KEEP_FEWER
from cbp_bayes.results.parts.combine import combine, names_for

#: What may go wrong with one fit and leave the others sound.
_FAILURES = (InputError, ArithmeticError, MemoryError, RuntimeError, np.linalg.LinAlgError)
#: The draws are held twice, by group and then stacked, at 8 bytes each.
_BYTES_PER_DRAW = 16
#: The default of `bootstrap` and `integrate`, by which the memory needed is foreseen.
_USUAL_DRAWS = 2000


@dataclass(frozen=True)
class Attempt:
    """A fit's result and warnings, or why it failed."""

    groups: Groups = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    error: Message = field(default_factory=Message)

    @classmethod
    def of(cls, fit: Callable[[], Groups]) -> "Attempt":
        """Run the fit, and hold back its warnings or its error."""
        with holding_warnings() as notices:
            try:
                return cls(fit(), notices)
            except _FAILURES as error:
                return cls.failed(error)

    @classmethod
    def failed(cls, error: Exception | str) -> "Attempt":
        """An attempt that ended in this error, whose message is put on one line."""
        if not isinstance(error, InputError):
            return cls(error=Message.of(" ".join(str(error).split()) or type(error).__name__))
        parts = error.message.parts
        if "\n" in str(error):
            parts = tuple(re.sub(r"\s+", " ", p) if isinstance(p, str) else p for p in parts)
        return cls(error=Message(parts))


def _group_seed(seed: int, texts: Sequence[str]) -> int:
    """A seed of 31 bits that depends only on the run's seed and the group's name."""
    name = "\x1f".join(texts)
    return int.from_bytes(hashlib.sha256(f"{seed}:{name}".encode()).digest()[:4]) >> 1


def _fit_group(task: tuple[Plan, pd.DataFrame, int]) -> Attempt:
    plan, frame, seed = task
    kept = ("estimates", "posterior") if plan.keep_draws else ("estimates",)
    attempt = Attempt.of(lambda: plan.run(frame, seed))
    groups = {name: group for name, group in attempt.groups.items() if name in kept}
    return replace(attempt, groups=groups)


def _source_rows(
    plan: Plan, grouping: Grouping, attempts: list[Attempt]
) -> tuple[list[Index], int]:
    """Each group's rows in the table that lists the areas, and the number of its rows."""
    if "population" not in plan.data:
        return grouping.rows, sum(map(len, grouping.rows))
    population = as_frame(plan.data["population"]).reset_index(drop=True)
    shares = [share.index.to_numpy() for share in grouping.shares(population, "the population")]
    sizes = [fit.groups["estimates"]["theta"].size if fit.groups else 0 for fit in attempts]
    one_row_each = all(size in (0, len(share)) for size, share in zip(sizes, shares, strict=True))
    if one_row_each and pd.Index(np.concatenate(shares)).is_unique:
        return shares, len(population)
    # Groups or periods share the population's rows, so it counts as repeated for each.
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), sum(sizes)


def _number_rows(attempts: list[Attempt], sources: list[Index], count: int) -> None:
    """Give each estimate its `row`. Areas that only the covariates list come after all rows."""
    for attempt, rows in zip(attempts, sources, strict=True):
        if attempt.groups:
            estimates = attempt.groups["estimates"]
            in_group = np.asarray(estimates.get("row", np.arange(estimates.sizes["area"])))
            in_table = np.append(rows, count)[np.minimum(in_group, len(rows))]
            estimates["row"] = estimates["theta"].dims, np.where(in_group < 0, -1, in_table)


def _without_group_columns(dataset: xr.Dataset, grouping: Grouping) -> xr.Dataset:
    """The Dataset less any part of the areas' code that also names the groups."""
    repeated = [name for name in dataset.coords if grouping.has_column(name)]
    return dataset.drop_vars([name for name in repeated if name not in dataset[name].dims])


def _stacked(attempts: list[Attempt], grouping: Grouping) -> Groups:
    """The fitted groups along their dimension. Their warnings are raised under their names."""
    fits = [
        {name: _without_group_columns(group, grouping) for name, group in attempt.groups.items()}
        for attempt in attempts
    ]
    taken = {str(name) for fit in fits for group in fit.values() for name in group.variables}
    dim, columns = names_for(grouping.columns, taken)
    if len(columns) == 1:
        groups = combine(fits, dim, grouping.labels[0])
    else:
        labels = np.array([", ".join(texts) for texts in grouping.texts], dtype=object)
        groups = combine(fits, dim, labels)
        coords = {name: (dim, cells) for name, cells in zip(columns, grouping.labels, strict=True)}
        groups = {name: group.assign_coords(coords) for name, group in groups.items()}
        groups["estimates"] = annotated(groups["estimates"], Record(by_columns=columns))
    errors = [str(attempt.error) for attempt in attempts]
    groups["estimates"]["error"] = dim, np.array(errors, dtype=object)
    for name, attempt in zip(replace(grouping, columns=columns).names, attempts, strict=True):
        if attempt.error:
            warn(f"{name} was not fitted: " + attempt.error, "failed")
        pass_on(*(notice.about(name) for notice in attempt.warnings))
    return groups


def fit_groups(
    plan: Plan, frame: Any, call: Call, seed: int, workers: int, scheduler: Any
) -> Groups:
    """The groups of `estimate_by`'s result. `call` is what it records, and has `by`."""
    table = as_frame(frame.data if is_sample(frame) else frame)
    grouping = Grouping.of(table, call.arguments["by"])
    seeds = [_group_seed(seed, texts) for texts in grouping.texts]
    draws = plan.options.get("draws", _USUAL_DRAWS)
    has_draws = plan.keep_draws and plan.engine != "point" and isinstance(draws, int)
    if has_draws and "population" not in plan.data:
        check_room(len(table), draws, _BYTES_PER_DRAW * draws * len(table), KEEP_FEWER)
    with collecting_warnings() as before:
        shares = plans_by_group(plan, frame if is_sample(frame) else table, table, grouping)
    tasks = [(*share, group_seed) for share, group_seed in zip(shares, seeds, strict=True)]
    attempts = run_tasks(_fit_group, tasks, "Fitting groups", workers, scheduler, Attempt.failed)
    if all(attempt.error for attempt in attempts):
        names = ["; ".join(texts) for texts in grouping.texts]
        opening = f"no group could be fitted ({listing(names)}). {names[0]}: "
        raise InputError(opening + attempts[0].error)
    sources, rows = _source_rows(plan, grouping, attempts)
    _number_rows(attempts, sources, rows)
    with collecting_warnings() as after:
        groups = _stacked(attempts, grouping)
    estimates = groups["estimates"]
    record = record_of(estimates)
    if record.seed is not None:
        estimates["seed"] = record.by, seeds
        # A larger seed is stored as text, as it is for a single fit.
        record = replace(record, seed=seed if seed < 2**31 else str(seed))
        call = call.seeded(seed)
    record = replace(record, rows=int(rows), code=call.code(), warnings=(*before, *after))
    return groups | {"estimates": annotated(estimates, record)}


def estimate_by(
    formula: str,
    frame: Any,
    *,
    by: str | Sequence[str],
    area: str | Sequence[str],
    engine: str = "bootstrap",
    covariates: Any = None,
    population: Any = None,
    select: bool | str = False,
    workers: int = 1,
    scheduler: Any = None,
    rng: Seed = None,
    **options: Any,
) -> Result:
    """Fit each group of a long table apart, and stack the results.

    A group with bad data gets a warning and its message in the variable `error`, and the other
    groups are kept. Each group's seed follows from `rng` and its name, so the numbers depend
    neither on the other groups nor on how the work is spread.

    Args:
        formula: As in `AreaData.from_frame`.
        frame: One row for each group and area or, with `population`, for each respondent.
        by: Column that names the groups. The result's new dimension has its name. With a list
            of columns the dimension is `group`, and has a coordinate for each.
        area: Column of area codes, or a list of them.
        engine: `bootstrap`, `quadrature`, `pymc` or `point`, for `bootstrap`, `integrate`,
            `sample` or `fit`.
        covariates: A table of area covariates to join to each group, as in `join_covariates`.
            If it has the column `by`, each group gets its own rows.
        population: As in `AreaData.from_units`, and shared out as `covariates` is. Each group is
            a domain of the survey's design.
        select: `True` or a criterion, for each group to choose its own terms as in `select`.
        workers: Number of local processes.
        scheduler: A Dask scheduler's address, or a Client.
        rng: A seed or a NumPy Generator.
        **options: Further arguments of `AreaData.from_frame` or `from_units`, of `select` and
            of the engine.

    Returns:
        What the engine returns, with its `estimates` and `posterior` only. `row` is each
        estimate's place in `frame` or `population`, and -1 where a group does not have the area.
        Attributes that differ between groups, such as `max_rhat` or `selected`, are variables.
    """
    random_seed = options.pop("random_seed", None)
    if random_seed is not None and rng is not None:
        raise InputError(phrase("give {rng=} or random_seed=, not both."))
    if select:
        options["select"] = select
    if covariates is not None:
        options["covariates"] = covariates
    if population is not None:
        options["population"] = population
    plan = Plan.of(formula, engine, area=area, **options)
    call = recorded_call(formula, by, engine, area=area, **options)
    seed = whole_seed(random_seed if rng is None else rng)
    groups = fit_groups(plan, frame, call, seed, workers, scheduler)
    return pack(groups) if "seed" in groups["estimates"] else groups["estimates"]


def recorded_call(formula: str, by: Any, engine: str, **options: Any) -> Call:
    """The call of `estimate_by` that gives a stack again."""
    leading = {"formula": formula, "frame": Source("TABLE"), "by": by, "engine": engine}
    return Call("estimate_by", leading | without(options, "keep_draws"))
