"""Everything between a table and a result, as a value that can travel to a worker."""

from collections.abc import Collection
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.data.tables.area_codes import area_codes
from cbp_bayes.data.tables.join import join_covariates
from cbp_bayes.engines.by_name import check_options, options_of, run_engine
from cbp_bayes.engines.select import select
from cbp_bayes.errors import InputError, check_choice
from cbp_bayes.files.columns import column, keys, tidy
from cbp_bayes.messages import Message, flag, listing, phrase, term
from cbp_bayes.options.fitting import CRITERIA, SELECTION
from cbp_bayes.options.panels import only, without
from cbp_bayes.randomness import Seed
from cbp_bayes.results.container import Groups, unpack

_FOR_FRAMES = frozenset(signature(AreaData.from_frame).parameters)
_FOR_UNITS = frozenset(signature(AreaData.from_units).parameters)
_FOR_SELECTION = [option.name for option in SELECTION]


def _listed_options(names: Collection[str]) -> Message:
    return term(listing([f"{name}=" for name in names]), listing([flag(name) for name in names]))


def _selection(options: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments of `select`, if covariates are to be chosen."""
    wanted = options.get("select")
    selection = only(options, *_FOR_SELECTION)
    if isinstance(wanted, str):
        check_choice("select", wanted, CRITERIA)
        if wanted != "auto" and selection.setdefault("criterion", wanted) != wanted:
            raise InputError(
                phrase("{select=} and {criterion=} name different criteria. Give one.")
            )
    if wanted or "criterion" in selection:
        return selection
    if selection:
        raise InputError(_listed_options(selection) + phrase(" needs {select=True}."))
    return None


def _check_kind_of_rows(data: dict[str, Any], covariates: Any) -> None:
    """Refuse options for a table of areas with one of respondents, and the reverse."""
    if "population" in data:
        unusable = [name for name in data if name not in _FOR_UNITS]
        if covariates is not None:
            unusable.append("covariates")
        if unusable:
            opening = phrase("with {population=} the rows are respondents, and ")
            raise InputError(opening + _listed_options(unusable) + " has no meaning. Leave it out.")
    elif unusable := [name for name in data if name not in _FOR_FRAMES]:
        closing = phrase(" describes respondent rows, which need {population=}.")
        raise InputError(_listed_options(unusable) + closing)


@dataclass(frozen=True)
class Plan:
    """How to fit a table."""

    formula: str
    data: dict[str, Any]  # the arguments of `from_frame`, or with `population` of `from_units`
    engine: str
    options: dict[str, Any]  # the arguments of the engine
    selection: dict[str, Any] | None  # those of `select`, if covariates are to be chosen
    covariates: Any
    keep_draws: bool
    #: The columns that become the variables `region` and `region_weight`.
    carried: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        formula: str,
        engine: str,
        covariates: Any = None,
        keep_draws: bool = True,
        **options: Any,
    ) -> Self:
        """Give each option to the function that names it."""
        for_data = _FOR_FRAMES | _FOR_UNITS
        data = {k: v for k, v in options.items() if k in for_data and v is not None}
        _check_kind_of_rows(data, covariates)
        selection = _selection(options)
        options = without(options, *for_data, "select", *_FOR_SELECTION)
        check_options(engine, options)
        if "keep_draws" in options_of(engine):
            options["keep_draws"] = keep_draws
        return cls(formula, data, engine, options, selection, covariates, keep_draws)

    def candidates(self, frame: pd.DataFrame) -> AreaData:
        """The checked data, with all the formula's terms."""
        data = self.data if self.selection is None else self.data | {"candidates": True}
        if "population" in data:
            return AreaData.from_units(self.formula, frame, **data)
        if self.covariates is not None:
            frame = join_covariates(frame, self.covariates, **only(data, "area", "time"))
        return AreaData.from_frame(self.formula, frame, **data)

    def chosen(self, areas: AreaData) -> AreaData:
        """The data with the terms that are to be fitted."""
        if self.selection is None:
            return areas
        shared = only(self.options, *signature(select).parameters)
        return select(areas, **self.selection, **shared).areas

    def _carried_variables(self, areas: AreaData) -> dict[str, xr.Variable]:
        """The carried columns, in the result's shape."""
        variables = {}
        for name, source in self.carried.items():
            cells = column(areas.frame, source)
            where = f"column {source!r}"
            if name == "region":
                values = keys(area_codes(cells, where, unique=False)).to_numpy()
            else:
                values = numbers_by_area(np.asarray(cells), areas.area, where, 0)
            if areas.panel is None:
                variables[name] = xr.Variable("area", values)
            else:
                variables[name] = xr.Variable(("time", "area"), areas.panel.grid(values))
        return variables

    def run(self, frame: pd.DataFrame, rng: Seed) -> Groups:
        """The result's groups."""
        areas = self.candidates(frame)
        carried = self._carried_variables(areas)
        groups = unpack(run_engine(self.chosen(areas), self.engine, self.options, rng))
        estimates = groups["estimates"]
        if "region" in estimates.coords and tidy(self.carried.get("region", "region")) != "region":
            # A part of the areas' code has the name that the regions need.
            estimates = estimates.rename(region="region_code")
        estimates = estimates.drop_vars(carried, errors="ignore")
        return groups | {"estimates": estimates.assign(carried)}
