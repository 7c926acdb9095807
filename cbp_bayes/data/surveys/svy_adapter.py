"""What is asked of the svy package: variances, and the design of a ready sample."""

import warnings
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.data.rows import Given
from cbp_bayes.data.surveys.design import Stage, listed
from cbp_bayes.data.surveys.replicate_weights import Replicates
from cbp_bayes.data.surveys.units import Units
from cbp_bayes.errors import InputError

#: svy holds a score for every respondent in every area. This many at once take about 100 MB.
_SCORES = 10_000_000
#: It also holds the areas' covariances, and a copy of the replicate weights.
_AREAS, _WEIGHTS = 300, 10_000_000
_RULES = {"adjust": "center", "average": "scale", "remove": "skip", "certainty": "skip"}


def load() -> tuple[Any, Any]:
    """svy and Polars."""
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
    design, fpc = sample.design, sample.design.pop_size
    if fpc is not None and not isinstance(fpc, str):
        fpc = [name for name in (fpc.psu, fpc.ssu) if name]
    found = {"units": sample.data, "weights": design.wgt, "strata": design.stratum}
    # Like R, svy takes a second stage into account only if its population is given.
    stages = [design.psu, design.ssu][: max(len(listed(fpc)), 1)]
    found["psu"] = [stage for stage in stages if stage] or None
    if (weights := design.rep_wgts) is None:
        rule = getattr(design.singleton, "method", None)
        ours = {theirs: ours for ours, theirs in reversed(_RULES.items())}
        return found | {"fpc": fpc, "lonely_psu": ours.get(str(getattr(rule, "value", rule)))}
    method = {"Bootstrap": "bootstrap", "BRR": "brr", "SDR": "acs"}.get(weights.method, "jkn")
    return found | {
        "replicates": weights.columns_from_data(sample.data.columns),
        "replicate_method": "jk1" if getattr(weights, "kind", None) == "jk1" else method,
        "replicate_scale": weights.coefficients(),
    }


def _estimate(sample: Any, variance: Array, **options: Any) -> None:
    """Fill in the variances of the areas in the sample's column `cbp_area`, where -1 is none."""
    for found in sample.estimation.mean("cbp_y", by="cbp_area", **options).estimates:
        if (area := int(found.by_level[0])) >= 0:
            variance[area] = found.se**2


def _sample_of(units: Units, stages: tuple[Stage, ...], lonely_psu: str) -> Any:
    svy, polars = load()
    weight, first = np.ones(len(units.used)), stages[0]
    weight[units.used] = units.weight
    data = {"weight": weight, "stratum": first.group[first.cluster], "psu": first.cluster}
    design: dict[str, Any] = {"singleton": _RULES[lonely_psu]}
    for depth, stage in enumerate(stages):
        data[f"size{depth}"] = stage.by_respondent(stage.drawn / stage.fraction.clip(1e-18))
    if len(stages) == 2:
        data["ssu"] = stages[1].cluster
        design |= {"ssu": "ssu", "pop_size": svy.PopSize(psu="size0", ssu="size1")}
    elif first.fraction.any():
        design["pop_size"] = "size0"
    design = svy.Design(stratum="stratum", psu="psu", wgt="weight", **design)
    return svy.Sample(polars.DataFrame(data), design)


def taylor_variances(units: Units, stages: tuple[Stage, ...], lonely_psu: str, ready: Any) -> Array:
    """Linearised variances of the areas' means, for one stage or two. `ready` may be None."""
    svy, polars = load()
    area, y = np.full(len(units.used), -1), np.zeros(len(units.used))
    area[units.used], y[units.used] = units.member, units.y
    variance, step = np.full(len(units.n), np.nan), max(1, min(_AREAS, _SCORES // len(area)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", svy.SvyUserWarning)
            sample = _sample_of(units, stages, lonely_psu) if ready is None else ready
            for block in np.unique(units.member // step):
                inside = np.where(area // step == block, area, -1)
                data = sample.data.with_columns(
                    cbp_y=polars.Series(y), cbp_area=polars.Series(inside)
                )
                _estimate(sample.clone(data=data), variance, method="taylor")
    except svy.SvyError as error:
        raise InputError(f"svy cannot use this design: {' '.join(str(error).split())}") from None
    return variance


def _blocks(member: Index, width: int) -> list[Index]:
    """The respondents in runs of whole areas."""
    n = np.bincount(member)
    block = np.cumsum(n) * width // _WEIGHTS + np.cumsum(n > 0) // _AREAS
    order = np.argsort(member, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(block[member[order]])) + 1)


def replicate_variances(replicates: Replicates) -> Array:
    """Variances of the areas' means. They are wrong where a replicate leaves an area empty."""
    svy, polars = load()
    units, count = replicates.units, len(replicates.names)
    scaled = svy.BootstrapWgts(prefix="r", n_reps=count, scale=replicates.scales.tolist())
    centre = "estimate" if replicates.about_estimate else "rep_mean"
    variance = np.full(len(units.n), np.nan)
    for rows in _blocks(units.member, count):
        data = {"cbp_y": units.y[rows], "cbp_area": units.member[rows], "w": units.weight[rows]}
        data |= {f"r{r + 1}": values for r, values in enumerate(replicates.weights(rows))}
        sample = svy.Sample(polars.DataFrame(data), svy.Design(wgt="w", rep_wgts=scaled))
        _estimate(sample, variance, method="replication", variance_center=centre)
    return variance


def is_special(sample: Any, given: Given) -> bool:
    """Whether a ready sample has a calibration, or a rule for lone PSUs, that only svy knows."""
    design = sample.design
    other_rule = design.singleton is not None and (
        given["lonely_psu"] is None or design.singleton.domains != "standard"
    )
    return design.wgt_adjustment is not None or other_rule
