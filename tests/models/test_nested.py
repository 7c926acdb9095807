import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import cbp_bayes as cb
from cbp_bayes.core import risk
from cbp_bayes.data.rows import RowOptions
from cbp_bayes.data.surveys.units import match_respondents
from cbp_bayes.models import nested_error as nested
from tests import literal

K, SIZE = 20, 40
N = np.tile([2, 3, 5, 12], 5)
MEMBER = np.repeat(np.arange(K), SIZE)


def population(rng, bend=0.0):
    """Units, the table of areas, and each area's mean. `bend` makes the linear model wrong."""
    x = rng.normal(np.linspace(-1, 1, K)[MEMBER])
    mean = 2 + x + bend * (x**2 + np.log(N)[MEMBER]) + rng.normal(0, 0.6, K)[MEMBER]
    units = pd.DataFrame({"area": MEMBER, "x": x, "mean": mean, "y": rng.normal(mean)})
    table = units.groupby("area").mean().reset_index().assign(size=SIZE, n=N)
    return units, table


def sample(units, rng):
    return units[rng.permuted(np.tile(np.arange(SIZE), (K, 1)), axis=1).ravel() < N[MEMBER]]


def fit(rows, table, formula="y ~ x", **options):
    return cb.fit_nested(formula, rows, area="area", population=table, **{"size": "size"} | options)


RNG = np.random.default_rng(1)
UNITS, TABLE = population(RNG)
ROWS = sample(UNITS, RNG)


def test_reml_matches_the_dense_likelihood():
    found = fit(ROWS, TABLE, method="eblup-reml", size=None, draws=0)
    y, X = ROWS["y"].to_numpy(), np.column_stack([np.ones(len(ROWS)), ROWS["x"]])
    Z = np.eye(K)[ROWS["area"]]

    def V(sd):
        return sd[0] ** 2 * Z @ Z.T + sd[1] ** 2 * np.eye(len(y))

    sd = optimize.minimize(lambda sd: literal.restricted_deviance(y, X, V(sd)), [1, 1]).x
    np.testing.assert_allclose([found["tau"], found["sigma"]], np.abs(sd), rtol=1e-4)
    beta = found["beta"].to_numpy()
    expected = (
        beta[0] + beta[1] * TABLE["x"] + sd[0] ** 2 * Z.T @ np.linalg.solve(V(sd), y - X @ beta)
    )
    np.testing.assert_allclose(found["theta"], expected, atol=1e-4)


@pytest.mark.parametrize("design", ["fixed", "bernoulli"])
@pytest.mark.slow
def test_the_risk_estimate_is_unbiased_under_a_wrong_mean(design):
    rng, gaps, losses = np.random.default_rng(3), [], []
    units, table = population(rng, bend=0.4)
    X, w = np.column_stack([np.ones(K), table["x"]]), literal.weights(1 / N, 0.5, 0.4)
    U = literal.u_matrix(X, 1 / N, w, 0.4)
    for _ in range(300):
        units["y"] = rng.normal(units["mean"])
        rows = (
            sample(units, rng)
            if design == "fixed"
            else units[rng.random(K * SIZE) < N[MEMBER] / SIZE]
        )
        model = nested.fit_units(
            match_respondents("y ~ x", rows, table, RowOptions("area"), "size"), {}
        )
        y, _, noise = (
            nested.fixed_design(model) if design == "fixed" else nested.bernoulli_design(model, N)
        )
        truth = units.groupby("area")["y" if design == "fixed" else "mean"].mean()
        losses.append(np.sum((y + U @ y - truth) ** 2))
        gaps.append(np.sum((U @ y) ** 2) + (2 * np.diag(U) + 1) @ noise - losses[-1])
    assert abs(np.mean(gaps)) < 4 * np.std(gaps) / np.sqrt(300) < 0.2 * np.mean(losses)


def test_the_reported_risk_uses_each_areas_own_variance():
    found = fit(ROWS, TABLE, draws=0)
    model = nested.fit_units(
        match_respondents("y ~ x", ROWS, TABLE, RowOptions("area"), "size"), {}
    )
    y, working, noise = nested.fixed_design(model)
    tau2 = float(found["tau"]) ** 2
    w = risk.compromise_weights(working, float(found["alpha"]), tau2, tau2)
    U = literal.u_matrix(model.areas.X, working, w, tau2)
    np.testing.assert_allclose(found["theta"], y + U @ y)
    assert found["sure"] == pytest.approx(np.sum((U @ y) ** 2) + (2 * np.diag(U) + 1) @ noise)


@pytest.mark.parametrize("method", ["cbp", "eblup-reml"])
@pytest.mark.slow
def test_intervals_cover(method):
    rng, inside = np.random.default_rng(4), []
    for _ in range(60):
        units, table = population(rng)
        found = fit(sample(units, rng), table, method=method, draws=400, rng=rng)
        inside.append(
            (found["lower"] < table["y"].to_numpy()) & (found["upper"] > table["y"].to_numpy())
        )
    assert 0.93 < np.mean(inside) < 0.98


def test_only_the_bernoulli_design_depends_on_the_origin():
    moved = ROWS.assign(y=ROWS["y"] + 10)
    before, after = (fit(rows, TABLE, draws=0) for rows in (ROWS, moved))
    np.testing.assert_allclose(after["theta"], before["theta"] + 10)
    before, after = (fit(r, TABLE, design="bernoulli", expected="n", rng=1) for r in (ROWS, moved))
    assert after["direct_se"].mean() > 3 * before["direct_se"].mean()


@pytest.mark.parametrize("method", ["cbp", "eblup-reml"])
def test_unsampled_areas_and_kept_draws(method):
    result = fit(ROWS[ROWS["area"] != 3], TABLE, method=method, keep_draws=True, rng=1)
    assert result["estimates"]["rmse"].idxmax() == 3
    assert cb.ranks(result).sizes["area"] == K


def test_a_term_that_is_not_linear_needs_its_own_mean():
    with pytest.raises(cb.InputError, match=r"needs a column 'I\(x \*\* 2\)'"):
        fit(ROWS, TABLE, "y ~ I(x**2)")
    squares = (UNITS["x"] ** 2).groupby(MEMBER).mean()
    named = fit(ROWS, TABLE.assign(**{"I(x ** 2)": squares}), "y ~ I(x**2)", draws=0)
    plain = fit(ROWS.assign(x=ROWS["x"] ** 2), TABLE.assign(x=squares), draws=0)
    np.testing.assert_allclose(named["theta"], plain["theta"])


def test_a_covariate_of_whole_areas_may_be_in_the_population_alone():
    zone = np.where(np.arange(K) < 9, "N", "S")
    alone = fit(ROWS, TABLE.assign(zone=zone), "y ~ x + zone", draws=0)
    both = fit(
        ROWS.assign(zone=zone[ROWS["area"]]), TABLE.assign(zone=zone), "y ~ x + zone", draws=0
    )
    assert alone.equals(both)
    assert alone.sizes["coef"] == 3


@pytest.mark.parametrize("term", ["center(x)", "scale(x)"])
def test_a_rescaled_term_shifts_nothing_in_any_order_of_rows(term):
    plain = fit(ROWS, TABLE, draws=0)["theta"]
    for rows in (ROWS.sort_values("x"), ROWS.sort_values("x", ascending=False)):
        np.testing.assert_allclose(
            fit(rows, TABLE, f"y ~ {term}", draws=0)["theta"], plain, atol=1e-6
        )


def test_a_given_mean_of_a_centred_term_is_centred_on_the_respondents():
    table = TABLE.assign(**{"center(x)": TABLE["x"] - ROWS["x"].mean()}).drop(columns="x")
    found = fit(ROWS, table, "y ~ center(x)", draws=0)
    np.testing.assert_allclose(found["theta"], fit(ROWS, TABLE, draws=0)["theta"], atol=1e-6)


def test_residuals_are_standardised():
    rng, residuals = np.random.default_rng(5), []
    for _ in range(20):
        units, table = population(rng)
        residuals.append(fit(sample(units, rng), table, method="eblup-reml", draws=0)["residual"])
    assert np.std(residuals) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psu": "x", "weights": "x"}, "cannot use psu=, weights="),
        ({"design": "bernoulli", "method": "eblup-reml"}, 'design="bernoulli"'),
        ({"draws": 0, "ci_prob": 0.9}, "ci_prob="),
    ],
)
def test_an_option_with_no_use_is_refused(options, message):
    with pytest.raises(cb.InputError, match=message):
        fit(ROWS, TABLE, **options)
