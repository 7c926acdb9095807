"""The model with independent effects at the edges of its data."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.core.cbp import population_mean
from cbp_bayes.core.fay_herriot.fab import leave_one_out_priors
from cbp_bayes.core.measurement_error import ybarra_lohr


def noisy_areas(x_se):
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    table = pd.DataFrame({"y": x + y, "se": 0.7, "x": x, "x_se": x_se})
    return cb.AreaData.from_frame("y ~ x", table, se="se", covariate_se={"x": "x_se"})


def test_a_covariate_that_is_all_error_gets_no_coefficient():
    areas = noisy_areas(x_se=5.0)
    with pytest.warns(cb.CbpWarning, match="the errors of x account for all the spread"):
        estimates = cb.fit(areas, method="eblup-fh")
    np.testing.assert_allclose(estimates["beta"], [areas.y.mean(), 0], atol=1e-9)


def test_the_jackknife_leaves_many_areas_out_in_groups(monkeypatch):
    monkeypatch.setattr(ybarra_lohr, "_GROUPS", 10)
    areas = noisy_areas(x_se=0.3)
    data = areas.y, areas.X, areas.covariate_se**2, areas.variance

    def predict_from(rows):
        y, *others = (values[rows] for values in data)
        return np.array(ybarra_lohr.ybarra_lohr(y[None], *others).predict(*data))[..., 0]

    mean, leading, _ = predict_from(np.arange(30))
    group = areas.y.argsort().argsort() % 10
    means, leadings, _ = np.stack([predict_from(group != left) for left in range(10)], axis=1)
    expected = leading + 0.9 * ((means - mean) ** 2 - (leadings - leading)).sum(axis=0)
    np.testing.assert_allclose(cb.fit(areas, method="eblup-fh")["rmse"] ** 2, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:data. the estimates scatter")
def test_an_exact_area_does_not_pin_the_likelihoods_regression():
    y = np.append(0.3, np.linspace(-0.5, 0.5, 19))
    se = np.append(0, np.ones(19))
    table = pd.DataFrame({"y": y, "se": se})
    areas = cb.AreaData.from_frame("y ~ 1", table, se="se", zero_variance="exact")
    estimates = cb.fit(areas, method="eblup-reml")
    assert estimates["theta"][0] == 0.3
    np.testing.assert_allclose(estimates["theta"][1:], y.mean())


def test_fab_priors_are_flat_if_the_other_areas_only_just_fit_the_regression():
    y = np.array([1.0, 3.0])
    mean, variance = leave_one_out_priors(y, np.full((2, 1), 0.5**0.5), np.ones(2), np.ones(2))
    np.testing.assert_array_equal(mean, y)
    assert np.isinf(variance).all()


def test_the_spline_shares_knots_among_many_sizes(monkeypatch):
    monkeypatch.setattr(population_mean, "_MOST_KNOTS", 10)
    x = np.linspace(0, 1, 30)
    fitted, _ = population_mean.smooth(x, 2 * x[None], np.ones(30))
    np.testing.assert_allclose(fitted[0], np.repeat(2 * x[1::3], 3), atol=1e-8)
