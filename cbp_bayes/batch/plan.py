"""Everything between a table and a result, as a value that can travel to a worker."""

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
from cbp_bayes.messages import listing
from cbp_bayes.options.fitting import CRITERIA, SELECTION
from cbp_bayes.randomness import Seed
from cbp_bayes.results.container import Groups, unpack

_FOR_FRAMES = frozenset(signature(AreaData.from_frame).parameters)
_FOR_UNITS = frozenset(signature(AreaData.from_units).parameters)


def _selection(options: dict[str, Any]) -> dict[str, Any] | None:
    """Take out the arguments of `select`, if covariates are to be chosen."""
    wanted = options.pop("select", None)
    found = {o.name: options.pop(o.name) for o in SELECTION if o.name in options}
    if isinstance(wanted, str):
        check_choice("select", wanted, CRITERIA)
        if wanted != "auto" and found.setdefault("criterion", wanted) != wanted:
            raise InputError("select= and criterion= name different criteria. Give one.")
    if not wanted and "criterion" not in found:
        if found:
            raise InputError(f"{listing([f'{name}=' for name in found])} needs select=True.")
        return None
    return found


def _check_kind_of_rows(data: dict[str, Any], covariates: Any) -> None:
    units = "population" in data
    odd = [name for name in data if name not in (_FOR_UNITS if units else _FOR_FRAMES)]
    named = listing([f"{n}=" for n in odd + ["covariates"] * (units and covariates is not None)])
    if named and units:
        raise InputError(
            f"with population= the rows are respondents, and {named} has no meaning. Leave it out."
        )
    if named:
        raise InputError(f"{named} describes respondent rows, which need population=.")


@dataclass(frozen=True)
class Plan:
    """How to fit a table."""

    formula: str
    data: dict[str, Any]  # the arguments of `from_frame`, or with `population` of `from_units`
    engine: str
    options: dict[str, Any]
    selection: dict[str, Any] | None
    covariates: Any
    keep_draws: bool
    #: The columns that become the variables `region` and `region_weight`.
    carried: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: str, engine: str, covariates: Any = None, **options: Any) -> Self:
        """Deal the options out to the functions that name them."""
        data = {name: options.pop(name) for name in [*options] if name in _FOR_FRAMES | _FOR_UNITS}
        data = {name: value for name, value in data.items() if value is not None}
        _check_kind_of_rows(data, covariates)
        selection, keep = _selection(options), options.pop("keep_draws", True)
        check_options(engine, options)
        if "keep_draws" in options_of(engine):
            options["keep_draws"] = keep
        return cls(formula, data, engine, options, selection, covariates, keep)

    def candidates(self, frame: pd.DataFrame) -> AreaData:
        """The checked data, with all the formula's terms."""
        data: dict[str, Any] = self.data | ({} if self.selection is None else {"candidates": True})
        if "population" in data:
            return AreaData.from_units(self.formula, frame, **data)
        if self.covariates is not None:
            matched = {name: data[name] for name in ("area", "time") if name in data}
            frame = join_covariates(frame, self.covariates, **matched)
        return AreaData.from_frame(self.formula, frame, **data)

    def chosen(self, areas: AreaData) -> AreaData:
        """The data with the terms that are to be fitted."""
        if self.selection is None:
            return areas
        shared = {n: v for n, v in self.options.items() if n in signature(select).parameters}
        return select(areas, **self.selection, **shared).areas

    def columns(self, areas: AreaData) -> dict[str, xr.Variable]:
        """The carried columns, in the result's shape."""
        found = {}
        for name, source in self.carried.items():
            cells, where = column(areas.frame, source), f"column {source!r}"
            if name == "region":
                values = keys(area_codes(cells, where, unique=False)).to_numpy()
            else:
                values = numbers_by_area(np.asarray(cells), areas.area, where, 0)
            found[name] = (
                xr.Variable("area", values)
                if areas.panel is None
                else xr.Variable(("time", "area"), areas.panel.grid(values))
            )
        return found

    def run(self, frame: pd.DataFrame, rng: Seed) -> Groups:
        """The result's groups."""
        areas = self.candidates(frame)
        carried = self.columns(areas)
        groups = unpack(run_engine(self.chosen(areas), self.engine, self.options, rng))
        estimates = groups["estimates"]
        if "region" in estimates.coords and tidy(self.carried.get("region", "region")) != "region":
            estimates = estimates.rename(region="region_code")  # a part of the areas' code
        estimates = estimates.drop_vars(carried, errors="ignore")
        return groups | {"estimates": estimates.assign(carried)}
