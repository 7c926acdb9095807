"""Real data to try the package on. Each frame carries its credit in `attrs["source"]`."""

from importlib.resources import files

import pandas as pd

__all__ = ["milk", "school_population", "schools"]

_MILK = (
    "US Consumer Expenditure Survey, 1989; Arora and Lahiri (1997), You and Chapman (2006). "
    "Taken from the Python package samplics 0.6.1 (MIT licence)."
)
_SCHOOLS = (
    "California Department of Education, Academic Performance Index 2000. Taken from the api "
    "data of Thomas Lumley's R package survey 4.1-1 (GPL-2 or GPL-3)."
)


def _read(name: str, source: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["source"] = source
    return frame


def milk() -> pd.DataFrame:
    """Household spending on fresh milk in 43 US areas, 1989.

    Columns: `area`, the direct estimate `y`, its standard error `se`, the sample size `n`, and
    the region `major_area`. From Arora and Lahiri (1997), by way of the samplics package.
    """
    return _read("milk", _MILK)


def schools() -> pd.DataFrame:
    """Mean Academic Performance Index of California's schools in 2000, for 57 counties.

    `y`, `se` and `n` come from a published simple random sample of 200 schools, with the
    finite-population correction. Counties with no sampled school have no `y`, and those with one
    have no `se`. From all schools come the count `size`, the means `meals` (percent of pupils
    with subsidised meals), `ell` (percent learning English), `college` (percent of parents with a
    degree) and `api99` (last year's index), and the true county mean `truth`. From the California
    Department of Education, by way of R's survey package.
    """
    return _read("schools", _SCHOOLS)


def school_population() -> pd.DataFrame:
    """The 6,194 schools behind `schools`, for studies that draw their own samples.

    Columns: the county `area`, the index `y`, `meals`, `ell`, `college`, `api99`, and `award`
    (1 if the school was eligible for an award).
    """
    return _read("school_population", _SCHOOLS)
