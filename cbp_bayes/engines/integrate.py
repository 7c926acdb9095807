"""`integrate`."""

from functools import partial
from typing import Any

from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.pipeline import finish
from cbp_bayes.engines.table import choose
from cbp_bayes.models.protocol import Request, Settings, spec_of
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.fitting import MODEL
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.results.container import Result, pack
from cbp_bayes.results.draws import check_memory, kept_arrays


@declared(*MODEL)
def integrate(
    areas: AreaData,
    *,
    variances: Any = "auto",
    draws: int = 2000,
    ci_prob: float = 0.95,
    keep_draws: bool = True,
    rng: Seed = None,
    call: Call = UNBOUND,
) -> Result:
    """Fit the hierarchical model by numerical integration, with no sampler to tune.

    It averages over tau, over how the effects' spread depends on an area's sample size, and over
    that size as a predictor. Estimates are posterior means, and do not depend on the seed.

    Args:
        areas: The data, for one period.
        variances: As in `fit`. The uncertainty of modelled variances goes into the intervals.
        draws: Number of independent draws from the posterior, which give the intervals.
        ci_prob: Level of the equal-tailed intervals.
        keep_draws: With `False`, draws by area are summarised and dropped, so memory stays small.
        rng: A seed or a NumPy Generator. Without one, a fresh seed is drawn and recorded.

    Returns:
        The groups of `bootstrap`.
    """
    spec = spec_of(areas)
    model = choose("integrate", spec)
    check_memory(areas, draws, kept_arrays(areas, variances, keep_draws))
    random = Streams(*generator(rng))
    request = Request("quadrature", "posterior", draws, ci_prob, keep_draws, random)
    settings = Settings(variances=variances)
    return pack(finish(model, spec, partial(model.fit, areas, settings), call, request))
