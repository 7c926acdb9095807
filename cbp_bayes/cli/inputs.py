"""From the command's options to tables, `AreaData` and the engines' arguments."""

import hashlib
import shlex
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from cbp_bayes.cli.options import Data, Model
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.joining import join_covariates
from cbp_bayes.data.reading import read_table
from cbp_bayes.errors import InputError, listing

_COLUMNS = ("se", "var", "moe", "n", "df", "zero_variance")
_ONLY = {
    "bootstrap": ("interval", "neighbours"),
    "pymc": ("effects", "spread", "tune", "chains", "target_accept"),
}


def flag(name: str) -> str:
    """An option's name as it is typed."""
    return "--" + name.replace("_", "-")


def read_main(data: Data, *text: str) -> pd.DataFrame:
    """The table that the command was given."""
    layout = {
        name: getattr(data, name) for name in ("sheet", "header", "sep", "decimal", "encoding")
    }
    return read_table(data.file, area=data.area, text=text, missing=data.missing or (), **layout)


def read_beside(data: Data, path: Path, **options: Any) -> pd.DataFrame:
    """A further table. The options for spelling apply to it only if it cannot be read without."""
    try:
        return read_table(path, missing=data.missing or (), **options)
    except InputError:
        spelling: dict[str, Any] = {"decimal": data.decimal, "encoding": data.encoding}
        if not any(spelling.values()):
            raise
        return read_table(path, missing=data.missing or (), **options, **spelling)


def frame_options(data: Data) -> dict[str, Any]:
    """The arguments of `AreaData.from_frame`."""
    if data.size or data.weights:
        raise InputError("--size and --weights describe respondent rows, which need --population.")
    return {name: getattr(data, name) for name in (*_COLUMNS, "area", "moe_level", "transform")}


def load_areas(data: Data) -> AreaData:
    """Read and check the data."""
    frame, area = read_main(data), data.area
    if data.population is not None:
        if clash := [flag(name) for name in (*_COLUMNS, "covariates") if getattr(data, name)]:
            raise InputError(
                f"with --population the rows are respondents, and {listing(clash)} has no meaning. "
                "Leave it out."
            )
        population = read_beside(data, data.population, area=area)
        return AreaData.from_units(
            data.formula, frame, area=area, population=population, size=data.size,
            weights=data.weights, transform=data.transform,
        )  # fmt: skip
    if data.covariates is not None:
        frame = join_covariates(frame, read_beside(data, data.covariates, area=area), area=area)
    return AreaData.from_frame(data.formula, frame, **frame_options(data))


def check_engines(model: Model, engines: set[str]) -> None:
    """Refuse an option that none of these engines would use."""
    for engine in _ONLY.keys() - engines:
        if unused := [flag(name) for name in _ONLY[engine] if getattr(model, name) is not None]:
            raise InputError(f"{listing(unused)} needs --engine {engine}. Change one or the other.")


def engine_options(data: Data, model: Model, engine: str) -> dict[str, Any]:
    """The engine's arguments that the user set."""
    names = ("variances", "ci_prob", "draws", *_ONLY[engine])
    options = {name: getattr(model, name) for name in names if getattr(model, name) is not None}
    if "neighbours" in options:
        options["neighbours"] = read_beside(data, options["neighbours"], text=True)
    return options


def input_files(data: Data, model: Model, *more: Path | None) -> list[Path]:
    """Every file that the command reads."""
    files = (data.file, data.covariates, data.population, model.neighbours, *more)
    return [file for file in files if file is not None]


def provenance(data: Data, model: Model, run: Any, seed: int) -> dict[str, str]:
    """The command that repeats the run, and the checksums of its files."""
    words = ["cbp-bayes", "estimate", str(data.file)]
    for group in (data, model, run):
        for field in fields(group):
            value = seed if field.name == "seed" else getattr(group, field.name)
            if value != field.default and field.name not in ("file", "out", "workers", "scheduler"):
                for item in value if isinstance(value, list) else [value]:
                    words += [flag(field.name)] + ([] if item is True else [str(item)])
    sums = []
    for file in filter(Path.is_file, input_files(data, model)):
        with file.open("rb") as opened:
            sums.append(f"{file.name}: {hashlib.file_digest(opened, 'sha256').hexdigest()}")
    return {"command": shlex.join(words), "sha256": "; ".join(sums)}
