"""`bootstrap`."""

from dataclasses import replace
from typing import Any

from cbp_bayes.data.areas import AreaData
from cbp_bayes.errors import InputError, listing, warn
from cbp_bayes.models.drawing import draw_areas
from cbp_bayes.models.estimates import describe
from cbp_bayes.models.frequentist import BOUNDS
from cbp_bayes.models.protocol import Settings, Support
from cbp_bayes.models.registry import choose, fit_model
from cbp_bayes.models.variances import warn_if_detached
from cbp_bayes.options.declaration import checked
from cbp_bayes.options.fitting import METHOD, MODEL
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.results.container import Result
from cbp_bayes.results.draws import assemble, check_draws, check_memory


def _interval(support: Support, wanted: str) -> str:
    if wanted == "auto" or support.intervals == ("direct",):
        return support.intervals[0]
    if wanted not in support.intervals:
        named = " and ".join(f"{name}=" for name in support.needs) or "this method"
        raise InputError(
            f'interval="{wanted}" has no form with {named}. Use {listing(support.intervals)}.'
        )
    return wanted


def bootstrap(
    areas: AreaData,
    *,
    method: str = "cbp",
    variances: Any = "auto",
    neighbours: Any = None,
    guard: bool = True,
    interval: str = "auto",
    draws: int = 2000,
    ci_prob: float = 0.95,
    keep_draws: bool = True,
    rng: Seed = None,
) -> Result:
    """Estimate every area, with an interval and draws. The estimates are those of `fit`.

    Args:
        areas: The data.
        method: As in `fit`. `direct` gets the usual z or t intervals, whatever `interval` is.
        variances: As in `fit`. The uncertainty of modelled variances goes into the intervals.
        neighbours: As in `fit`.
        guard: As in `fit`.
        interval: `sized` lets the effects' mean and spread depend on an area's sample size, and
            covers at its level on average over small areas as over large ones. `adjusted` does so
            on average over all areas. `auto` is `sized` where the model has it. `fab` covers in
            each sampled area whatever the model, and is wider; its draws are the sized ones under
            blended variances, and otherwise the adjusted ones.
            `laird-louis` and `naive` cover too little, and are there for comparisons.
        draws: Number of replicates.
        ci_prob: Level of the intervals.
        keep_draws: With `False`, draws by area are summarised and dropped, so memory stays small.
        rng: A seed or a NumPy Generator. Without one, a fresh seed is drawn and recorded.

    Returns:
        The groups `estimates`, `posterior`, `observed_data` and `constant_data`, in the
        container that `pm.sample` returns on the installed stack.
    """
    call = checked(bootstrap, locals(), [METHOD], MODEL)
    settings = Settings(method, variances, neighbours, guard)
    kind = choose(areas, settings)
    interval, warnings = _interval(kind.support, interval), check_draws(draws, ci_prob)
    known = areas.effective_n is None or (isinstance(variances, str) and variances == "known")
    check_memory(areas, draws, keep_draws * (2 - known) + kind.support.arrays)
    parent, seed = generator(rng)

    with progress("Resampling", total=2) as advance:
        model = fit_model(kind, areas, settings)
        named = call if interval == "direct" else call.using(interval=interval)
        point = replace(describe(model), call=named.seeded(seed))
        drawn = "sized" if (interval, model.variances.label) == ("fab", "blend") else interval
        summaries, posterior = draw_areas(
            model, point, drawn, draws, ci_prob, keep_draws, Streams(parent), advance
        )
        if interval in BOUNDS:
            summaries = BOUNDS[interval](model, summaries, ci_prob)
    if interval == "naive" and point.scalars.get("tau") == 0:
        warnings += (
            warn(
                "tau is 0, so the naive intervals have no width. Leave interval= out.", "coverage"
            ),
        )
    if interval != "direct":
        warnings += warn_if_detached(model.variances)
    attrs = {"interval": interval, "ci_prob": float(ci_prob), "draws": int(draws), "seed": seed}
    if interval == "sized" and model.variances.detached is not None:
        attrs["variances_note"] = model.variances.note
    return assemble(areas, point, summaries, posterior, warnings, **attrs)
