"""What `fit_general` and `population_mean` refuse, and the less usual input that they take."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cbp_bayes as cb
from cbp_bayes import limits
from tests import literal

Y, X, VARIANCE = literal.survey(1, K=8)
EYE = np.eye(8)
TABLE = pd.DataFrame({"y": Y, "se": VARIANCE**0.5, "x": X[:, 1], "people": np.arange(1, 9)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Z": [["a"]] * 8}, "Z must be a matrix of numbers"),
        ({"A": np.ones((7, 2))}, r"A must have shape \(8, any\); got \(7, 2\)"),
        ({"R": np.ones((8, 2))}, r"R must have shape \(8, 8\); got \(8, 2\)"),
        ({"Z": np.full(8, np.nan)}, "Z has missing or infinite entries"),
        ({"Sigma": np.arange(8)}, "Sigma must be .* symmetric and positive definite"),
        ({"Sigma": EYE + np.eye(8, k=1)}, "Sigma must be a covariance matrix"),
        ({"G": -EYE}, "G must be .* positive semi-definite"),
        ({"G": lambda lam: lam[0] * EYE}, "a function G needs bounds="),
        ({"bounds": (2, 1)}, r"got bounds=\(2, 1\)"),
        ({"G": lambda lam: lam[0] * EYE, "lam": -1}, r"G at \[-1.\] must be a covariance matrix"),
    ],
)
def test_bad_matrices_are_named(options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.fit_general(Y, X, **{"Sigma": VARIANCE} | options)


def test_too_many_observations_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_AREAS", 7)
    with pytest.raises(cb.InputError, match="at most 7 observations; got 8"):
        cb.fit_general(Y, X, Sigma=VARIANCE)


def test_sparse_loadings_and_a_scaled_shape_give_the_same_fit():
    plain = cb.fit_general(Y, X, Sigma=VARIANCE, lam=1)
    scaled = cb.fit_general(Y, X, Sigma=VARIANCE, Z=sparse.csr_array(EYE), G=4 * EYE, lam=0.5)
    np.testing.assert_allclose(scaled["theta"], plain["theta"])


def test_the_search_passes_over_parameters_that_give_no_covariance():
    options = {"Sigma": VARIANCE, "method": "eblup-reml"}
    y = 10 * Y
    wide = cb.fit_general(y, X, G=lambda lam: lam[0] * EYE, bounds=(-1e3, 1e4), **options)
    tau = cb.fit_general(y, X, **options)["tau"].item()
    assert wide["lam"].item() == pytest.approx(tau**2, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "first_y", "weights", "message"),
    [
        ("y ~ x", 1, None, "needs the formula 'y ~ 1' and no transform"),
        (
            "y ~ 1",
            np.nan,
            None,
            r"no direct estimate for 1 area \(0\). Give them a weight of 0, or",
        ),
        ("y ~ 1", 1, np.zeros(8), "weights are all zero"),
    ],
)
def test_an_average_that_cannot_be_estimated_is_refused(formula, first_y, weights, message):
    areas = cb.AreaData.from_frame(formula, TABLE.assign(y=[first_y, *Y[1:]]), se="se")
    with pytest.raises(cb.InputError, match=message):
        cb.population_mean(areas, weights=weights)


def test_a_column_weights_the_average():
    areas = cb.AreaData.from_frame("y ~ 1", TABLE, se="se")
    average = cb.population_mean(areas, method="direct", weights="people")
    assert average["mean"] == pytest.approx(np.average(Y, weights=TABLE["people"]))


def test_few_respondents_widen_the_interval_of_the_average():
    areas = cb.AreaData.from_arrays(Y, se=1, n=np.full(8, 2))
    known, estimated = (
        cb.population_mean(areas, method="direct", variances=variances, draws=20_000, rng=1)
        for variances in ("known", None)
    )
    assert known["rmse"] == pytest.approx(8**-0.5, rel=0.02)
    assert estimated["mean"] == known["mean"]
    assert estimated["upper"] - estimated["mean"] > 1.05 * (known["upper"] - known["mean"])
