"""The weights of the studies' two-stage samples."""

from types import SimpleNamespace

import numpy as np
import pytest

from cbp_bayes.studies.catalogue.clusters import Clustered


@pytest.mark.parametrize("design", ["domains", "strata"])
def test_the_weights_add_up_to_the_population(design):
    """With clusters of one size, that holds in every sample."""
    population = SimpleNamespace(y=np.arange(300.0), truth=np.zeros(3))
    units = Clustered(population, np.full(30, 10), np.repeat([0, 1, 2], [5, 10, 15]), n=4)
    sample = units.sample(np.random.default_rng(0), design)
    assert sample["weight"].sum() == pytest.approx(300)
    assert (sample["y"] // 10 == sample["cluster"]).all()
