"""One run of `estimate`, from its flags to its result. A recipe is several of these."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import pandas as pd

from cbp_bayes.batch.estimate_by import FAILURES, Outcome, fit_groups, recorded_call
from cbp_bayes.batch.grouping import with_links
from cbp_bayes.batch.plan import Plan
from cbp_bayes.batch.workers import alone, check_workers
from cbp_bayes.cli import outputs
from cbp_bayes.cli.job import derived, inputs, recipes
from cbp_bayes.cli.job.targets import Targets, read_targets
from cbp_bayes.errors import InputError, collecting_warnings, holding_warnings
from cbp_bayes.files.columns import tidy
from cbp_bayes.messages import printable
from cbp_bayes.options.command import BY, THRESHOLDS, one_or_many
from cbp_bayes.options.panels import ESTIMATE, Flags, arguments
from cbp_bayes.randomness import whole_seed
from cbp_bayes.record import Record, annotated, record_of
from cbp_bayes.results.container import Groups
from cbp_bayes.results.table import CAUTION, SUPPRESS, check_thresholds


def _endings(flags: Flags) -> set[str]:
    return {path.suffix.lower() for path in flags.get("out", ())}


def _saves_draws(flags: Flags) -> bool:
    return ".nc" in _endings(flags) and "no_draws" not in flags


def outputs_of(flags: Flags) -> list[tuple[Path, list[str]]]:
    """Each path of `--out`, with the further tables that go with it."""
    return [(path, derived.tables_wanted(flags)) for path in flags.get("out", ())]


def thresholds(flags: Flags) -> dict[str, float]:
    return {"caution": CAUTION, "suppress": SUPPRESS} | arguments(flags, *THRESHOLDS)


@dataclass(frozen=True)
class Job:
    """Checked flags and, once `read`, the tables that they name."""

    flags: Flags
    plan: Plan
    folder: Path | None = None  # from which the recorded paths are seen
    table: pd.DataFrame | None = None
    targets: Targets | None = None
    record: Record = field(default_factory=Record)

    @classmethod
    def of(cls, flags: Flags, folder: Path | None = None) -> Self:
        """Check all that can be checked without reading a table."""
        flags = flags | {"seed": whole_seed(flags.get("seed"))}
        engine = flags.get("engine", "bootstrap")
        inputs.check_values(flags, ESTIMATE)
        outputs.check_outputs(outputs_of(flags), outputs.RESULT_FORMATS, inputs.input_files(flags))
        check_thresholds(**thresholds(flags))
        check_workers(flags.get("workers", 1), flags.get("scheduler"))
        inputs.check_engines(flags, {engine})
        derived.check_companions(flags)
        if "map" in flags and ".html" not in _endings(flags):
            raise InputError("--map is for the report. Add --out report.html.")
        keep = _saves_draws(flags) or derived.needs_draws(flags)
        return cls(flags, inputs.plan_of(flags, engine, keep_draws=keep), folder)

    def read(self) -> Self:
        """With its tables, so that it can run on a machine that does not have the files."""
        flags = self.flags
        with collecting_warnings() as notices:
            plan, table = inputs.with_tables(self.plan, flags)
            targets = read_targets(flags) if "benchmark" in flags else None
            plan = with_links(plan, table) if "scheduler" in flags else plan
        record = Record(
            command=recipes.command_line(flags, self.folder),
            recipe=recipes.recipe_text(flags, self.folder),
            sha256=inputs.checksums(flags),
            warnings=tuple(notices),
        )
        return replace(self, plan=plan, table=table, targets=targets, record=record)

    def _fit(self) -> Groups:
        flags, plan, table = self.flags, self.plan, self.table
        assert table is not None
        if "by" not in flags:
            return alone(lambda seed: plan.run(table, seed), flags["seed"])
        options = inputs.fit_options(flags, plan.engine)
        options |= {name: flags[name] for name in ("covariates", "population") if name in flags}
        call = recorded_call(
            options.pop("formula"), arguments(flags, BY)["by"], plan.engine, options
        )
        workers, scheduler = flags.get("workers", 1), flags.get("scheduler")
        return fit_groups(plan, table, call, flags["seed"], workers, scheduler)

    def run(self) -> Groups:
        """Fit, add what the flags ask for, and record how, with the warnings that were heard."""
        with collecting_warnings() as notices:
            groups = derived.published(self._fit(), self.flags, self.targets)
        run = Record(warnings=(*(self.record.warnings or ()), *notices), code=self._code(groups))
        groups["estimates"] = annotated(groups["estimates"], self.record, run)
        return groups if _saves_draws(self.flags) else _without_draws(groups)

    def _code(self, groups: Groups) -> str:
        """The rerun code, with a benchmark's regions and weights as the columns that they were."""
        flags, code = self.flags, record_of(groups["estimates"]).code or ""
        if "benchmark" in flags:
            factors = [self._column("region_weights")] if "region_weights" in flags else []
            if len(derived.without_estimate(groups)):
                factors.append("cb.summary(result)['theta'].notna().to_numpy(float)")
            code = code.replace("weights=WEIGHTS,", f"weights={' * '.join(factors) or None},")
            if "regions" in flags:
                code = code.replace("by=BY,", f"by={self._column('regions')},")
        return printable(code)

    def _column(self, option: str) -> str:
        """Code for the column that a flag names."""
        flags, name = self.flags, self.flags[option]
        assert self.table is not None
        if "by" in flags and "covariates" in flags and tidy(name) not in map(tidy, self.table):
            return f"COVARIATES.set_index({one_or_many(flags['area'])!r})[{name!r}]"
        return f"{'POPULATION' if 'population' in flags else 'TABLE'}[{name!r}]"


def _without_draws(groups: Groups) -> Groups:
    """Without the draws by area, which are nearly all of a result's size."""
    found = {}
    for name, group in groups.items():
        large = [n for n, v in group.items() if "draw" in v.dims and {"area", "cell"} & {*v.dims}]
        if not large:
            found[name] = group
        elif len(large) < len(group):
            found[name] = group.drop_dims("area", errors="ignore")
    return found


def attempt(job: Job) -> Outcome:
    """The job's result and warnings, or why it failed."""
    with holding_warnings() as held:
        try:
            return Outcome(job.run(), held)
        except FAILURES as error:
            return Outcome.failed(error)
