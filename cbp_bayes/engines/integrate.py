"""`integrate`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.drawing import draw_areas
from cbp_bayes.models.estimates import describe, sampled_rows
from cbp_bayes.models.fay_herriot.noisy_covariates import Noisy
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.protocol import Prediction, Regression
from cbp_bayes.models.registry import refuse_structure
from cbp_bayes.models.variances import resolve, warn_if_detached
from cbp_bayes.options.declaration import checked
from cbp_bayes.options.fitting import MODEL
from cbp_bayes.progress import progress
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.results.container import Result
from cbp_bayes.results.draws import Replicates, assemble, check_draws, check_memory
from cbp_bayes.results.quantiles import MEDIAN_NOTE, tail_df, too_skewed


@dataclass(frozen=True)
class Hierarchical:
    """The size model's posterior, in the form that the verbs ask of any fit."""

    model: SizeModel
    attrs: dict[str, Any] = field(default_factory=dict)
    method: str = "hierarchical"

    areas = property(lambda self: self.model.areas)
    variances = property(lambda self: self.model.variances)

    @cached_property
    def prediction(self) -> Prediction:
        model, areas, found = self.model, self.areas, self.model.posterior
        (mean, variance, shrinkage), notes = model.moments(), {}
        if areas.scale.name == "log":
            wild = too_skewed(np.sqrt(variance), tail_df(areas, self.variances.df))
            variance = np.where(wild, 0, variance)
            notes = dict.fromkeys(np.flatnonzero(wild).tolist(), MEDIAN_NOTE)
        *coefficients, slope = found.weight @ found.mean
        log_tau2, power = found.at(found.cells)
        total = sampled_rows(areas, self.variances.value + model.typical)
        regression = Regression(
            beta=model.rough + model.to_beta @ coefficients,
            sd=np.sqrt(total),
            weights=1 / total / np.sum(1 / total),
            basis=sampled_rows(areas, areas.X) @ model.to_beta,
            offset=slope * model.trend,
        )
        scalars = {"tau": found.weight @ np.exp(log_tau2 / 2), "size_power": found.weight @ power}
        scalars["size_slope"] = slope
        return Prediction(
            mean,
            shrinkage,
            lambda: variance,
            regression=regression,
            scalars=scalars,
            attrs=self.attrs,
            notes=notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> tuple[Array, Array, Array]:
        return self.model.parameters(draws, random.simulation)

    def draw(self, refits: tuple[Array, Array, Array], random: Streams) -> Replicates:
        return self.model.replicates(*refits, random)


def integrate(
    areas: AreaData,
    *,
    variances: Any = "auto",
    draws: int = 2000,
    ci_prob: float = 0.95,
    keep_draws: bool = True,
    rng: Seed = None,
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
    call = checked(integrate, locals(), MODEL)
    refuse_structure(areas, "cb.integrate", allowed=("covariate_se",))
    warnings, resolved = check_draws(draws, ci_prob), resolve(areas, variances)
    check_memory(areas, draws, keep_draws * (1 + (resolved.sampler is not None)))
    parent, seed = generator(rng)
    with progress("Integrating", total=2) as advance:
        if areas.covariate_se is None:
            model = Hierarchical(SizeModel.of(areas, resolved))
        else:
            pilot = Noisy.given(areas, "eblup-reml", resolved)
            sized = SizeModel.of(pilot.areas, resolved, added=pilot.added)
            model = Hierarchical(sized, pilot.prediction.attrs)
        point = replace(describe(model), call=call.seeded(seed))
        summaries, posterior = draw_areas(
            model, point, "posterior", draws, ci_prob, keep_draws, Streams(parent), advance
        )
    warnings += warn_if_detached(resolved)
    attrs = {"ci_prob": float(ci_prob), "draws": int(draws), "seed": seed}
    attrs |= {"variances_note": resolved.note} if resolved.note else {}
    return assemble(
        areas, point, summaries, posterior, warnings, engine="quadrature", interval="posterior",
        **attrs,
    )  # fmt: skip
