"""A result, or each of a dict of them, with what the workbook and the page both need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from cbp_bayes.errors import InputError
from cbp_bayes.record import Record
from cbp_bayes.record.groups import shared_record
from cbp_bayes.results.container import Result, estimates_of, is_collection
from cbp_bayes.results.labels import names_of, one_fit
from cbp_bayes.results.table import summary


@dataclass(frozen=True)
class Indicator:
    """A result with its name, which is empty if it stands alone, and its `summary`."""

    name: str
    result: Result
    table: pd.DataFrame

    @cached_property
    def estimates(self) -> xr.Dataset:
        return estimates_of(self.result, stacked=True)

    @cached_property
    def latest(self) -> xr.Dataset:
        """A single fit's estimates, or those of a panel's last period with a sample."""
        return one_fit(self.estimates)

    @cached_property
    def record(self) -> Record:
        """The facts that hold for the whole result."""
        return shared_record(self.estimates)

    @cached_property
    def names(self) -> dict[str, str]:
        """Short names by the text of the areas' codes."""
        return {str(code): name for code, name in names_of(self.estimates).items()}

    @property
    def modelled(self) -> bool:
        return self.record.method != "direct"

    @property
    def unit(self) -> str:
        """What follows a value of the outcome."""
        return "%" if self.record.percent else ""


def indicators(results: Any, caution: float, suppress: float) -> list[Indicator]:
    """Each result of a dict of them by name, or the one result."""
    named = results if is_collection(results) else {"": results}
    if not named:
        raise InputError("the dict of results is empty. Give each indicator's name and result.")
    return [
        Indicator(str(name), result, summary(result, caution=caution, suppress=suppress))
        for name, result in named.items()
    ]
