"""The spatial model with modelled variances, and with an area that no sample reaches."""

import numpy as np
import pytest

import cbp_bayes as cb
from cbp_bayes.models.protocol import Settings
from cbp_bayes.models.spatial import Spatial, SpatialRefits
from cbp_bayes.randomness import Streams

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


@pytest.fixture(scope="module")
def model():
    """A road of 30 areas, and an island with no sample."""
    rng = np.random.default_rng(1)
    y = np.append(rng.normal(0, 1.5, 30), np.nan)
    se = np.append(0.5 * np.sqrt(rng.chisquare(4, 30) / 4), np.nan)
    areas = cb.AreaData.from_arrays(y, se=se, n=np.append(np.full(30, 5), 0))
    return Spatial.fit(areas, Settings("eblup-reml", neighbours=[(k, k + 1) for k in range(29)]))


def test_each_draw_has_the_sampling_variance_drawn_for_it(model):
    refits = SpatialRefits(np.zeros(2000), np.full(2000, 1e4), np.ones(2000))
    drawn = model.draw(refits, Streams(np.random.default_rng(1))).areas(slice(0, 30))
    z = (drawn["theta"] - model.areas.y[:30, None]) / np.sqrt(drawn["sigma2"])
    assert drawn["sigma2"].std(axis=1).min() > 0
    assert z.std() == pytest.approx(1, abs=0.01)


def test_an_island_varies_as_the_sampled_effects_do_and_has_a_larger_mse(model):
    variance = model.prediction.variance()[30]
    assert variance == model.effect_variance
    assert variance < model.prediction.mse()[30] < 1.3 * variance
