"""Draws of theta given y, when the areas' effects are independent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.variances import Variances
from cbp_bayes.randomness import Streams
from cbp_bayes.results.draws import Replicates


def widened(effect: Array, predicted: Array, slope: float) -> Array:
    """The effects' variance, at their `predicted` values, if variances rise with the level.

    The variance of theta given y then rises by the same `slope`, while its mean stays linear
    (Morris 1983). That is applied only where it widens, so that a sample which missed the large
    values gains nothing, and the slope is held to 1 for each sd of effect.
    """
    rise = np.maximum(predicted * np.sign(slope), 0)
    return effect + rise * np.minimum(abs(slope) * effect, np.sqrt(effect))


@dataclass(frozen=True)
class ThetaGivenY:
    """Draws of the parameters, and under each N(y + B (mean - y), B effect), B the shrinkage."""

    areas: AreaData
    variances: Variances
    mean: Callable[[Any], Array]  # the regression for some rows, as (areas, draws)
    effect: Callable[[slice], Array]  # the effects' variance, likewise
    parameters: dict[str, Array]  # draws along the first axis
    slope: float = 0.0  # as in `Variances`

    def __len__(self) -> int:
        return len(self.parameters["beta"])

    def draw(self, random: Streams) -> Replicates:
        """One draw of theta for each draw of the parameters, made a block of areas at a time."""
        sampler = self.variances.sampler
        draw_variances = sampler(random.scales, len(self)) if sampler else None
        y = np.where(self.areas.sampled, self.areas.y, 0)[:, None]

        # The arithmetic is in place, as these are the largest arrays of a bootstrap.
        def draw_block(rows: slice) -> dict[str, Array]:
            variance = draw_variances(rows) if draw_variances else self.variances.value[rows, None]
            effect = self.effect(rows)
            B = variance + effect
            np.divide(variance, B, out=B)
            B[~self.areas.sampled[rows]] = 1
            theta = self.mean(rows)
            theta -= y[rows]
            if self.slope:
                effect = widened(effect, (B - 1) * theta, self.slope)
            theta *= B
            theta += y[rows]
            B *= effect
            noise = random.normals.standard_normal(theta.shape)
            noise *= np.sqrt(B, out=B)
            theta += noise
            return {"theta": theta, "sigma2": variance} if draw_variances else {"theta": theta}

        return Replicates(len(self), draw_block, self.parameters)


def naive(given_fits: Callable[[Any], ThetaGivenY], fits: Any, draws: int) -> ThetaGivenY:
    """Take one fit's parameters as known in every draw, and the sampling variances too."""
    theta = given_fits(fits._make(np.repeat(values, draws, axis=-1) for values in fits))
    return replace(theta, variances=replace(theta.variances, sampler=None))


def shuffled(batches: list[ThetaGivenY], rng: np.random.Generator) -> ThetaGivenY:
    """All batches' draws in a random order, so that any run of draws stands for them all."""
    order = rng.permutation(sum(map(len, batches)))
    return replace(
        batches[0],
        mean=lambda rows: np.hstack([batch.mean(rows) for batch in batches]).take(order, axis=1),
        effect=lambda rows: np.hstack([batch.effect(rows) for batch in batches]).take(
            order, axis=1
        ),
        parameters={
            name: np.concatenate([batch.parameters[name] for batch in batches])[order]
            for name in batches[0].parameters
        },
    )
