"""Simulate noisy covariates afresh, for a bootstrap."""

from collections.abc import Iterator

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.measurement_error.calibration import Calibration, calibrate
from cbp_bayes.data.areas import AreaData

#: The bootstrap publishes the covariates afresh this many times, and shares each among replicates.
_BATCHES = 10


def republished(
    areas: AreaData, calibration: Calibration, beta: Array, draws: int, rng: np.random.Generator
) -> Iterator[tuple[int, Calibration, Array, Array]]:
    """Simulate the covariates with new errors, for a batch of replicates at a time.

    Gives the batch's size, the refitted calibration, what that makes of the observed covariates,
    and the sampled areas' regression on the new ones.
    """
    assert areas.covariate_se is not None
    for members in np.array_split(np.arange(draws), min(draws, _BATCHES)):
        _, (published,) = calibration.simulate(1, rng)
        refitted = calibrate(published, areas.covariate_se)
        X = refitted.expected(calibration.published)
        mean = calibration.expected(published) @ beta
        yield len(members), refitted, X, mean[areas.sampled]
