from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import cbp_bayes as cb
from cbp_bayes.core.fay_herriot import size_posterior
from cbp_bayes.core.spatial import posterior as spatial_posterior
from cbp_bayes.core.spatial import sar, search, sparse_factor
from cbp_bayes.data.neighbours.graph import spatial_weights
from cbp_bayes.models import spatial
from cbp_bayes.models.protocol import Settings
from cbp_bayes.models.spatial import Spatial
from cbp_bayes.randomness import Streams
from cbp_bayes.studies.catalogue.spatial import planar_pairs, simulated_map
from cbp_bayes.studies.scenarios.simulated import grid_neighbours
from tests import dense_spatial, literal

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


@pytest.fixture
def as_at_scale(monkeypatch):
    """Small maps take the path of large ones."""
    monkeypatch.setattr(sparse_factor, "LARGEST_DENSE", 0)
    monkeypatch.setattr(search, "THOROUGH", 0)


def weights(K, islands=0):
    return spatial_weights(planar_pairs(K - islands), np.arange(K))


def covariance(W, rho):
    root = np.linalg.inv(np.eye(W.shape[0]) - rho * W.toarray())
    return root @ root.T


def survey(seed, K, unsampled=0):
    y, X, variance = literal.survey(seed, K=K)
    y += np.linalg.solve(np.eye(K) - 0.8 * weights(K), np.random.default_rng(seed).normal(size=K))
    y[:unsampled] = variance[:unsampled] = np.nan
    return y, X, variance


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    K=st.sampled_from([20, 210, 260]),
    rho=st.floats(-0.98, 0.998),
    tau2=st.sampled_from([1e-4, 0.3, 50]),
    alpha=st.floats(0, 1),
)
def test_one_factor_gives_the_matrix_formulas(K, rho, tau2, alpha):
    y, X, variance = literal.survey(K, K=K, decades=3)
    variance[7], seen, W = 1e-7, np.arange(K) % 9 > 0, weights(K, islands=3)
    y, X, variance, eye = y[seen], X[seen], variance[seen], np.eye(seen.sum())
    system = sar.System(sar.Lattice(W, seen, X, variance), rho, tau2)
    G = tau2 * covariance(W, rho)
    V = G[seen][:, seen] + np.diag(variance)
    B = variance[:, None] * np.linalg.inv(V)
    posterior = G - G[:, seen] @ np.linalg.solve(V, G[seen])
    np.testing.assert_allclose(system.conditional_variance, np.diag(posterior), 1e-5, 1e-8)
    np.testing.assert_allclose(system.prior_variance(), np.diag(G), rtol=1e-7)
    np.testing.assert_allclose(system.shrinkage, np.diag(B), rtol=1e-5)
    assert system.log_determinant() == pytest.approx(-np.linalg.slogdet(B)[1], abs=1e-6)
    assert system.totals() == pytest.approx((np.sum(np.diag(B) / variance), np.sum(B**2)), 1e-5)
    labelled = system.true_alpha(np.array(alpha), system.totals())
    theta, risk = literal.general(
        y, X, np.diag(variance), G[seen][:, seen], eye, eye, eye, labelled
    )
    beta, effects = sar.regress(system, y[:, None], np.array([alpha]))
    np.testing.assert_allclose((X @ beta + effects[seen])[:, 0], theta, atol=1e-5)
    assert sar.risk_at(system, y - X @ beta[:, 0], alpha) == pytest.approx(risk, abs=1e-3)


def check_against_dense(method, K):
    y, X, variance = survey(K, K, unsampled=2)
    expected = dense_spatial.fit(y, X, variance, weights(K), method)
    areas = cb.AreaData.from_arrays(y, X, var=variance)
    found = cb.fit(areas, method=method, neighbours=planar_pairs(K), guard=False)
    for name in ("theta", "rho", "tau", "alpha"):
        np.testing.assert_allclose(found[name], expected[name], atol=4e-4, err_msg=name)


@pytest.mark.parametrize("method", sar.METHODS)
def test_the_fit_is_the_dense_one(method):
    check_against_dense(method, 30)


@pytest.mark.parametrize("method", ["cbp", "eblup-reml", "eblup-adjusted"])
def test_the_search_of_large_maps_finds_the_dense_fit(method, as_at_scale):
    check_against_dense(method, 90)


@pytest.mark.parametrize("method", ["cbp", "eblup-reml"])
def test_refits_on_the_shared_grid_come_close_to_full_fits(method):
    rng, variance, W = np.random.default_rng(1), np.geomspace(0.05, 1, 100), weights(100)
    lattice = sar.Lattice(W, variance > 0, np.full((100, 1), 0.1), variance)
    y = lattice.spread(0.6, rng.normal(0, 0.6, (100, 5))) + rng.normal(0, variance**0.5, (5, 100)).T

    def predicted(found, column):
        system = sar.System(lattice, found[0], found[1])
        beta, effects = sar.regress(system, column[:, None], found[2:3])
        return (lattice.basis @ beta + effects)[:, 0]

    refits = search.refit_rho(lattice, y, method, 100, lambda _: None)
    for refit, column in zip(refits.T, y.T, strict=True):
        full = search.fit_rho(lattice, column, method, 100, 0, lambda _: None)
        gap = (predicted(refit, column) - predicted(full, column)) / np.sqrt(variance)
        assert np.sqrt(np.mean(gap**2)) < 0.06


def test_draws_at_known_parameters_have_the_conditional_moments(as_at_scale):
    y, X, variance = survey(2, 40, unsampled=2)
    expected = dense_spatial.fit(y, X, variance, weights(40), "cbp")
    areas = cb.AreaData.from_arrays(y, X, var=variance)
    found = cb.bootstrap(areas, neighbours=planar_pairs(40), interval="naive", draws=4000, rng=1)
    z = (found["posterior"]["theta"].to_numpy()[0] - expected["theta"]) / expected[
        "variance"
    ] ** 0.5
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(4000)
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(8000)


def test_shared_refits_cover_on_a_large_map(monkeypatch):
    monkeypatch.setattr(spatial, "REFIT_CELLS", 0)
    areas, truth = simulated_map(np.random.default_rng(1), K=700)
    found = cb.bootstrap(areas, neighbours=planar_pairs(700), interval="adjusted", draws=400, rng=1)
    assert len(np.unique(found["posterior"]["tau"])) <= spatial.LEAST_REFITS
    inside = (found["estimates"]["lower"] < truth) & (truth < found["estimates"]["upper"])
    assert inside.mean() == pytest.approx(0.95, abs=0.03)


def test_the_grid_gives_the_posterior_of_the_matrix_formulas():
    (y, X, variance), W = survey(5, 30), weights(30, islands=2)
    basis, stretch = np.linalg.qr(X)[0], np.sqrt(variance)
    y -= basis @ (basis.T @ y)
    lattice = sar.Lattice(W, variance > 0, basis, variance, shock_variance=stretch)
    rho, tau2, weight = spatial_posterior.posterior(lattice, y, lambda _: None)
    rhos, logs = np.linspace(-0.975, 0.975, 40), np.linspace(-4, 3, 36)
    density = size_posterior.log_prior(
        logs, size_posterior.POWER_MEAN, y @ y / 28 + np.median(variance)
    )
    density = np.tile(density, (40, 1))
    for row, column in np.ndindex(density.shape):
        root = np.linalg.inv(np.eye(30) - rhos[row] * W.toarray())
        V = np.exp(logs[column]) * (root * stretch) @ root.T + np.diag(variance)
        density[row, column] -= literal.restricted_deviance(y, X, V) / 2
    expected = np.exp(density) / np.exp(density).sum()
    for power in (1, 2):
        assert weight @ rho**power == pytest.approx(expected.sum(1) @ rhos**power, abs=0.02)
        assert weight @ np.log(tau2) ** power == pytest.approx(
            expected.sum(0) @ logs**power, abs=0.02
        )


def test_islands_do_not_draw_the_intervals_rho_to_one():
    rng, pairs = np.random.default_rng(1), planar_pairs(36)
    areas = cb.AreaData.from_arrays(rng.normal(0, 1.2, 40), se=1)
    for interval in ("sized", "adjusted"):
        options = {"method": "eblup-reml", "interval": interval, "draws": 60, "rng": 1}
        assert cb.bootstrap(areas, neighbours=pairs, **options)["posterior"]["rho"].median() < 0.8


def test_sized_intervals_follow_a_spread_that_grows_with_the_errors():
    rng, variance = np.random.default_rng(1), np.geomspace(0.02, 1, 120)
    y = np.sqrt(variance) * (1.5 * rng.standard_normal(120) + rng.standard_normal(120))
    areas, widths = cb.AreaData.from_arrays(y, var=variance), {}
    for interval in ("auto", "adjusted"):
        options = {"method": "eblup-reml", "interval": interval, "draws": 200, "rng": 1}
        found = cb.bootstrap(areas, neighbours=planar_pairs(120), **options)["estimates"]
        widths[interval] = (found["upper"] - found["lower"])[-30:].mean()
    assert widths["auto"] > 1.3 * widths["adjusted"]


def test_areas_that_are_cut_off_stay_with_the_data_when_rho_nears_one():
    rng, (row, column) = np.random.default_rng(1), np.divmod(np.arange(64), 8)
    y = 15 + ((row - 3.5) ** 2 + (column - 3.5) ** 2) / 2 + rng.standard_normal(64)
    gaps, pairs = (
        [np.nan] * 3,
        pd.concat([grid_neighbours(), pd.DataFrame({"area": [65], "neighbour": 66})]),
    )
    areas = cb.AreaData.from_arrays([*y, *gaps], se=[1] * 64 + gaps)
    dense = dense_spatial.fit(
        areas.y, areas.X, areas.variance, spatial_weights(pairs, areas.area), "cbp"
    )
    assert dense["theta"][64] > 100
    result = cb.bootstrap(areas, neighbours=pairs, guard=False, draws=200, rng=1)
    found = result["estimates"]
    np.testing.assert_allclose(found["theta"][:64], dense["theta"][:64], atol=1e-3)
    np.testing.assert_allclose([*found["theta"][64:], *found["beta"]], y.mean(), atol=0.5)
    np.testing.assert_allclose((found["upper"] - found["lower"])[64:], 4 * y.std(), rtol=0.3)
    assert result["posterior"]["beta"].std() < 1
    assert "no neighbours" in str(found["note"][64].item())


@pytest.mark.parametrize("method", ["cbp", "eblup-reml", "eblup-ml"])
def test_the_log_scale_is_undone_as_for_independent_effects(method):
    y, X, variance = literal.survey(3, K=12)
    y[0] = variance[0] = np.nan
    areas = cb.AreaData.from_arrays(np.exp(y), X, var=variance * np.exp(2 * y), transform="log")
    plain, pairs = cb.fit(areas, method=method, guard=False), planar_pairs(12)
    model = Spatial.fit(areas, Settings(method, neighbours=pairs))
    same = replace(model, rho=0.0, tau2=float(plain["tau"]) ** 2, beta=plain["beta"].values)
    found = same.prediction
    np.testing.assert_allclose(np.exp(found.mean + found.mse() / 2), plain["theta"], rtol=1e-6)


def test_one_exact_area_does_not_pull_tau_to_zero():
    rng, se, flat = np.random.default_rng(1), np.append(0, np.full(29, 0.5)), 0
    for _ in range(5):
        y = 0.7 * rng.standard_normal(30) + se * rng.standard_normal(30)
        areas = cb.AreaData.from_arrays(y, se=se, zero_variance="exact")
        model = Spatial.fit(areas, Settings("eblup-ml", neighbours=planar_pairs(30)))
        flat += np.median(model.prediction.mse()) < 0.05
        assert model.prediction.mean[0] == pytest.approx(y[0], abs=1e-5)
    assert flat == 0
    random = Streams(rng)
    drawn = model.draw(model.refit("adjusted", 40, random), random).areas(slice(None))["theta"]
    assert drawn[0].std() < 1e-3 < 0.2 < drawn[1].std()


def test_graphs_too_large_to_factorise_are_refused():
    areas = cb.AreaData.from_arrays(np.arange(250_001), se=1)
    with pytest.raises(cb.InputError, match="at most 250,000 areas"):
        cb.fit(areas, neighbours=[(0, 1)])
    hub = sparse.coo_array((np.ones(9000), (np.zeros(9000, int), np.arange(9000))), (9000, 9000))
    with pytest.raises(cb.InputError, match="one has 8,999 neighbours"):
        cb.fit(cb.AreaData.from_arrays(np.arange(9000), se=1), neighbours=hub)
