"""The CBP under the size model and its bootstrap, against matrix formulas and a literal loop."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.core.fay_herriot.size_cbp import DataSets
from cbp_bayes.core.fay_herriot.size_refits import SpreadGrid
from cbp_bayes.core.measurement_error.calibration import calibrate
from cbp_bayes.models.fay_herriot.size_model import SizeModel
from cbp_bayes.models.variances import resolve
from cbp_bayes.randomness import Streams
from tests import literal_size as literal
from tests.literal import survey

SIZED = {"method": "cbp-sized", "variances": "known"}
pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


def sized(seed, **options):
    """The areas, and y, X, the variances and z for the formulas."""
    y, X, variance = survey(seed, **options)
    n = 20 / variance * np.exp(np.random.default_rng(seed).normal(0, 0.2, len(y)))
    areas = cb.AreaData.from_arrays(y, X, var=variance, n=n)
    return areas, (y, X, variance, literal.log_smallness(n))


@pytest.mark.parametrize(("seed", "K", "p"), [(1, 8, 1), (2, 20, 2), (3, 30, 4), (4, 15, 3)])
def test_the_fit_is_the_stated_one(seed, K, p):
    areas, data = sized(seed, K=K, p=p)
    found = cb.fit(areas, **SIZED)
    tau2 = float(found["tau"]) ** 2
    gamma = float(found["size_power"])
    np.testing.assert_allclose([np.log(tau2), gamma], literal.posterior_mean(*data), atol=0.01)

    expected = literal.at_spread(*data, tau2, gamma)
    assert float(found["alpha"]) == pytest.approx(expected.alpha, abs=1e-4)
    at_found_alpha = literal.at_alpha(*data, tau2, gamma, float(found["alpha"]))
    assert float(found["sure"]) == pytest.approx(at_found_alpha.sure, abs=1e-9)
    coefficients = np.append(found["beta"], found["size_slope"])
    np.testing.assert_allclose(coefficients, expected.coefficients, atol=1e-5)
    np.testing.assert_allclose(found["theta"], literal.conditional(expected, *data)[0], atol=1e-5)
    np.testing.assert_allclose(found["leverage"], expected.hat.diagonal(), atol=1e-5)


@pytest.mark.parametrize("bend", [0, 0.6, 1, 3])
def test_alpha_is_that_of_least_risk_as_the_regression_gets_worse(bend):
    """The slope on x differs between the precise and the noisy areas, which moves alpha to 0.05."""
    _, (y, X, variance, _) = sized(2, K=40)
    z = literal.log_smallness(20 / variance)
    y = y / 2 + bend * z * X[:, 1]
    found = cb.fit(cb.AreaData.from_arrays(y, X, var=variance, n=20 / variance), **SIZED)
    spread = float(found["tau"]) ** 2, float(found["size_power"])
    expected = literal.at_spread(y, X, variance, z, *spread)
    assert float(found["alpha"]) == pytest.approx(expected.alpha, abs=1e-4)
    assert (float(found["alpha"]) < 0.9) == (bend > 0)
    dense = literal.posterior_mean(y, X, variance, z)
    np.testing.assert_allclose([np.log(spread[0]), spread[1]], dense, atol=0.01)


def test_the_risk_estimate_is_unbiased_under_a_wrong_regression():
    _, (_, X, variance, z) = sized(5, K=12)
    theta = 2 * np.sin(3 * X[:, 1]) + z**2
    gaps = []
    for y in np.random.default_rng(1).normal(theta, np.sqrt(variance), (3000, 12)):
        fit = literal.at_alpha(y, X, variance, z, tau2=0.4, gamma=0.7, alpha=0.3)
        estimate, _ = literal.conditional(fit, y, X, variance, z)
        gaps.append(fit.sure - np.sum((estimate - theta) ** 2))
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / np.sqrt(len(gaps))


@pytest.mark.parametrize(("seed", "K", "bend"), [(6, 10, 0), (7, 25, 0), (7, 25, 1.5)])
def test_the_draws_are_those_of_a_literal_loop(seed, K, bend):
    areas, (y, X, variance, z) = sized(seed, K=K)
    y = y + bend * z * X[:, 1]
    areas = cb.AreaData.from_arrays(y, X, var=variance, n=areas.n)
    draws = 12
    posterior = cb.bootstrap(areas, **SIZED, draws=draws, rng=3)["posterior"].isel(chain=0)
    random = Streams(np.random.default_rng(3))
    simulated = random.simulation.standard_normal((draws, K + 2))
    normals = random.normals.standard_normal((K, draws))
    fit = literal.to_simulate(literal.fit(y, X, variance, z), y, X, variance, z)
    assert not bend or fit.alpha < 0.5
    for draw, (*errors, slope_error, power_error) in enumerate(simulated):
        y_star = literal.regression(fit, X, z) + np.sqrt(variance + fit.effect) * errors
        delta0 = fit.coefficients[-1] + np.sqrt(fit.tau2) / 2 * slope_error
        refit = literal.fit(y_star, X, variance, z, delta0, fit.gamma + 0.6 * power_error)
        mean, sd = literal.conditional(refit, y, X, variance, z)
        found = posterior.isel(draw=draw)
        assert float(found["tau"]) == pytest.approx(np.sqrt(refit.tau2), rel=0.02)
        assert float(found["size_power"]) == pytest.approx(refit.gamma, abs=0.02)
        assert float(found["alpha"]) == pytest.approx(refit.alpha, abs=0.03)
        coefficients = np.append(found["beta"], found["size_slope"])
        np.testing.assert_allclose(coefficients, refit.coefficients, atol=0.02)
        np.testing.assert_allclose((found["theta"] - mean) / sd, normals[:, draw], atol=0.05)


@pytest.mark.parametrize("tau", [0.05, 1, 20])
def test_many_areas_refit_as_they_would_fit(tau):
    """The refits' grid and its few patterns of weights, against each data set's own quadrature."""
    rng = np.random.default_rng(1)
    n = np.exp(rng.uniform(1, 6, 1500))
    variance = 20 / n * rng.chisquare(20, len(n)) / 20

    def model_of(y):
        areas = cb.AreaData.from_arrays(y, var=variance, n=n)
        return SizeModel.of(areas, resolve(areas, "known"))

    model = model_of(rng.normal(0, np.sqrt(variance + tau**2)))
    spread = model.posterior.mean_spread
    grid = SpreadGrid.about(model.design, spread, model.posterior.axes)
    sd = np.sqrt(model.design.total(spread[:, None])[0])
    errors = [
        grid.posterior_mean(DataSets.observed(y))[:, 0] - model_of(y).posterior.mean_spread
        for y in rng.normal(0, sd, (8, len(n)))
    ]
    in_sd = np.linalg.solve(model.posterior.axes, np.transpose(errors))
    assert np.sqrt(np.mean(in_sd**2)) < 0.05


def test_noisy_covariates_add_their_variance_to_each_effect():
    y, X, variance = survey(8, K=25)
    table = pd.DataFrame({"y": y, "x": X[:, 1], "var": variance, "n": 30 / variance})
    table["x_se"] = np.linspace(0.1, 0.8, 25)
    areas = cb.AreaData.from_frame("y ~ x", table, var="var", n="n", covariate_se={"x": "x_se"})
    found = cb.fit(areas, **SIZED)
    calibration = calibrate(areas.X, areas.covariate_se)
    added = calibration.added_at_pilot(y, variance, areas.sampled)
    data = y, calibration.X, variance, literal.log_smallness(table["n"].to_numpy())
    spread = float(found["tau"]) ** 2, float(found["size_power"])
    expected = literal.at_spread(*data, *spread, added=added)
    np.testing.assert_allclose(found["theta"], literal.conditional(expected, *data)[0], atol=1e-5)
    assert float(found["sure"]) == pytest.approx(expected.sure)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-12, 12), st.floats(-1e4, 1e4), st.floats(0.5, 100))
def test_units_origin_and_the_scale_of_n_change_nothing(seed, log_unit, origin, factor):
    areas, (y, X, variance, _) = sized(seed)
    unit = 10**log_unit
    n = factor * areas.n + 1e-9
    moved = cb.AreaData.from_arrays(unit * (y + origin), X, var=unit**2 * variance, n=n)
    first, second = (cb.bootstrap(a, **SIZED, draws=40, rng=1).estimates for a in (areas, moved))
    for name in ("theta", "lower", "upper"):
        np.testing.assert_allclose(second[name] / unit - origin, first[name], atol=1e-3)


def test_equal_sizes_and_variances_give_the_likelihoods_weights():
    y, X, _ = survey(9)
    found = cb.fit(cb.AreaData.from_arrays(y, X, var=0.5, n=20))
    assert found.attrs["method"] == "cbp-sized"
    assert (float(found["alpha"]), float(found["size_slope"])) == (1, 0)
    np.testing.assert_allclose(found["beta"], np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize("slope", [0, 0.08])
def test_one_huge_area_with_an_extreme_covariate_needs_no_guard(slope):
    n = np.r_[10_000, np.linspace(20, 120, 59)]
    se = 20 / np.sqrt(n)
    rng = np.random.default_rng(1)
    for _ in range(10):
        y = rng.normal(61 + slope * np.minimum(n, 120), np.hypot(3, se))
        areas = cb.AreaData.from_arrays(y, np.column_stack([n * 0 + 1, n]), se=se, n=n)
        found = cb.bootstrap(areas, draws=400, rng=rng).estimates.isel(area=0)
        assert abs(found["theta"] - y[0]) < se[0] / 2
        assert found["upper"] - found["lower"] < 1.3 * 3.92 * se[0]


def test_precise_areas_are_covered_where_their_slope_differs():
    rng = np.random.default_rng(1)
    n = np.ceil(np.geomspace(4, 100, 99))
    se = 5 / np.sqrt(n)
    covered = []
    for _ in range(40):
        x = rng.standard_normal(99)
        truth = rng.normal(0.8 * x * np.repeat([-1, -1, 1], 33), 0.3)
        areas = cb.AreaData.from_arrays(rng.normal(truth, se), np.c_[x * 0 + 1, x], se=se, n=n)
        found = cb.bootstrap(areas, draws=200, rng=rng).estimates
        covered.append(((found["lower"] < truth) & (truth < found["upper"])).to_numpy()[66:])
    assert np.mean(covered) > 0.91


def test_an_exact_area_counts_at_its_own_size():
    areas, (y, X, variance, _) = sized(3)
    n = np.append(3000, areas.n[1:])
    fits = [
        cb.fit(
            cb.AreaData.from_arrays(y, X, var=np.r_[v, variance[1:]], n=n, zero_variance="exact"),
            **SIZED,
        )
        for v in (0, 1e-7)
    ]
    np.testing.assert_allclose(fits[0]["theta"], fits[1]["theta"], atol=1e-4)


def test_one_df_for_all_areas_is_not_taken_for_equal_sizes():
    """The spread then follows the variances, which are no predictor of the level."""
    y, X, variance = survey(4)
    options = {"y": y, "X": X, "var": variance}
    found = cb.fit(cb.AreaData.from_arrays(**options, df=79), **SIZED)
    expected = cb.fit(cb.AreaData.from_arrays(**options), method="cbp-sized")
    assert float(found["size_slope"]) == 0
    np.testing.assert_allclose(found["theta"], expected["theta"])


@pytest.mark.parametrize("noise", [20, 50, 1000])
def test_one_very_noisy_area_does_not_spoil_the_others(noise):
    """Its error alone could choose alpha, and drag the regression that all are shrunk towards."""
    errors, widths = [], []
    for rng in np.random.default_rng(1).spawn(20):
        se = np.append(noise, rng.uniform(0.7, 1.4, 59))
        truth = rng.standard_normal(60)
        areas = cb.AreaData.from_arrays(rng.normal(truth, se), se=se, n=2e6 / se**2)
        result = cb.bootstrap(areas, method="cbp-sized", variances="known", draws=200, rng=rng)
        others = cb.summary(result).iloc[1:]
        errors.append(np.mean((others["theta"] - truth[1:]) ** 2) / np.mean(se[1:] ** 2))
        widths.append(np.mean((others["upper"] - others["lower"]) / (3.92 * se[1:])))
    assert np.mean(errors) < 0.6  # The best possible is 0.47 of the direct estimates'.
    assert np.mean(widths) < 0.85  # Those of the true model are 0.7 of the direct ones.


def test_a_few_very_noisy_areas_cost_little_over_reml():
    errors = {"cbp-sized": [], "eblup-reml": []}
    for rng in np.random.default_rng(1).spawn(40):
        se = np.append([50] * 5, rng.uniform(0.7, 1.4, 495))
        truth = 2 * rng.standard_normal(500)
        areas = cb.AreaData.from_arrays(rng.normal(truth, se), se=se, n=5000 / se**2)
        for method, found in errors.items():
            found.append(np.mean((cb.fit(areas, method=method)["theta"].to_numpy() - truth) ** 2))
    assert np.mean(errors["cbp-sized"]) < 1.1 * np.mean(errors["eblup-reml"])


def test_a_few_sampled_areas_among_large_exact_ones_are_covered():
    def scenario(rng):
        n = np.append(rng.integers(50, 200, 12), [50_000] * 48)
        se = np.where(n < 200, 10 / np.sqrt(n), 0)
        truth = rng.standard_normal(60)
        y = rng.normal(truth, se)
        return cb.AreaData.from_arrays(y, se=se, n=n, zero_variance="exact"), truth

    study = cb.studies.run(scenario, {"default": {"draws": 199}}, replications=100, rng=1)
    assert study["coverage"].item() > 0.93


@pytest.mark.parametrize("engine", ["bootstrap", "quadrature"])
def test_unsampled_areas_among_small_exact_ones_are_covered(engine):
    """A survey of the large areas and a census of the small ones, of which some are missing."""

    def scenario(rng):
        large = np.arange(80) < 12
        n = np.where(large, 2000, 20) * rng.uniform(0.7, 1.4, 80)
        truth = np.where(large, 1, 4) * rng.standard_normal(80)
        se = np.where(large, np.sqrt(2000 / n), 0)
        y = rng.normal(truth, se)
        y[60:] = se[60:] = n[60:] = np.nan
        return cb.AreaData.from_arrays(y, se=se, n=n, zero_variance="exact"), truth

    methods = {engine: {"engine": engine, "draws": 199}}
    study = cb.studies.run(scenario, methods, replications=30, rng=1)
    assert study["coverage_unsampled"].item() > 0.94
