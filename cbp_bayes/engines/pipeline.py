"""The steps that finish every fit, whichever model made it.

1. Fit the model, and take its estimates.
2. If intervals are wanted, have it draw theta.
3. Allow in the draws for counts, and for a choice among covariates.
4. Carry the draws to the user's scale, and summarise them.
5. Build the result's groups, and record the model, the call and the warnings.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.table import Model
from cbp_bayes.errors import collecting_warnings
from cbp_bayes.models.counts import allowing_for_counts
from cbp_bayes.models.protocol import Chains, Fit, Request
from cbp_bayes.models.selection.averaging import allowing_for_selection
from cbp_bayes.options.declaration import Call
from cbp_bayes.progress import progress
from cbp_bayes.record import STAMP, ModelSpec, Record, merged, to_attrs
from cbp_bayes.results.build import Estimates, data_groups, estimates_group, posterior_group
from cbp_bayes.results.container import Groups
from cbp_bayes.results.draws import collect, warn_of_few_draws
from cbp_bayes.results.quantiles import MEDIAN_NOTE, summarise, summarise_posterior

#: Engines whose progress is shown. PyMC has a bar of its own.
_PROGRESS = {"bootstrap": "Resampling", "quadrature": "Integrating"}
#: These intervals keep their textbook form, without the allowance.
_NOT_FOR_COUNTS = ("naive", "laird-louis", "direct")
_NOT_FOR_SELECTION = ("naive", "direct")


def finish(
    model: Model,
    spec: ModelSpec,
    fit_model: Callable[[], Fit],
    call: Call | None,
    request: Request | None = None,
) -> Groups:
    """The result's groups. With no `request` there is only `estimates`, with no intervals."""
    label = _PROGRESS.get(request.engine) if request else None
    bar = progress(label, total=2) if label else nullcontext(lambda _: None)
    groups: Groups = {}
    with collecting_warnings() as notices:
        with bar as advance:
            fit = fit_model()
            estimates = fit.estimates()
            if request is not None:
                estimates, groups = _with_intervals(fit, estimates, spec, request, advance)
        dataset = estimates_group(fit.areas, estimates)
    if call is not None and request is not None:
        call = call.seeded(request.random.seed)
    run = Record(code=_rerun_code(fit.areas, call), warnings=(*fit.areas.notices, *notices))
    stated = Record(model=model.name, model_spec=spec)
    record = merged(_data_record(fit.areas), stated, estimates.record, run, STAMP)
    dataset.attrs = to_attrs(record)
    return {"estimates": dataset} | groups


def _with_intervals(
    fit: Fit,
    estimates: Estimates,
    spec: ModelSpec,
    request: Request,
    advance: Callable[[float], None],
) -> tuple[Estimates, Groups]:
    """The estimates with their errors and intervals, and the groups that come with draws."""
    areas = fit.areas
    draws = fit.draws(request)
    replicates = draws.replicates
    warn_of_few_draws(replicates.count, request.ci_prob)
    if request.interval not in _NOT_FOR_COUNTS:
        replicates = allowing_for_counts(areas, estimates, replicates, request.random.parent)
    if request.interval not in _NOT_FOR_SELECTION:
        replicates = allowing_for_selection(areas, replicates, request.random.parent)
    advance(1)

    def summariser(theta: Array, rows: slice) -> dict[str, Array]:
        """Errors and intervals. A model that gave no estimates gets the draws' own means."""
        if "theta" in estimates.by_area:
            return _about_estimates(areas, theta, estimates.by_area["theta"][rows], request.ci_prob)
        if draws.tail_df is None:
            return summarise_posterior(theta, request.ci_prob)
        # The exponential of a Student-t variable has no mean.
        return summarise_posterior(theta, request.ci_prob, draws.tail_df[rows], spec.heavy_tails)

    summaries, posterior = collect(areas, replicates, summariser, request.keep_draws, advance)
    if draws.bounds is not None:
        summaries = draws.bounds(summaries)
    summaries = _reaching_ends(areas, summaries)
    notes = dict(estimates.notes)
    no_mean = np.logical_and(summaries.pop("no_mean", False), ~areas.exact)
    for row in np.flatnonzero(no_mean).tolist():
        notes[row] = "; ".join(filter(None, (notes.get(row), MEDIAN_NOTE)))

    groups, convergence = _posterior_groups(areas, posterior, draws.chains)
    asked = Record(
        engine=request.engine,
        interval=request.interval,
        ci_prob=float(request.ci_prob),
        draws=int(request.draws),
        seed=request.random.seed,
    )
    record = merged(estimates.record, draws.record, asked, convergence)
    finished = replace(estimates, by_area=estimates.by_area | summaries, record=record, notes=notes)
    return finished, groups | data_groups(areas)


def _reaching_ends(areas: AreaData, summaries: dict[str, Array]) -> dict[str, Array]:
    """The summaries, with the interval of an estimate of 0 or 100% extended to that value.

    A link rules out a true value of 0, and a sample with no events cannot.
    """
    if not areas.linked:
        return summaries
    return summaries | {
        name: np.where(areas.sampled & (areas.direct == end), end, summaries[name])
        for name, end in zip(("lower", "upper"), areas.scale.domain, strict=True)
    }


def _about_estimates(
    areas: AreaData, draws: Array, centre: Array, level: float
) -> dict[str, Array]:
    """The error and the interval of estimates that the model gave itself."""
    summaries = summarise(draws, centre, level)
    if areas.scale.name == "log":
        # With few areas the draws may have no variance, and a few of them would set the rmse.
        reach = np.maximum(summaries["upper"] - centre, centre - summaries["lower"])
        most = reach * ndtri(0.975) / ndtri((1 + level) / 2)
        summaries["rmse"] = np.minimum(summaries["rmse"], most)
    return summaries


def _posterior_groups(
    areas: AreaData, posterior: dict[str, Array], chains: Chains | None
) -> tuple[Groups, Record]:
    """The group `posterior` and any of a sampler's own, with the record of its convergence."""
    if not posterior:
        return {}, Record()
    if chains is None:
        return {"posterior": posterior_group(areas, posterior, 1)}, Record()
    if "sigma2" in posterior:  # after the parameters, which ArviZ's summary then shows first
        posterior["sigma2"] = posterior.pop("sigma2")
    group = posterior_group(areas, posterior, chains.count, **chains.labels)
    return {"posterior": group} | chains.groups, chains.convergence(group)


def _data_record(areas: AreaData) -> Record:
    table = Record(formula=areas.formula, columns=areas.columns)
    periods = Record() if areas.panel is None else areas.panel.record
    return merged(table, areas.scale.record, areas.record, periods)


def _rerun_code(areas: AreaData, call: Call | None) -> str:
    """Python that gives the result again. What only the user has is named in capitals."""
    if call is None:
        return ""
    if "areas" not in call.arguments:
        return call.code()
    statements = [areas.call.code("areas") if areas.call else "areas = AREAS"]
    if areas.selection is not None:
        statements.append(f"{areas.selection.call.code('areas')}.areas")
    return "\n".join([*statements, call.code()])
