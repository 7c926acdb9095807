"""Islands and small components in the default intervals, against dense matrices and known truth."""

import numpy as np
import pytest
from scipy.linalg import null_space

import cbp_bayes as cb
from cbp_bayes.core.spatial import sparse_factor
from cbp_bayes.core.spatial.islands import with_islands
from cbp_bayes.core.spatial.sar import Lattice, System
from cbp_bayes.data.neighbours.graph import neighbour_graph
from cbp_bayes.studies.catalogue.spatial import ARCHIPELAGO, archipelago, archipelago_pairs

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


@pytest.mark.parametrize("largest_dense", [0, 200])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.97])
def test_scaled_islands_follow_the_matrix_formulas(rho, largest_dense, monkeypatch):
    monkeypatch.setattr(sparse_factor, "LARGEST_DENSE", largest_dense)
    rng = np.random.default_rng(1)
    areas = archipelago(rng)[0]
    graph = neighbour_graph(archipelago_pairs(), areas.area)
    K, tau2, shocks = len(areas), 0.3, rng.uniform(0.5, 2, len(areas))
    seen = areas.sampled & (np.arange(K) != 3)
    variance = np.where(np.arange(K) == 72, 1e-7, areas.variance)[seen]
    plain = Lattice(graph.weights, seen, areas.X[seen], variance, shock_variance=shocks)
    system = System(with_islands(plain, graph.component), rho, tau2)

    mainland = np.arange(K) < ARCHIPELAGO["mainland"].stop
    root = np.linalg.inv(np.eye(K) - rho * graph.weights.toarray() * mainland) * np.sqrt(shocks)
    joined = mainland & seen
    contrasts = null_space(areas.X[joined].T).T
    gain = np.sum((contrasts @ root[joined]) ** 2) / np.sum(contrasts**2 * shocks[joined])
    root[~mainland] *= np.sqrt(gain)
    G = tau2 * root @ root.T
    V = G[seen][:, seen] + np.diag(variance)
    B = variance[:, None] * np.linalg.inv(V)
    posterior = G - G[:, seen] @ np.linalg.solve(V, G[seen])

    np.testing.assert_allclose(system.lattice.spread(rho, np.diag(shocks**0.5)), root, atol=1e-9)
    np.testing.assert_allclose(system.conditional_variance, np.diag(posterior), rtol=1e-6)
    np.testing.assert_allclose(
        system.predict(areas.y[seen, None])[1][:, 0], B @ areas.y[seen], 1e-6
    )
    assert system.log_determinant() == pytest.approx(-np.linalg.slogdet(B)[1])


@pytest.mark.slow
def test_islands_and_small_components_are_covered_at_a_high_rho():
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        areas, truth = archipelago(rng, rho=0.98)
        options = {"method": "eblup-reml", "draws": 300, "rng": rng}
        found = cb.summary(cb.bootstrap(areas, neighbours=archipelago_pairs(), **options))
        covered.append((found["lower"] <= truth) & (truth <= found["upper"]))
    offshore = np.array(covered)[:, ARCHIPELAGO["mainland"].stop :]
    assert offshore.mean() > 0.93


@pytest.mark.parametrize("pairs", [[(0, 1), (2, 3)], [(k, k + 1) for k in range(10, 15)]])
def test_a_map_with_hardly_a_joined_sample_still_has_intervals(pairs):
    y = np.append(np.random.default_rng(1).normal(0, 2, 10), [np.nan] * 6)
    areas = cb.AreaData.from_arrays(y, se=np.where(np.isnan(y), np.nan, 1))
    found = cb.summary(cb.bootstrap(areas, neighbours=pairs, draws=100, rng=1))
    assert (found["lower"] < found["upper"]).all()
