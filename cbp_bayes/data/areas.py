"""`AreaData`: the one validated value that every verb takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.build import array_fields, respondent_fields, table_fields
from cbp_bayes.data.direct.estimates import Direct
from cbp_bayes.data.tables.area_codes import as_frame
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.errors import InputError, Notice, collecting_warnings
from cbp_bayes.messages import Text
from cbp_bayes.options.data import DESIGN, ERRORS, OUTCOME, PANEL
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.record import to_attrs

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AreaData(Direct):
    """Direct estimates and covariates, checked and ready to fit.

    Build it with `from_frame`, `from_arrays` or `from_units`. Its public attributes are
    read-only and in input order: `area`, `direct`, `direct_se`, `n`, `df`, `sampled`, `X`, `coef`
    and, on the model's scale, `y` and `variance`.
    """

    X: Array
    coef: tuple[str, ...]
    formula: str
    frame: pd.DataFrame
    call: Call | None  # the call that built it from a table, for the record
    panel: Panel | None = None  # with time=, each row's area and period
    covariate_se: Array | None = None  # standard errors of X, in its shape
    selection: Any = None  # how `select` chose the terms
    unfit: Text = ""  # why only `select` can use these terms
    notices: tuple[Notice, ...] = ()  # the warnings about the data, for results to record

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def columns(self) -> dict[str, Any]:
        """The arguments that say what the table's columns are."""
        others = "formula", "frame", "units", "transform", "domain", "candidates"
        return self.call.literals(*others) if self.call else {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning about the data."""
        return tuple(map(str, self.notices))

    @property
    def attrs(self) -> dict[str, Any]:
        """Facts about the data, as a result's attributes hold them."""
        return to_attrs(self.record)

    def __len__(self) -> int:
        return len(self.area)

    def __repr__(self) -> str:
        size = f"{len(self):,} areas"
        if self.panel is not None:
            size = f"{len(self.panel.codes):,} areas by {len(self.panel.periods)} periods"
        return (
            f"<AreaData {self.formula!r}: {size}, {self.sampled.sum():,} sampled, "
            f"{len(self.coef)} coefficients, transform {self.transform}>"
        )

    @classmethod
    @declared(*OUTCOME, *ERRORS, *PANEL)
    def from_frame(
        cls,
        formula: str,
        frame: Any,
        *,
        area: str | Sequence[str] | None = None,
        label: str | bool | None = None,
        se: str | None = None,
        var: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        lower: str | None = None,
        upper: str | None = None,
        limits_level: float = 0.95,
        cv: str | None = None,
        rse: str | None = None,
        n: str | None = None,
        df: str | None = None,
        size: str | None = None,
        events: str | None = None,
        exposure: str | None = None,
        transform: str | None = None,
        percent: bool = False,
        bounds: Bounds | None = None,
        zero_variance: str | None = None,
        missing_error: str | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        time: str | None = None,
        time_order: Any = None,
        window: float | None = None,
        error_correlation: Any = None,
        candidates: bool = False,
        call: Call = UNBOUND,
    ) -> "AreaData":
        """Take one row for each area from a pandas or Polars frame.

        Give exactly one of `se`, `var`, `moe`, `lower` with `upper`, `cv`, `rse` and `events`.

        Args:
            formula: The column of direct estimates and its covariates, as in `"y ~ x + C(zone)"`.
                A row with no estimate is an unsampled area.
            frame: The table.
            area: Column of area codes, or several whose values are joined with `_`. The default
                is the frame's index.
            label: Column of area names. The default is an obvious one, and `False` is none.
            se: Column of standard errors.
            var: Column of sampling variances.
            moe: Column of margins of error.
            moe_level: Confidence level of the margins.
            lower: Column of lower confidence limits. Their width is taken on the model's scale.
            upper: Column of upper confidence limits.
            limits_level: Confidence level of the limits.
            cv: Column of standard errors as a fraction of the estimate.
            rse: Column of standard errors in per cent of the estimate.
            n: Column of sample sizes. With it or `df`, the variances are treated as estimates.
            df: Column of the variances' degrees of freedom. The default is `n - 1`.
            size: Column of the areas' populations, for unsampled areas too. It stands in for `n`
                where there is none, and tells how small an unsampled area is.
            events: Column of counts, out of `n` trials or in an `exposure`. The formula's left
                side then only names the rate, whose scale is by default `arcsine` or `sqrt`.
            exposure: Column of person-years, or of expected counts.
            transform: `"log"`, `"sqrt"`, `"logit"` or `"arcsine"`. Errors are given on the original
                scale. For proportions, the last two can do with `n` alone.
            percent: The outcome is a percentage, from 0 to 100, and so are the results.
            bounds: The outcome's range, such as `(0, None)`, which no result leaves.
            zero_variance: `"exact"` if a zero error marks a census count or a controlled total.
            missing_error: Whether an estimate with no error is `"exact"` or `"unsampled"`.
            covariate_se: Covariates that are estimates, each with its column of standard errors.
            covariate_moe: The same with margins of error, at `moe_level`.
            time: Column of periods: years, dates, or labels such as 2019-20 and 2020Q1. The table
                then has one row for each area and period. A period with no estimates is a forecast.
            time_order: The periods from first to last, at equal steps, or a mapping from each to
                its position.
            window: How many years (or quarters or months, as the periods are written) each
                estimate pools: 5 for ACS five-year estimates. If the labels are not read as dates,
                it counts the steps of `time_order`.
            error_correlation: Correlation of an area's sampling errors one step apart, which fades
                geometrically; or a list, one for each lag; or a matrix.
            candidates: The terms are candidates for `select`, so they may be collinear or outnumber
                the areas however few they are.
        """
        call = call if moe is None else call.using(moe_level=moe_level)
        with collecting_warnings() as notices:
            fields = table_fields(as_frame(frame), call.given)
        return cls(**fields, notices=tuple(notices), call=call)

    @classmethod
    @declared(*OUTCOME, *ERRORS)
    def from_arrays(
        cls,
        y: ArrayLike,
        X: ArrayLike | None = None,
        *,
        se: ArrayLike | None = None,
        var: ArrayLike | None = None,
        n: ArrayLike | None = None,
        df: ArrayLike | None = None,
        size: ArrayLike | None = None,
        area: ArrayLike | None = None,
        transform: str | None = None,
        percent: bool = False,
        bounds: Bounds | None = None,
        zero_variance: str | None = None,
        missing_error: str | None = None,
        candidates: bool = False,
        call: Call = UNBOUND,
    ) -> "AreaData":
        """Take arrays with one entry for each area, matched by position.

        `X` is used as given, with no intercept added; `None` is an intercept alone. One number
        may stand for all of `se`, `var`, `n`, `df` or `size`. The rest is as in `from_frame`.
        """
        with collecting_warnings() as notices:
            fields = array_fields(call.given)
        return cls(**fields, notices=tuple(notices), call=None)

    @classmethod
    @declared(*OUTCOME, *DESIGN, *PANEL)
    def from_units(
        cls,
        formula: str,
        units: Any,
        *,
        area: str | Sequence[str],
        population: Any,
        label: str | bool | None = None,
        size: str | None = None,
        weights: str | None = None,
        strata: str | None = None,
        psu: str | Sequence[str] | None = None,
        fpc: str | Sequence[str] | None = None,
        lonely_psu: str | None = None,
        replicates: str | Sequence[str] | None = None,
        replicate_method: str | None = None,
        fay: float | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        replicate_centre: str | None = None,
        replicate_factors: bool = False,
        domain: ArrayLike | None = None,
        transform: str | None = None,
        percent: bool = False,
        bounds: Bounds | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        moe_level: float = 0.90,
        time: str | None = None,
        time_order: Any = None,
        window: float | None = None,
        error_correlation: Any = None,
        candidates: bool = False,
        call: Call = UNBOUND,
    ) -> "AreaData":
        """Compute the direct estimates, their variances and sample sizes from respondent rows.

        With weights alone, areas are strata with no clusters. `strata`, `psu`, `fpc` and
        `replicates` need the `survey` extra. Other arguments are as in `from_frame`.

        Args:
            formula: The outcome, a column of `units`, and covariates, columns of `population`.
            units: One row for each respondent, or a `svy.Sample`, which brings its design. Rows
                with no answer or a weight of zero are left out of the means, with a warning.
            area: Column of area codes, in both tables.
            population: One row for each area, sampled or not. It sets the order of the result.
            size: With weights alone: column of `population` with each area's number of units, for
                the finite-population correction. An area that is sampled in full is exact.
            weights: Column of `units` with survey weights. The default follows from `fpc`.
            strata: Column of strata.
            psu: Column of clusters, or one for each stage. Numbers may repeat across strata.
            fpc: Column of the population's numbers of sampling units, or of sampling fractions;
                one for each stage.
            lonely_psu: What a stratum with one PSU adds to the variance, as in R's survey:
                `"adjust"`, the default, `"average"`, `"remove"` or `"certainty"`.
            replicates: The columns of replicate weights: a pattern such as `"PWGTP[0-9]+"`, or a
                list.
            replicate_method: `"jk1"`, `"jkn"`, `"brr"`, `"fay"`, `"bootstrap"` or `"acs"`.
            fay: Fay's coefficient.
            replicate_scale: What multiplies each squared deviation, in place of the method's own:
                one number, or one for each replicate.
            replicate_centre: Deviations are from the replicates' `"mean"`, or from the
                `"estimate"`, which is the default for `"acs"`.
            replicate_factors: The replicate columns multiply the main weight.
            domain: True for the respondents to estimate from. The others still shape the design.
            percent: The outcome is a percentage. A 0/1 outcome is reported as one.
            time: Column of `units` with periods. `population` may have it too.
        """
        with collecting_warnings() as notices:
            fields = respondent_fields(call.given)
        return cls(**fields, notices=tuple(notices), call=call)


def check_areas(areas: Any) -> None:
    """Refuse anything but an `AreaData` that can be fitted."""
    if not isinstance(areas, AreaData):
        raise InputError(
            f"expected an AreaData; got a {type(areas).__name__}. "
            "Build one with cb.AreaData.from_frame, from_arrays or from_units."
        )
    if areas.unfit:
        raise InputError(areas.unfit)
