"""One run of `estimate`, from its flags to its result. A recipe is several of these."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

import pandas as pd

from cbp_bayes.batch.estimate_by import Attempt, fit_groups, recorded_call
from cbp_bayes.batch.grouping import with_links
from cbp_bayes.batch.plan import Plan
from cbp_bayes.batch.workers import check_workers, single_threaded
from cbp_bayes.cli import outputs
from cbp_bayes.cli.job import derived, inputs, recipes
from cbp_bayes.errors import InputError, collecting_warnings
from cbp_bayes.options.data import one_or_many
from cbp_bayes.options.panels import ESTIMATE, Flags
from cbp_bayes.randomness import whole_seed
from cbp_bayes.record import Record, annotated
from cbp_bayes.results.container import Groups
from cbp_bayes.results.table import check_thresholds


def _saves_draws(flags: Flags) -> bool:
    return ".nc" in outputs.endings(flags) and "no_draws" not in flags


def outputs_of(flags: Flags) -> list[tuple[Path, list[str]]]:
    """Each path of `--out`, with the further tables that go with it."""
    return [(path, derived.tables_wanted(flags)) for path in flags.get("out", ())]


def workers_of(flags: Flags) -> tuple[int, str | None]:
    """The number of local processes, and the address of any Dask scheduler."""
    return flags.get("workers", 1), flags.get("scheduler")


@dataclass(frozen=True)
class Job:
    """Checked flags and, once `read`, the tables that they name."""

    flags: Flags
    plan: Plan
    folder: Path | None = None  # from which the recorded paths are seen
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    targets: derived.Targets | None = None
    record: Record = field(default_factory=Record)

    @classmethod
    def of(cls, flags: Flags, folder: Path | None = None) -> Self:
        """Check all that can be checked without reading a table."""
        flags = flags | {"seed": whole_seed(flags.get("seed"))}
        engine = flags.get("engine", "bootstrap")
        inputs.check_values(flags, ESTIMATE)
        outputs.check_outputs(outputs_of(flags), outputs.RESULT_FORMATS, inputs.input_files(flags))
        check_thresholds(**outputs.thresholds(flags))
        check_workers(*workers_of(flags))
        inputs.check_engines(flags, {engine})
        derived.check_companions(flags)
        if "map" in flags and ".html" not in outputs.endings(flags):
            raise InputError("--map is for the report. Add --out report.html.")
        keep_draws = _saves_draws(flags) or derived.needs_draws(flags)
        return cls(flags, inputs.plan_of(flags, engine, keep_draws), folder)

    def read(self) -> Self:
        """The job with its tables, so that it can run on a machine that lacks the files."""
        flags = self.flags
        with collecting_warnings() as notices:
            plan, table = inputs.with_tables(self.plan, flags)
            targets = derived.read_targets(flags) if "benchmark" in flags else None
            if "scheduler" in flags:
                plan = with_links(plan, table)
        record = Record(
            command=recipes.command_line(flags, self.folder),
            recipe=recipes.recipe_text(flags, self.folder),
            sha256=inputs.checksums(flags),
            warnings=tuple(notices),
        )
        return replace(self, plan=plan, table=table, targets=targets, record=record)

    def _fit(self) -> Groups:
        flags = self.flags
        if "by" not in flags:
            return single_threaded(partial(self.plan.run, self.table), flags["seed"])
        options = inputs.fit_options(flags, self.plan.engine)
        call = recorded_call(by=one_or_many(flags["by"]), **options)
        return fit_groups(self.plan, self.table, call, flags["seed"], *workers_of(flags))

    def run(self) -> Groups:
        """Fit, add what the flags ask for, and record the command and the warnings."""
        with collecting_warnings() as notices:
            groups = derived.with_derived(self._fit(), self.flags, self.targets, self.table)
        record = replace(self.record, warnings=(*(self.record.warnings or ()), *notices))
        groups["estimates"] = annotated(groups["estimates"], record)
        return groups if _saves_draws(self.flags) else _without_draws(groups)

    def attempt(self) -> Attempt:
        return Attempt.of(self.run)


def _without_draws(groups: Groups) -> Groups:
    """The result without its draws by area, which are nearly all of its size."""
    kept = {}
    for name, group in groups.items():
        shapes = [set(variable.dims) for variable in group.values()]
        large = [dims for dims in shapes if "draw" in dims and dims & {"area", "cell"}]
        if not large:
            kept[name] = group
        elif len(large) < len(group):
            kept[name] = group.drop_dims("area", errors="ignore")
    return kept
