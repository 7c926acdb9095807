"""Draws of theta given y, when the areas' effects are independent."""

from collections.abc import Callable

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.variances import Variances
from cbp_bayes.randomness import Streams


def conditional_draws(
    areas: AreaData,
    variances: Variances,
    draws: int,
    mean: Callable[[slice], Array],
    effect: Callable[[slice], Array],
    random: Streams,
    slope: float = 0.0,
) -> Callable[[slice], dict[str, Array]]:
    """For a block of areas, draws from N(y + B (mean - y), B effect), B being the shrinkage.

    `mean` and `effect` give the regression and the effects' variance as (areas, draws).

    Where variances rise with the level by `slope`, so does the variance of theta given y, while
    its mean stays linear (Morris 1983). That is applied only where it widens, so that a sample
    which missed the large values gains nothing, and the slope is held to 1 for each sd of effect.
    """
    draw_variances = variances.sampler(random.scales, draws) if variances.sampler else None
    y = np.where(areas.sampled, areas.y, 0)[:, None]

    def draw(rows: slice) -> dict[str, Array]:
        variance = draw_variances(rows) if draw_variances else variances.value[rows, None]
        theta, spread = mean(rows), effect(rows)
        B = variance + spread
        np.divide(variance, B, out=B)
        B[~areas.sampled[rows]] = 1
        theta -= y[rows]
        if slope:
            rise = np.maximum((B - 1) * theta * np.sign(slope), 0)
            spread = spread + rise * np.minimum(abs(slope) * spread, np.sqrt(spread))
        theta *= B
        theta += y[rows]
        B *= spread
        noise = random.normals.standard_normal(theta.shape)
        noise *= np.sqrt(B, out=B)
        theta += noise
        return {"theta": theta, "sigma2": variance} if draw_variances else {"theta": theta}

    return draw
