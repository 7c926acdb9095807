"""`estimate_by`: one fit for each indicator or year of a long table."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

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
from cbp_bayes.files.columns import tidy
from cbp_bayes.limits import check_room
from cbp_bayes.messages import Message, listing
from cbp_bayes.options.declaration import Call
from cbp_bayes.randomness import Seed, whole_seed
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups, Result, pack
from cbp_bayes.results.draws import KEEP_FEWER
from cbp_bayes.results.parts.combine import combine, names_for

#: What may go wrong with one fit and leave the others sound.
FAILURES = (InputError, ArithmeticError, MemoryError, RuntimeError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Outcome:
    """A fit's groups and warnings, or why it failed."""

    groups: Groups = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    error: Message = field(default_factory=Message)

    @classmethod
    def failed(cls, error: Exception | str) -> "Outcome":
        if isinstance(error, InputError) and "\n" not in str(error):
            return cls(error=error.message)
        return cls(error=Message.of(" ".join(str(error).split()) or type(error).__name__))


def _group_seed(seed: int, texts: Sequence[str]) -> int:
    name = "\x1f".join(texts)
    return int.from_bytes(hashlib.sha256(f"{seed}:{name}".encode()).digest()[:4]) >> 1


def _fit_group(item: tuple[Plan, pd.DataFrame, int]) -> Outcome:
    plan, frame, seed = item
    with holding_warnings() as held:
        try:
            groups = plan.run(frame, seed)
        except FAILURES as error:
            return Outcome.failed(error)
    kept = ("estimates", "posterior") if plan.keep_draws else ("estimates",)
    return Outcome({name: group for name, group in groups.items() if name in kept}, held)


def _sources(plan: Plan, grouping: Grouping, outcomes: list[Outcome]) -> tuple[list[Index], int]:
    """Each group's rows in the table that lists the areas, and the number of its rows."""
    if "population" not in plan.data:
        return grouping.rows, sum(map(len, grouping.rows))
    population = as_frame(plan.data["population"]).reset_index(drop=True)
    shares = [share.index.to_numpy() for share in grouping.shares(population, "the population")]
    sizes = [o.groups["estimates"]["theta"].size if o.groups else 0 for o in outcomes]
    whole = all(size in (0, len(share)) for size, share in zip(sizes, shares, strict=True))
    if whole and pd.Index(np.concatenate(shares)).is_unique:
        return shares, len(population)
    # Groups or periods share the population's rows, so it counts as repeated for each.
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), sum(sizes)


def _number_rows(outcomes: list[Outcome], sources: list[Index], count: int) -> None:
    """Give each estimate its `row`. Areas that only the covariates list come after all rows."""
    for outcome, rows in zip(outcomes, sources, strict=True):
        if outcome.groups:
            estimates = outcome.groups["estimates"]
            own = np.asarray(estimates.get("row", np.arange(estimates.sizes["area"])))
            row = np.append(rows, count)[np.minimum(own, len(rows))]
            estimates["row"] = estimates["theta"].dims, np.where(own < 0, -1, row)


def _stacked(outcomes: list[Outcome], grouping: Grouping) -> Groups:
    """The fitted groups along their dimension, with their warnings."""
    # A part of the areas' code that also names the groups would stand twice.
    fits = [
        {
            name: group.drop_vars(
                [
                    n
                    for n, v in group.coords.items()
                    if n not in v.dims and tidy(n) in map(tidy, grouping.columns)
                ]
            )
            for name, group in outcome.groups.items()
        }
        for outcome in outcomes
    ]
    taken = {str(name) for fit in fits for group in fit.values() for name in group.variables}
    dim, columns = names_for(grouping.columns, taken)
    labels, parts = grouping.labels[0], {}
    if len(columns) > 1:
        labels = np.array([", ".join(texts) for texts in grouping.texts], dtype=object)
        parts = {name: (dim, v) for name, v in zip(columns, grouping.labels, strict=True)}
    groups = {
        name: group.assign_coords(parts) for name, group in combine(fits, dim, labels).items()
    }
    estimates = annotated(groups["estimates"], Record(by_columns=columns if parts else None))
    estimates["error"] = dim, np.array([str(outcome.error) for outcome in outcomes], dtype=object)
    for name, outcome in zip(replace(grouping, columns=columns).names, outcomes, strict=True):
        if outcome.error:
            warn(f"{name} was not fitted: " + outcome.error, "failed")
        pass_on(*(notice.about(name) for notice in outcome.warnings))
    return groups | {"estimates": estimates}


def fit_groups(
    plan: Plan, frame: Any, call: Call, seed: int, workers: int, scheduler: Any
) -> Groups:
    """The groups of `estimate_by`'s result. `call` is what it records, and has `by`."""
    table = as_frame(frame.data if is_sample(frame) else frame)
    grouping, units = Grouping.of(table, call.arguments["by"]), "population" in plan.data
    seeds = [_group_seed(seed, texts) for texts in grouping.texts]
    if plan.keep_draws and not units and plan.engine != "point":
        draws = plan.options.get("draws", 2000)
        if isinstance(draws, int):
            check_room(len(table), draws, 16 * draws * len(table), KEEP_FEWER)
    with collecting_warnings() as notices:
        shares = plans_by_group(plan, frame if is_sample(frame) else table, table, grouping)
    items = [(*share, own) for share, own in zip(shares, seeds, strict=True)]
    outcomes = run_tasks(_fit_group, items, "Fitting groups", workers, scheduler, Outcome.failed)
    if all(outcome.error for outcome in outcomes):
        names = ["; ".join(texts) for texts in grouping.texts]
        opening = f"no group could be fitted ({listing(names)}). {names[0]}: "
        raise InputError(opening + outcomes[0].error)
    sources, rows = _sources(plan, grouping, outcomes)
    _number_rows(outcomes, sources, rows)
    with collecting_warnings() as later:
        groups = _stacked(outcomes, grouping)
    estimates = groups["estimates"]
    record = record_of(estimates)
    if record.seed is not None:
        estimates["seed"] = record.by, seeds
        record = replace(record, seed=seed if seed < 2**31 else str(seed))
        call = call.seeded(seed)
    record = replace(record, rows=int(rows), code=call.code(), warnings=(*notices, *later))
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
    if (given := options.pop("random_seed", None)) is not None and rng is not None:
        raise InputError("give rng= or random_seed=, not both.")
    options |= {"select": select} if select else {}
    options |= {
        n: v for n, v in (("covariates", covariates), ("population", population)) if v is not None
    }
    plan = Plan.of(formula, engine, area=area, **options)
    call = recorded_call(formula, by, engine, {"area": area} | options)
    seed = whole_seed(given if rng is None else rng)
    groups = fit_groups(plan, frame, call, seed, workers, scheduler)
    return pack(groups) if "seed" in groups["estimates"] else groups["estimates"]


def recorded_call(formula: str, by: Any, engine: str, options: dict[str, Any]) -> Call:
    """The call of `estimate_by` that gives a stack again."""
    named = {"formula": formula, "frame": object(), "by": by, "engine": engine}
    return Call("estimate_by", named | {n: v for n, v in options.items() if n != "keep_draws"})
