"""What `estimate` and `run` do."""

from pathlib import Path

from cbp_bayes.batch.estimate_by import Attempt
from cbp_bayes.batch.workers import run_tasks
from cbp_bayes.cli import outputs
from cbp_bayes.cli.job import inputs, recipes
from cbp_bayes.cli.job.job import Job, outputs_of, workers_of
from cbp_bayes.cli.messages import say
from cbp_bayes.errors import InputError, pass_on
from cbp_bayes.files.write import check_writable, replacing
from cbp_bayes.messages import Message, counted, flag, listing
from cbp_bayes.options.panels import Flags, only, without
from cbp_bayes.randomness import whole_seed
from cbp_bayes.record import record_of
from cbp_bayes.results.container import Collection, Groups

_WORKERS = ("workers", "scheduler")


def _unfitted(groups: Groups) -> str:
    """A sentence about the groups that failed, or nothing."""
    estimates = groups["estimates"]
    if "error" not in estimates or not (failed := estimates["error"].to_numpy() != "").any():
        return ""
    names = estimates[record_of(estimates).by].to_numpy()[failed]
    return f"{counted(names, 'group')} could not be fitted. The others were kept."


def run_estimate(flags: Flags) -> None:
    """Fit, write and print."""
    if "by" not in flags and workers_of(flags) != (1, None):
        raise InputError("--workers and --scheduler spread the groups of --by. Add --by.")
    if "benchmark" in flags:
        flags = flags | {"benchmark": recipes.figure_or_file(flags["benchmark"])}
    if recipe := flags.get("write_recipe"):
        if recipe.suffix.lower() != ".toml":
            raise InputError(f"--write-recipe needs a name that ends in .toml; got {recipe}.")
        named = f"--write-recipe {recipe}"
        target = outputs.check_not_input(recipe, inputs.input_files(flags), named)
        for out, tables in outputs_of(flags):
            if target in map(check_writable, outputs.files_for(out, tables)):
                raise InputError(f"{named} would replace a file of --out {out}. Rename one.")
    job = Job.of(flags)
    groups = job.read().run()
    with outputs.writing() as written:
        written += outputs.write_result(groups, flags.get("out", []), flags)
        if recipe:
            with replacing(recipe) as scratch:
                text = recipes.recipe_text(job.flags, recipe.parent, "out")
                scratch.write_text(text, encoding="utf-8")
            written.append(recipe)
    outputs.print_estimates(groups, flags)
    if failure := _unfitted(groups):
        raise InputError(failure)


def _recipes_workers(path: Path, recipe: recipes.Recipe) -> Flags:
    """The keys that spread the work, on which all the recipe's estimates must agree."""
    first, *others = (only(flags, *_WORKERS) for flags in recipe.estimates.values())
    if any(other != first for other in others):
        raise InputError(
            f"{path}: 'workers' and 'scheduler' hold for the whole recipe. Move them to the top."
        )
    return first


def _jobs(path: Path, recipe: recipes.Recipe, workers: Flags) -> dict[str, Job]:
    """Every estimate of the recipe, checked."""
    seed = whole_seed(None)
    jobs = {}
    for number, (name, flags) in enumerate(recipe.estimates.items(), 1):
        flags = {"seed": seed} | without(flags, *_WORKERS) | workers
        shares_map = "map" in flags and flags["map"] == recipe.top.get("map")
        if shares_map and ".html" not in outputs.endings(flags):
            # The map is for the other estimates' reports. Its key also serves the neighbours.
            del flags["map"]
            if "neighbours" not in flags:
                flags.pop("map_key", None)
        try:
            jobs[name] = Job.of(flags, path.parent)
        except InputError as error:
            raise InputError(f"{path}, estimate {number}: " + error.message) from None
    return jobs


def _check_shared(path: Path, jobs: dict[str, Job]) -> None:
    """Refuse indicators that cannot go into one file."""
    ending = path.suffix.lower()
    if len(jobs) > 1 and ending == ".nc":
        raise InputError(f"{path} can hold one result, and is named for {listing(jobs)}.")
    page_keys = ("map", "map_key") if ending == ".html" else ()
    for key in ("caution", "suppress", *page_keys):
        if len({job.flags.get(key) for job in jobs.values()}) > 1:
            raise InputError(f"{listing(jobs)} share {path}, and so need one {flag(key)}.")


def _destinations(recipe: Path, jobs: dict[str, Job]) -> dict[Path, dict[str, Job]]:
    """The indicators that go into each output, which is named as it was first spelled."""
    read = [file for job in jobs.values() for file in inputs.input_files(job.flags)]
    written = [output for job in jobs.values() for output in outputs_of(job.flags)]
    outputs.check_outputs(written, outputs.RESULT_FORMATS, [recipe, *read])
    destinations: dict[Path, dict[str, Job]] = {}
    spellings: dict[Path, Path] = {}
    for name, job in jobs.items():
        for path in job.flags.get("out", ()):
            first_spelling = spellings.setdefault(check_writable(path), path)
            destinations.setdefault(first_spelling, {})[name] = job
    for path, sharing in destinations.items():
        _check_shared(path, sharing)
    return destinations


def _attempts(jobs: dict[str, Job], workers: Flags) -> dict[str, Attempt]:
    """Spread whole indicators over the workers, and then each grouped one's groups."""
    attempts = {}
    whole: dict[str, Job] = {}
    grouped: dict[str, Job] = {}
    for name, job in jobs.items():
        queue = grouped if "by" in job.flags else whole
        try:
            queue[name] = job.read()
        except InputError as error:
            attempts[name] = Attempt.failed(error)
    if whole:
        tasks = list(whole.values())
        done = run_tasks(Job.attempt, tasks, "Fitting", *workers_of(workers), Attempt.failed)
        attempts.update(zip(whole, done, strict=True))
    for name, job in grouped.items():
        try:
            attempts[name] = Attempt(job.run())
        except InputError as error:
            attempts[name] = Attempt.failed(error)
    return {name: attempts[name] for name in jobs}


def _write_indicators(
    path: Path, jobs: dict[str, Job], results: dict[str, Groups], title: str | None
) -> list[Path]:
    """Write those of the jobs that were fitted to one output. Several get the recipe's title."""
    fitted = Collection(only(results, *jobs))
    if not fitted:
        return []
    first = next(iter(jobs))
    if len(jobs) == 1:
        return outputs.write_result(fitted[first], [path], jobs[first].flags)
    flags = without(jobs[first].flags, "title")
    if title:
        flags["title"] = title
    return outputs.write_result(fitted, [path], flags)


def run_recipe(path: Path, flags: Flags) -> None:
    """Check a recipe, fit each of its indicators, and write all that succeeded."""
    recipe = recipes.read_recipe(path)
    workers = flags or _recipes_workers(path, recipe)
    jobs = _jobs(path, recipe, workers)
    destinations = _destinations(path, jobs)
    attempts = _attempts(jobs, workers)
    failures = [(name, attempt.error) for name, attempt in attempts.items() if attempt.error]
    results = {name: attempt.groups for name, attempt in attempts.items() if not attempt.error}
    for name, groups in results.items():
        indicator = name if len(jobs) > 1 else ""
        pass_on(*(notice.about(indicator) for notice in attempts[name].warnings))
        if failure := _unfitted(groups):
            failures.append((name, Message.of(failure)))
    with outputs.writing() as written:
        for out, sharing in destinations.items():
            try:
                written += _write_indicators(out, sharing, results, recipe.top.get("title"))
            except OSError:  # A write that the system refused is an InputError too, but ends all.
                raise
            except InputError as error:
                failures.append((next(iter(sharing)), error.message))
    for name, groups in results.items():
        if "out" not in jobs[name].flags:
            print(f"{name}\n")
            outputs.print_estimates(groups, jobs[name].flags)
    for name, message in failures:
        say(f"error: {name}: {message.for_command()}")
    if failed := dict(failures):
        kept = " The others were kept." if len(failed) < len(jobs) else ""
        raise InputError(f"{counted(failed, 'indicator')} failed.{kept}")
