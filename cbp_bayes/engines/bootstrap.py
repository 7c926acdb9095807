"""`bootstrap`."""

from functools import partial
from typing import Any

from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.pipeline import finish
from cbp_bayes.engines.table import choose, choose_interval, choose_method
from cbp_bayes.models.protocol import Request, Settings, spec_of
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.fitting import METHOD, MODEL
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.results.container import Result, pack
from cbp_bayes.results.draws import check_memory, kept_arrays


@declared(METHOD, *MODEL)
def bootstrap(
    areas: AreaData,
    *,
    method: str = "auto",
    variances: Any = "auto",
    neighbours: Any = None,
    guard: bool = True,
    interval: str = "auto",
    draws: int = 2000,
    ci_prob: float = 0.95,
    keep_draws: bool = True,
    rng: Seed = None,
    call: Call = UNBOUND,
) -> Result:
    """Estimate every area, with an interval and draws. The estimates are those of `fit`.

    Args:
        areas: The data.
        method: As in `fit`, but `auto` is also `cbp` with any interval other than `sized`.
            `direct` gets the usual z or t intervals, whatever `interval` is.
        variances: As in `fit`. The uncertainty of modelled variances goes into the intervals.
        neighbours: As in `fit`.
        guard: As in `fit`.
        interval: `sized` covers at its level on average over small areas as over large ones. For
            every method it is the Laird-Louis bootstrap of `cbp-sized`; with neighbours or time
            it is a posterior, and nothing is refitted. `auto` is `sized`. `adjusted` refits the
            method itself, and covers on average over all areas. `fab` covers in each sampled area
            whatever the model, and is wider; its draws are the sized ones under blended
            variances, and otherwise the adjusted ones.
            `laird-louis` and `naive` are textbook forms, which cover too little for the paper's
            methods. For `cbp-sized`, `adjusted` and `laird-louis` have the refits of `sized`
            without its widening, and the latter also without its allowance for counts.
        draws: Number of replicates.
        ci_prob: Level of the intervals.
        keep_draws: With `False`, draws by area are summarised and dropped, so memory stays small.
        rng: A seed or a NumPy Generator. Without one, a fresh seed is drawn and recorded.

    Returns:
        The groups `estimates`, `posterior`, `observed_data` and `constant_data`, in the
        container that `pm.sample` returns on the installed stack.
    """
    spec = spec_of(areas, neighbours)
    settings = choose_method(areas, spec, Settings(method, variances, neighbours, guard), interval)
    model = choose("bootstrap", spec, settings.method)
    call = call.using(method=settings.method)
    interval = choose_interval(model, spec, interval)
    if interval != "direct":
        call = call.using(interval=interval)
    check_memory(areas, draws, kept_arrays(areas, variances, keep_draws) + model.arrays)
    request = Request("bootstrap", interval, draws, ci_prob, keep_draws, Streams(*generator(rng)))
    return pack(finish(model, spec, partial(model.fit, areas, settings), call, request))
