"""Noisy covariates against matrix formulas, R's Ybarra-Lohr fits, and simulated truth."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.core.cbp.added_variance import AddedVariance, pilot
from cbp_bayes.core.measurement_error.calibration import calibrate
from cbp_bayes.errors import holding_warnings
from cbp_bayes.studies.catalogue.covariates import STUDIES


def table(count=40, seed=0):
    """Simulated, with errors in x and z."""
    rng = np.random.default_rng(seed)
    x, z, w = rng.normal(size=(3, count))
    se, x_se, z_se = rng.uniform(0.2, 1.2, (3, count))
    y = 5 + x + z + w + np.hypot(0.7, se) * rng.normal(size=count)
    x, z = rng.normal(x, x_se), rng.normal(x + z, z_se)
    return pd.DataFrame({"y": y, "se": se, "x": x, "x_se": x_se, "z": z, "z_se": z_se, "w": w})


def build(frame, formula="y ~ x + z + w", noisy="xz", **options):
    errors = {name: f"{name}_se" for name in noisy} or None
    return cb.AreaData.from_frame(formula, frame, se="se", covariate_se=errors, **options)


@pytest.mark.skipif("CBP_REFERENCE" not in os.environ, reason="needs the reference data")
@pytest.mark.filterwarnings("ignore::cbp_bayes.errors.CbpWarning")
@pytest.mark.parametrize("unit", [1, 1e-5, 1e5])
@pytest.mark.parametrize("name", ["me_single", "me_mix", "eusilc_me", "state_income_2018_me"])
def test_ybarra_lohr_agrees_with_r_in_any_units(name, unit):
    root = Path(os.environ["CBP_REFERENCE"])
    wanted = json.loads((root / f"expected/{name}.json").read_text())
    frame = pd.read_csv(root / "data" / wanted["data"])
    if "year" in frame:
        frame = frame.assign(x=frame["acs"], x_var=(frame["acs_moe"] / 1.645) ** 2)
        frame = frame[frame["year"] == 2018].copy()
    noisy = [column.removesuffix("_var") for column in wanted["error_variances"]]
    for x in noisy:
        frame[x], frame[f"{x}_se"] = frame[x] * unit, frame[f"{x}_var"] ** 0.5 * unit
    found = cb.fit(build(frame, wanted["formula"], noisy), method="eblup-fh")
    peer = wanted.get("emdi") or wanted["saeme"]
    np.testing.assert_allclose(found["theta"], peer["theta"], rtol=1e-7)
    np.testing.assert_allclose(found["rmse"] ** 2, peer["mse"], rtol=1e-6)


def test_ybarra_lohr_solves_its_equations():
    areas = build(table())
    found = cb.fit(areas, method="eblup-fh")
    beta, tau2, C = found["beta"].to_numpy(), found["tau"].item() ** 2, areas.covariate_se**2
    known, residual = areas.variance + C @ beta**2, areas.y - areas.X @ beta
    weights = 1 / (known + tau2)
    np.testing.assert_allclose((weights * residual) @ areas.X, -(weights @ C) * beta, atol=1e-7)
    assert tau2 == pytest.approx(max(0, np.sum(residual**2 - known) / 36))
    np.testing.assert_allclose(found["theta"], areas.y - areas.variance * weights * residual)


def test_calibration_recovers_the_covariance_and_draws_from_it():
    areas = build(table(4000))
    found = calibrate(areas.X, areas.covariate_se)
    np.testing.assert_allclose(found.spread, [[1, 1], [1, 2]], atol=0.15)
    literal = np.linalg.inv(np.linalg.inv(found.spread) + np.diag(1 / found.errors[0]))
    np.testing.assert_allclose(found.covariance[0], literal)
    small = build(table(10))
    found = calibrate(small.X, small.covariate_se)
    true, published = (v[:, 0, 1:3] for v in found.simulate(20_000, np.random.default_rng(0)))
    np.testing.assert_allclose(np.cov(true.T), found.covariance[0], atol=0.02)
    np.testing.assert_allclose((published - true).var(axis=0), found.errors[0], rtol=0.05)


@pytest.mark.parametrize("fixed_slopes", [True, False])
def test_the_risk_estimate_is_unbiased_under_a_wrong_regression(fixed_slopes):
    rng, areas = np.random.default_rng(1), build(table())
    calibration, variance = calibrate(areas.X, areas.covariate_se), areas.variance
    X, theta, gaps = calibration.X, areas.y + areas.X[:, 3] ** 2, []
    for y in rng.normal(theta, variance**0.5, (1500, 40)):
        added = calibration.added(np.ones(4) if fixed_slopes else pilot(y, X, variance))
        sums, B = AddedVariance.of(y, X, variance, added), variance / (variance + added + 0.5)
        W = 0.3 * (B / variance) / np.sum(B / variance) + 0.7 * B**2 / np.sum(B**2)
        estimate = y - B * (y - X @ np.linalg.solve((X.T * W) @ X, (X.T * W) @ y))
        gaps.append(sums.sure(0.3, 0.5) - np.sum((estimate - theta) ** 2))
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / len(gaps) ** 0.5


def test_the_cbp_minimises_its_risk_estimate():
    areas = build(table())
    found = cb.fit(areas)
    surface = cb.sure(areas, np.linspace(0, 1, 11)[:, None], np.linspace(0, 2, 31))
    assert surface.min() - 0.02 < found["sure"] <= surface.min() + 1e-9
    B = found["shrinkage"]
    np.testing.assert_allclose(found["theta"], B * found["synthetic"] + (1 - B) * found["direct"])


@pytest.mark.parametrize("method", ["cbp", "obp", "eblup-reml", "eblup-ml", "eblup-fh"])
def test_zero_errors_change_nothing(method):
    exact, zero = build(table(), noisy=""), build(table().assign(x_se=0.0, z_se=0.0))
    first, second = (
        cb.bootstrap(a, method=method, draws=50, rng=1).estimates for a in (exact, zero)
    )
    np.testing.assert_array_equal(first["lower"], second["lower"])
    if method != "eblup-fh":  # whose moments are weighted, where Ybarra and Lohr's are not
        tiny = build(table().assign(x_se=1e-7, z_se=1e-7))
        near, plain = (cb.fit(a, method=method) for a in (tiny, exact))
        for name in {"theta", "rmse"} & set(plain):
            np.testing.assert_allclose(near[name], plain[name], atol=1e-4)


@pytest.mark.parametrize("method", ["cbp", "eblup-fh"])
def test_an_area_with_a_noisy_covariate_leans_on_its_own_estimate(method):
    frame = table().assign(se=0.8)
    shrinkage = cb.fit(build(frame, "y ~ x + w", "x"), method=method)["shrinkage"].to_numpy()
    assert (np.diff(shrinkage[np.argsort(frame["x_se"])]) < 0).all()


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-5, 1e6]), st.sampled_from(["cbp", "eblup-fh"]))
def test_units_origins_and_order_change_nothing(seed, unit, method):
    frame = table(seed=seed)
    moved = frame.assign(x=(frame["x"] + 100) * unit, x_se=frame["x_se"] * unit).iloc[::-1]
    with holding_warnings():
        one, other = (cb.fit(build(f), method=method)["theta"].to_numpy() for f in (frame, moved))
    np.testing.assert_allclose(one, other[::-1], atol=1e-4)


@pytest.mark.parametrize("method", ["cbp", "eblup-fh"])
@pytest.mark.parametrize("interval", ["sized", "adjusted", "naive", "fab"])
def test_exact_and_unsampled_areas(method, interval):
    frame = table()
    frame.loc[0, "se"], frame.loc[1, "y"], frame.loc[2, "x_se"] = 0, np.nan, 0
    areas = build(frame, zero_variance="exact")
    found = cb.bootstrap(areas, method=method, interval=interval, draws=200, rng=1).estimates
    width = (found["upper"] - found["lower"]).to_numpy()
    assert width[0] == 0
    assert 0 < width[2:].min() < np.median(width) < width[1]


def test_intervals_cover_and_the_error_falls():
    methods = STUDIES["noisy-covariate"].methods
    methods = {name: methods[name] for name in ("cbp", "errors ignored")}
    found = cb.studies.run("noisy-covariate", methods, settings=[{}], replications=20, rng=0)
    assert found["coverage"][0, 0] > 0.93
    assert found["mse"][0, 0] < found["mse"][0, 1]


def test_unsupported_combinations_are_named():
    with pytest.raises(cb.InputError, match=r"covariate_se=.*cbp-plugin"):
        cb.fit(build(table()), method="cbp-plugin")
    with pytest.raises(cb.InputError, match="covariate_se= and neighbours="):
        cb.fit(build(table()), neighbours=pd.DataFrame({"a": [0], "b": [1]}))


def test_the_same_sample_is_suspected():
    frame = table()
    with pytest.warns(cb.CbpWarning, match="'x' may come from the same sample as 'y'"):
        build(frame.assign(x_se=frame["se"] * (1 + frame["z_se"] / 5)))
    acs = frame.rename(columns=lambda c: c.replace("x", "B25064_001E").replace("y", "B19013_001E"))
    with pytest.warns(cb.CbpWarning, match="American Community Survey"):
        build(acs, "B19013_001E ~ B25064_001E", ["B25064_001E"])
    assert not build(frame).warnings


def test_selection_keeps_the_errors_of_what_it_chose():
    frame = table().assign(twin=2 * table()["w"], twin_se=0.5)
    chosen = cb.select(build(frame, "y ~ w + twin + z", ["twin", "z"])).areas
    np.testing.assert_allclose(
        cb.fit(chosen)["theta"], cb.fit(build(frame, "y ~ w + z", "z"))["theta"]
    )
    assert "taken as exact" in chosen.record.selected_under


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_ybarra_lohr_solves_its_equations_where_plain_iteration_swings():
    """One very precise area takes nearly all the weight at tau = 0, and little at the next step."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        variance = np.append(1e-5, rng.uniform(0.5, 2, 14))
        x = rng.standard_normal(15)
        y = rng.normal(0.6 * x, np.sqrt(variance + 0.3))
        table = pd.DataFrame({"y": y, "x": x, "var": variance, "x_se": 0.3})
        areas = cb.AreaData.from_frame("y ~ x", table, var="var", covariate_se={"x": "x_se"})
        found = cb.fit(areas, method="eblup-fh")
        beta = found["beta"].to_numpy()
        if "leaves that direction out" in found.attrs["warnings"]:
            continue
        w = 1 / (variance + float(found["tau"]) ** 2 + 0.09 * beta[1] ** 2)
        gram = (areas.X.T * w) @ areas.X - np.diag([0, 0.09 * w.sum()])
        np.testing.assert_allclose(np.linalg.solve(gram, areas.X.T @ (w * y)), beta, atol=1e-6)


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_ybarra_lohr_solves_its_equations_or_says_that_it_has_not():
    """With few areas and covariates that are mostly error, the equations may have no root."""
    unsettled = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        variance = np.exp(2.5 * rng.standard_normal(8))
        table = pd.DataFrame({"x": rng.standard_normal(8), "var": variance, "x_se": 0.7})
        table["y"] = rng.normal(0.3 * table["x"], np.sqrt(variance))
        areas = cb.AreaData.from_frame("y ~ x", table, var="var", covariate_se={"x": "x_se"})
        found = cb.fit(areas, method="eblup-fh")
        warnings = found.attrs["warnings"]
        unsettled += "did not converge" in warnings
        if "did not converge" in warnings or "leaves that direction out" in warnings:
            continue
        beta = found["beta"].to_numpy()
        w = 1 / (variance + float(found["tau"]) ** 2 + 0.49 * beta[1] ** 2)
        gram = (areas.X.T * w) @ areas.X - np.diag([0, 0.49 * w.sum()])
        np.testing.assert_allclose(
            np.linalg.solve(gram, areas.X.T @ (w * areas.y)), beta, atol=1e-3
        )
    assert unsettled
