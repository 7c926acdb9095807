"""The spatial mathematics at its edges: no neighbours, and criteria that rounding defeats."""

import numpy as np
import pytest
from scipy import sparse

from cbp_bayes.core.optimise import FULL
from cbp_bayes.core.spatial.moran import moran_test
from cbp_bayes.core.spatial.sar import Lattice, System
from cbp_bayes.core.spatial.search import Surface

K = 12
WAVE = np.sin(np.arange(K))


def surface(y):
    step = np.roll(np.eye(K), 1, axis=0)
    weights = sparse.csc_array((step + step.T) / 2)
    lattice = Lattice(weights, np.ones(K, bool), np.full((K, 1), K**-0.5), np.ones(K))
    return Surface(lattice, y[:, None], "eblup-reml", 100, FULL)


def test_a_point_that_cannot_be_factorised_does_not_spoil_the_others(monkeypatch):
    sums = System.sums

    def failing_at_negative_rho(system, *arguments, **options):
        if system.rho < 0:
            raise np.linalg.LinAlgError
        return sums(system, *arguments, **options)

    monkeypatch.setattr(System, "sums", failing_at_negative_rho)
    values = surface(WAVE)([(0.5, 0.0), (-0.5, 0.0)])
    assert values[0] == surface(WAVE)([(0.5, 0.0)])[0] < np.inf
    assert values[1] == np.inf


def test_a_criterion_that_is_nowhere_finite_gives_no_parameters():
    with pytest.raises(FloatingPointError, match="not finite"):
        surface(WAVE * np.nan).parameters()


def test_areas_with_no_neighbours_are_not_tested_for_pattern():
    assert np.isnan(moran_test(WAVE, np.ones((K, 1)), np.ones(K), sparse.csr_array((K, K))).p)
