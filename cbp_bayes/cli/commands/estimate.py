"""What `estimate` and `run` do."""

from pathlib import Path
from typing import Any

from cbp_bayes.batch.estimate_by import Outcome
from cbp_bayes.batch.workers import run_tasks
from cbp_bayes.cli import outputs
from cbp_bayes.cli.job import inputs, recipes
from cbp_bayes.cli.job.job import Job, attempt, outputs_of, thresholds
from cbp_bayes.cli.messages import say
from cbp_bayes.errors import InputError, pass_on
from cbp_bayes.files.write import check_writable, replacing
from cbp_bayes.messages import Message, counted, flag, listing
from cbp_bayes.options.panels import Flags
from cbp_bayes.options.spelling import as_flags
from cbp_bayes.randomness import whole_seed
from cbp_bayes.results.container import Collection, Groups

_PAGE = {"title": "title", "map": "shapes", "map_key": "key"}
_SPREAD = ("workers", "scheduler")


def _write(result: Any, paths: list[Path], flags: Flags) -> list[Path]:
    page = {_PAGE[name]: value for name, value in flags.items() if name in _PAGE}
    if "shapes" not in page:
        page.pop("key", None)
    return outputs.write_result(result, paths, thresholds(flags), **page)


def _unfitted(groups: Groups) -> str:
    """A sentence about the groups that failed, or nothing."""
    estimates = groups["estimates"]
    if "error" not in estimates or not (failed := estimates["error"].to_numpy() != "").any():
        return ""
    names = estimates[estimates.attrs["by"]].to_numpy()[failed]
    return f"{counted(names, 'group')} could not be fitted. The others were kept."


def run_estimate(flags: Flags) -> None:
    """Fit, write and print."""
    if "by" not in flags and (flags.get("workers", 1) != 1 or "scheduler" in flags):
        raise InputError("--workers and --scheduler spread the groups of --by. Add --by.")
    if "benchmark" in flags:
        flags = flags | {"benchmark": recipes.figure_or_file(flags["benchmark"])}
    if (recipe := flags.get("write_recipe")) is not None:
        if recipe.suffix.lower() != ".toml":
            raise InputError(f"--write-recipe needs a name that ends in .toml; got {recipe}.")
        outputs.check_not_input(recipe, inputs.input_files(flags), f"--write-recipe {recipe}")
    job, paths = Job.of(flags), flags.get("out", [])
    groups = job.read().run()
    with outputs.writing() as written:
        written += _write(groups, paths, flags)
        if recipe is not None:
            with replacing(recipe) as scratch:
                text = recipes.recipe_text(job.flags, recipe.parent, outputs=True)
                scratch.write_text(text, encoding="utf-8")
            written.append(recipe)
    outputs.print_estimates(groups, 20 if paths else None, **thresholds(flags))
    if failure := _unfitted(groups):
        raise InputError(failure)


def _jobs(path: Path, recipe: recipes.Recipe, spread: Flags) -> dict[str, Job]:
    """Every estimate, checked."""
    jobs, seed = {}, whole_seed(None)
    for number, (name, flags) in enumerate(recipe.estimates.items(), 1):
        flags = {"seed": seed} | {k: v for k, v in flags.items() if k not in _SPREAD} | spread
        paged = any(out.suffix.lower() == ".html" for out in flags.get("out", ()))
        if not paged and "map" in flags and flags["map"] == recipe.top.get("map"):
            unused = ("map", *["map_key"] * ("neighbours" not in flags))  # is for the others' pages
            flags = {k: v for k, v in flags.items() if k not in unused}
        try:
            jobs[name] = Job.of(flags, path.parent)
        except InputError as error:
            raise InputError(f"{path}, estimate {number}: {error}") from None
    return jobs


def _destinations(recipe: Path, jobs: dict[str, Job]) -> dict[Path, list[str]]:
    """The indicators that go into each output."""
    found: dict[Path, list[str]] = {}
    spelled: dict[Path, Path] = {}
    read = [file for job in jobs.values() for file in inputs.input_files(job.flags)]
    written = [output for job in jobs.values() for output in outputs_of(job.flags)]
    outputs.check_outputs(written, outputs.RESULT_FORMATS, [recipe, *read])
    for name, job in jobs.items():
        for path in job.flags.get("out", ()):
            names = found.setdefault(spelled.setdefault(check_writable(path), path), [])
            names += [name] * (name not in names)
    for path, names in found.items():
        if len(names) > 1 and path.suffix.lower() == ".nc":
            raise InputError(f"{path} can hold one result, and is named for {listing(names)}.")
        for key in ("caution", "suppress", *["map", "map_key"] * (path.suffix.lower() == ".html")):
            if len({jobs[name].flags.get(key) for name in names}) > 1:
                raise InputError(f"{listing(names)} share {path}, and so need one {flag(key)}.")
    return found


def _outcomes(jobs: dict[str, Job], spread: Flags) -> dict[str, Outcome]:
    """Whole indicators are spread over the workers, and then each grouped one's groups."""
    found, ready = {}, {}
    for name, job in jobs.items():
        try:
            ready[name] = job.read()
        except InputError as error:
            found[name] = Outcome.failed(error)
    whole = {name: job for name, job in ready.items() if "by" not in job.flags}
    workers, scheduler = spread.get("workers", 1), spread.get("scheduler")
    if whole:
        done = run_tasks(attempt, [*whole.values()], "Fitting", workers, scheduler, Outcome.failed)
        found |= dict(zip(whole, done, strict=True))
    for name, job in ready.items():
        if name not in whole:
            try:
                found[name] = Outcome(job.run())
            except InputError as error:
                found[name] = Outcome.failed(error)
    return {name: found[name] for name in jobs}


def run_recipe(path: Path, flags: Flags) -> None:
    """Check a recipe, fit each of its indicators, and write all that succeeded."""
    recipe = recipes.read_recipe(path)
    given = [{k: v for k, v in own.items() if k in _SPREAD} for own in recipe.estimates.values()]
    if not flags and any(own != given[0] for own in given):
        raise InputError(
            f"{path}: 'workers' and 'scheduler' hold for the whole recipe. Move them to the top."
        )
    spread = flags or given[0]
    jobs = _jobs(path, recipe, spread)
    destinations = _destinations(path, jobs)
    outcomes = _outcomes(jobs, spread)
    failures = [(name, outcome.error) for name, outcome in outcomes.items() if outcome.error]
    results = {name: outcome.groups for name, outcome in outcomes.items() if not outcome.error}
    for name, groups in results.items():
        pass_on(*(n.about(name if len(jobs) > 1 else "") for n in outcomes[name].warnings))
        failures += [(name, Message.of(failure)) for failure in [_unfitted(groups)] if failure]
    with outputs.writing() as written:
        for out, names in destinations.items():
            fitted = Collection({name: results[name] for name in names if name in results})
            own = jobs[names[0]].flags
            if len(names) > 1:
                own = {k: v for k, v in own.items() if k != "title"}
                own |= {"title": recipe.top["title"]} if recipe.top.get("title") else {}
            try:
                if fitted:
                    written += _write(fitted if len(names) > 1 else fitted[names[0]], [out], own)
            except InputError as error:
                if isinstance(error, OSError):
                    raise
                failures += [(name, error.message) for name in names[:1]]
    for name, groups in results.items():
        if not jobs[name].flags.get("out"):
            print(f"{name}\n")
            outputs.print_estimates(groups, None, **thresholds(jobs[name].flags))
    for name, message in failures:
        say(f"error: {name}: {as_flags(message.for_command())}")
    if failures:
        kept = " The others were kept." * (len(dict(failures)) < len(jobs))
        raise InputError(f"{counted(dict(failures), 'indicator')} failed.{kept}")
