"""What is asked of the svy package: variances, and the design of a ready sample."""

import warnings
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.surveys.design import Stage, SurveyDesign, listed
from cbp_bayes.data.surveys.replicate_weights import ReplicateWeights
from cbp_bayes.data.surveys.units import Units
from cbp_bayes.errors import InputError

#: svy holds a score for every respondent in every area. This many at once take about 100 MB.
_SCORES = 10_000_000
#: It also holds the covariances of the areas that it is given at once.
_AREAS = 300
#: It copies the replicate weights, so it is given this many at once.
_WEIGHTS = 10_000_000
#: The sampling fraction that stands for "with replacement", as svy needs a finite population.
_LEAST_FRACTION = 1e-18
#: svy's name for each rule for lone PSUs.
_RULES = {"adjust": "center", "average": "scale", "remove": "skip", "certainty": "skip"}


def load() -> tuple[Any, Any]:
    """Import svy and Polars, or say how to install them."""
    try:
        import svy  # noqa: I001
        import polars
    except ImportError:
        raise InputError(
            "strata, clusters and replicate weights need the package svy. Install the survey "
            "extra: pip install 'cbp-bayes[survey]', or pip install '.[survey]' in a clone."
        ) from None
    return svy, polars


def is_sample(units: Any) -> bool:
    """Whether this is a `svy.Sample`, without importing svy."""
    return any(
        kind.__name__ == "Sample" and kind.__module__.startswith("svy.")
        for kind in type(units).__mro__
    )


def sample_options(sample: Any) -> dict[str, Any]:
    """A ready sample's design, as the arguments of `from_units`."""
    design = sample.design
    fpc = design.pop_size
    if fpc is not None and not isinstance(fpc, str):
        fpc = [name for name in (fpc.psu, fpc.ssu) if name]
    # Like R, svy takes a second stage into account only if its population is given.
    stages = [design.psu, design.ssu][: max(len(listed(fpc)), 1)]
    options = {"sample": sample, "units": sample.data, "weights": design.wgt}
    options |= {"strata": design.stratum, "psu": [stage for stage in stages if stage] or None}
    weights = design.rep_wgts
    if weights is None:
        rule = getattr(design.singleton, "method", None)
        ours = {theirs: ours for ours, theirs in reversed(_RULES.items())}
        return options | {"fpc": fpc, "lonely_psu": ours.get(str(getattr(rule, "value", rule)))}
    method = {"Bootstrap": "bootstrap", "BRR": "brr", "SDR": "acs"}.get(weights.method, "jkn")
    return options | {
        "replicates": weights.columns_from_data(sample.data.columns),
        "replicate_method": "jk1" if getattr(weights, "kind", None) == "jk1" else method,
        "replicate_scale": weights.coefficients(),
    }


def _fill_variances(sample: Any, variance: Array, **options: Any) -> None:
    """Fill in the variances of the areas in the sample's column `cbp_area`, where -1 is none."""
    for estimate in sample.estimation.mean("cbp_y", by="cbp_area", **options).estimates:
        if (area := int(estimate.by_level[0])) >= 0:
            variance[area] = estimate.se**2


def _whole_table(units: Units, values: Any, filler: float) -> Any:
    """Values of the respondents who count, with a filler for the others."""
    filled = np.full(len(units.used), filler, dtype=values.dtype)
    filled[units.used] = values
    return filled


def _sample_of(units: Units, stages: tuple[Stage, ...], lonely_psu: str) -> Any:
    """The design as a `svy.Sample`, with no outcome yet."""
    svy, polars = load()
    first = stages[0]
    weight = _whole_table(units, units.weight, 1)
    data = {"weight": weight, "stratum": first.stratum, "psu": first.cluster}
    design: dict[str, Any] = {"singleton": _RULES[lonely_psu]}
    for depth, stage in enumerate(stages):
        data[f"size{depth}"] = (stage.drawn / stage.fraction.clip(_LEAST_FRACTION))[stage.stratum]
    if len(stages) == 2:
        data["ssu"] = stages[1].cluster
        design |= {"ssu": "ssu", "pop_size": svy.PopSize(psu="size0", ssu="size1")}
    elif first.fraction.any():
        design["pop_size"] = "size0"
    design = svy.Design(stratum="stratum", psu="psu", wgt="weight", **design)
    return svy.Sample(polars.DataFrame(data), design)


def taylor_variances(units: Units, stages: tuple[Stage, ...], lonely_psu: str, ready: Any) -> Array:
    """Linearised variances of the areas' means, under a `ready` sample's design or else `stages`.

    svy takes one stage or two.
    """
    svy, polars = load()
    area = _whole_table(units, units.member, -1)
    y = polars.Series(_whole_table(units, units.y, 0))
    variance = np.full(len(units.n), np.nan)
    width = max(1, min(_AREAS, _SCORES // len(area)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", svy.SvyUserWarning)
            sample = _sample_of(units, stages, lonely_psu) if ready is None else ready
            for block in np.unique(units.member // width):
                in_block = polars.Series(np.where(area // width == block, area, -1))
                data = sample.data.with_columns(cbp_y=y, cbp_area=in_block)
                _fill_variances(sample.clone(data=data), variance, method="taylor")
    except svy.SvyError as error:
        raise InputError(f"svy cannot use this design: {' '.join(str(error).split())}") from None
    return variance


def _blocks(member: Index, width: int) -> list[Index]:
    """The respondents in runs of whole areas."""
    n = np.bincount(member)
    block = np.cumsum(n) * width // _WEIGHTS + np.cumsum(n > 0) // _AREAS
    order = np.argsort(member, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(block[member[order]])) + 1)


def replicate_variances(replicates: ReplicateWeights) -> Array:
    """Variances of the areas' means. They are wrong where a replicate leaves an area empty."""
    svy, polars = load()
    units = replicates.units
    count = len(replicates.names)
    scaled = svy.BootstrapWgts(prefix="r", n_reps=count, scale=replicates.scales.tolist())
    centre = "estimate" if replicates.about_estimate else "rep_mean"
    variance = np.full(len(units.n), np.nan)
    for rows in _blocks(units.member, count):
        data = {"cbp_y": units.y[rows], "cbp_area": units.member[rows], "w": units.weight[rows]}
        data |= {f"r{r + 1}": values for r, values in enumerate(replicates.weights(rows))}
        sample = svy.Sample(polars.DataFrame(data), svy.Design(wgt="w", rep_wgts=scaled))
        _fill_variances(sample, variance, method="replication", variance_center=centre)
    return variance


def is_special(design: SurveyDesign) -> bool:
    """Whether a ready sample has a calibration, or a rule for lone PSUs, that only svy knows."""
    if design.sample is None:
        return False
    rule = design.sample.design.singleton
    other_rule = rule is not None and (design.lonely_psu is None or rule.domains != "standard")
    return design.sample.design.wgt_adjustment is not None or other_rule
