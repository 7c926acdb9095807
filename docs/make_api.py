"""Write the pages that follow from the code: api.md, cli.md and models.md. Run `make docs`."""

import inspect
import re
from pathlib import Path

import typer

import cbp_bayes as cb
from cbp_bayes.cli.app import app
from cbp_bayes.engines.table import MODELS
from cbp_bayes.record import ModelSpec

SECTIONS = {
    "Data": [
        "AreaData", "AreaData.from_frame", "AreaData.from_arrays", "AreaData.from_units",
        "read_table", "join_covariates", "join_errors",
    ],
    "Estimation": [
        "fit", "bootstrap", "integrate", "sample", "pymc_model", "select", "sure", "estimate_by",
    ],
    "Other estimators": ["population_mean", "fit_nested", "fit_general", "oracle"],
    "Using a result": [
        "summary", "compare", "diagnose", "ranks", "exceedance", "aggregate", "benchmark", "change",
    ],
    "Files": ["save", "load", "write_table", "write_report"],
    "Plots": [name for name in cb.__all__ if name.startswith("plot_")],
    "Studies": [f"studies.{name}" for name in cb.studies.__all__ if name != "NAMES"],
    "Data sets": [f"datasets.{name}" for name in cb.datasets.__all__],
    "Errors": ["InputError", "CbpWarning"],
}  # fmt: skip


def signature(name, function):
    """The call without annotations, in lines that fit a page."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    first, *others = f"{name}{inspect.Signature(bare)}".split(", ")
    lines = [first]
    for part in others:
        lines[-1] += ","
        if len(lines[-1]) + len(part) < 90:
            lines[-1] += f" {part}"
        else:
            lines.append(f"    {part}")
    return "\n".join(lines)


def prose(docstring):
    """A Google-style docstring as Markdown."""
    text = re.sub(r"\n {8}", " ", docstring)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    text = re.sub(r"^ {4}(\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {4}", "", text.replace("Returns:\n", "**Returns**\n"), flags=re.M)


def api():
    parts = ["# API reference", "`make docs` writes this page from the docstrings."]
    for section, names in SECTIONS.items():
        parts.append(f"## {section}")
        for name in names:
            found = cb
            for step in name.split("."):
                found = getattr(found, step)
            parts.append(f"### `cb.{name}`")
            if not inspect.isclass(found):
                parts.append(f"```text\n{signature(name, found)}\n```")
            parts.append(prose(inspect.getdoc(found)))
    return "\n\n".join(parts) + "\n"


def cli():
    parts = [
        "# Command reference",
        "`make docs` writes this page from the commands' help. Data go to standard output and\n"
        "messages to standard error. Bad input exits with 2, and Ctrl-C with 130.",
    ]
    listed = set()
    for name, command in typer.main.get_command(app).commands.items():
        rows, shared = ["| Argument | Meaning |", "|---|---|"], []
        for option in command.params:
            flag = option.opts[0] if option.opts[0].startswith("-") else option.name.upper()
            if (flag, option.help) in listed:
                shared.append(f"`{flag}`")
                continue
            listed.add((flag, option.help))
            meaning = option.help.replace("|", "\\|")
            usage = f"{flag} {option.metavar}" if option.metavar else flag
            usage = ", ".join([usage, *option.secondary_opts])
            rows.append(f"| `{usage}` | {meaning}{' Required.' * option.required} |")
        parts += [f"## `cbp-bayes {name}`", command.help, "\n".join(rows)]
        if shared:
            parts.append(f"As above: {', '.join(shared)}.")
    return "\n\n".join(parts) + "\n"


def models():
    spec = ModelSpec(likelihood="binomial")
    words = {"unit_level": "respondent rows", "likelihood": "`likelihood=`"}
    words["correlated_errors"] = "`window=` or `error_correlation=`"

    def options(features):
        # The trend with size has no option of its own.
        named = [words.get(f, f"`{spec.option(f)!s}`") for f in features if f != "size_trend"]
        return ", ".join(named)

    def code(names):
        return ", ".join(f"`{name}`" for name in names)

    rows = [
        "| Model | Verbs | Called for by | Also takes | Methods | Intervals |",
        "|---" * 6 + "|",
    ]
    clashes = []
    for model in MODELS:
        takes = options(model.allows if "sample" in model.verbs else without_sizes(model.allows))
        cells = [model.name, code(model.verbs), options(model.needs), takes]
        rows.append(f"| {' | '.join([*cells, code(model.methods), code(model.intervals)])} |")
        clashes += [f"- {model.name}: {options([a])} with {options([b])}" for a, b in model.clashes]
    parts = [
        "# Which models can be fitted",
        "`make docs` writes this page from the package's own table. The options of a call pick a "
        "row, and a\ncombination with no row is refused by name. The first interval is the "
        "default.",
        "\n".join(rows),
        "These pairs are refused too:",
        "\n".join(clashes),
    ]
    return "\n\n".join(parts) + "\n"


def without_sizes(features):
    """Only `sample` has an option for the size model."""
    return [feature for feature in features if feature != "size_spread"]


PAGES = {"api.md": api, "cli.md": cli, "models.md": models}

if __name__ == "__main__":
    for page, make in PAGES.items():
        Path(__file__).with_name(page).write_text(make(), encoding="utf-8")
