"""`bootstrap`."""

from typing import Any

from cbp_bayes.data.areas import AreaData, check_areas
from cbp_bayes.errors import InputError, check_choice, warn
from cbp_bayes.fitting.independent import IndependentFit
from cbp_bayes.fitting.point import DirectFit, fit_model
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Seed, generator
from cbp_bayes.resampling import frequentist, laird_louis, spatial
from cbp_bayes.resampling.draws import (
    allowing_for_counts,
    assemble,
    check_draws,
    check_memory,
    collect,
)
from cbp_bayes.results.container import Result

INTERVALS = ("adjusted", "laird-louis", "naive", "fab")


def bootstrap(
    areas: AreaData,
    *,
    method: str = "cbp",
    variances: Any = "auto",
    neighbours: Any = None,
    interval: str = "adjusted",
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
        interval: `adjusted` covers at its level on average over areas. `fab` covers in each
            sampled area whatever the model, and is wider; its draws are the adjusted ones.
            `laird-louis` and `naive` cover too little, and are there for comparisons.
        draws: Number of replicates.
        ci_prob: Level of the intervals.
        keep_draws: With `False`, draws by area are summarised and dropped, so memory stays small.
        rng: A seed or a NumPy Generator. Without one, a fresh seed is drawn and recorded.

    Returns:
        The groups `estimates`, `posterior`, `observed_data` and `constant_data`, in the
        container that `pm.sample` returns on the installed stack.
    """
    check_areas(areas)
    check_choice("interval", interval, INTERVALS)
    warnings = check_draws(draws, ci_prob)
    if interval == "fab" and neighbours is not None:
        raise InputError('interval="fab" has no spatial form. Use "adjusted", or drop neighbours.')
    modelled = areas.effective_n is not None and not (
        isinstance(variances, str) and variances == "known"
    )
    check_memory(areas, draws, keep_draws * (1 + modelled) + 8 * (neighbours is not None))
    random, seed = generator(rng)

    with progress("Resampling", total=2) as advance:
        model = fit_model(areas, method, variances, neighbours)
        if isinstance(model, DirectFit):
            interval, replicates = "direct", frequentist.direct_replicates(model, draws, random)
        elif isinstance(model, IndependentFit):
            replicates = laird_louis.replicates(model, interval, draws, random)
        else:
            replicates = spatial.replicates(model, interval, draws, random)
        if interval in ("adjusted", "fab"):
            replicates = allowing_for_counts(areas, model.estimates, replicates, random)
        advance(1)
        theta = model.estimates.by_area["theta"]
        summaries, posterior = collect(areas, theta, replicates, ci_prob, keep_draws, advance)
        if isinstance(model, DirectFit):
            summaries = frequentist.direct_bounds(model, ci_prob)
        elif interval == "fab" and isinstance(model, IndependentFit):
            summaries = frequentist.with_fab_bounds(model, summaries, ci_prob)
    if interval == "naive" and model.estimates.scalars["tau"] == 0:
        warnings += (
            warn('tau is 0, so the naive intervals have no width. Use interval="adjusted".'),
        )
    attrs = {"interval": interval, "ci_prob": float(ci_prob), "draws": int(draws), "seed": seed}
    return assemble(areas, model.estimates, summaries, posterior, warnings, **attrs)
