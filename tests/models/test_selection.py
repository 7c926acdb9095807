"""`select` against literal fits of every subset, R's criteria, and simulated truth."""

import json
import os
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import cbp_bayes as cb
from cbp_bayes.models.selection import criteria
from cbp_bayes.models.selection.averaging import allowing_for_selection
from cbp_bayes.results.draws import Replicates
from cbp_bayes.studies.catalogue.covariates import Using, many_candidates


def table(count=40, width=6, seed=0):
    """Simulated. Only x0 and x1 matter."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(count, width))).add_prefix("x")
    se = rng.uniform(0.4, 1.2, count)
    y = 2 * frame["x0"] - 1.5 * frame["x1"] + np.hypot(0.5, se) * rng.normal(size=count)
    return frame.assign(y=y, se=se, zone=np.resize(list("abcd"), count))


def build(terms, frame=None, **options):
    return cb.AreaData.from_frame(
        f"y ~ {terms}", table() if frame is None else frame, se="se", **options
    )


def first(count):
    return " + ".join(f"x{j}" for j in range(count))


def literal_deviance(frame, names):
    X, y = np.column_stack([np.ones(len(frame)), frame[list(names)]]), frame["y"].to_numpy()

    def deviance(tau):
        V = frame["se"].to_numpy() ** 2 + tau**2
        residual = y - X @ np.linalg.solve((X.T / V) @ X, (X.T / V) @ y)
        return np.sum(np.log(2 * np.pi * V) + residual**2 / V)

    return minimize_scalar(deviance, bounds=(0, 10), options={"xatol": 1e-9}).fun


def test_every_subset_has_its_literal_criteria():
    found = cb.select(build(first(4)), criterion="bic")
    rows = found.table.set_index("terms")
    assert len(rows) == 16
    assert rows["bic"].is_monotonic_increasing
    for size, peers in enumerate((1, 4, 6, 6, 6)):
        for names in combinations(first(4).split(" + "), size):
            each = np.array([2, np.log(40), 3, np.log(40)]) * (size + 2)
            wanted = literal_deviance(table(), names) + each + [0, 0, 0, 2 * np.log(peers)]
            got = rows.loc[" + ".join(names) or "1", ["aic", "bic", "kic", "ebic"]]
            np.testing.assert_allclose(got, wanted, atol=1e-6, rtol=0)


@pytest.mark.skipif("CBP_REFERENCE" not in os.environ, reason="needs the reference data")
def test_agrees_with_emdi():
    root = Path(os.environ["CBP_REFERENCE"])
    wanted = json.loads((root / "expected/eusilc_selection.json").read_text())
    areas = build(" + ".join(wanted["candidates"]), pd.read_csv(root / "data/eusilc.csv"))
    found = cb.select(areas, criterion="bic", variances="known")
    assert list(found.terms) == wanted["emdi_step_bic_both"]["selected"]
    best = wanted["all_subsets_bic"]
    np.testing.assert_allclose(found.table["bic"][:5], best["criterion"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(found.table["tau"][:5] ** 2, best["tau2"], rtol=1e-4)


def test_sure_is_the_cbps_own():
    found = cb.select(build(first(3)), criterion="sure")
    for terms, risk in found.table[["terms", "sure"]].to_numpy():
        assert risk == pytest.approx(cb.fit(build(terms))["sure"].item(), abs=0.005)


def test_the_choice_fits_as_its_formula_does_and_is_recorded():
    found = cb.select(build(first(6)))
    assert found.terms == ("x0", "x1")
    result = cb.bootstrap(found.areas, draws=100, rng=1)
    np.testing.assert_allclose(result.estimates["theta"], cb.fit(build("x0 + x1"))["theta"])
    attrs = result.estimates.attrs
    assert (attrs["formula"], attrs["criterion"]) == ("y ~ x0 + x1", "ebic")
    assert attrs["candidates"] == f"y ~ {first(6)}"
    again = {"cb": cb, "TABLE": table()}
    exec(attrs["code"], again)
    np.testing.assert_array_equal(again["result"].estimates["lower"], result.estimates["lower"])


@pytest.mark.parametrize(
    "terms", ["x0 * C(zone) + x1 + poly(x2, 2)", "0 + zone + C(x3 > 0) + x0", "{x0 + 1} + x1:zone"]
)
def test_each_model_tried_is_its_own_formula(terms):
    tried = cb.select(build(terms)).table
    for row in tried.itertuples():
        alone = build("0 + " * terms.startswith("0") + row.terms)
        assert len(alone.coef) == row.coefficients
        assert cb.fit(alone, method="eblup-ml")["tau"].item() == pytest.approx(row.tau, abs=1e-3)
        assert "x0:C(zone)" not in row.terms or {"x0", "C(zone)"} <= {*row.terms.split(" + ")}


def test_keep_holds_terms_and_what_they_need():
    areas = build("x0 + x1 + x2 * C(zone) + x3")
    assert cb.select(areas, keep="zone").terms == ("x0", "x1", "C(zone)")
    assert cb.select(areas, keep=["C(zone):x2"]).terms[2:] == ("x2", "C(zone)", "x2:C(zone)")
    with pytest.raises(cb.InputError, match="keep= has 'x4', which is not a term"):
        cb.select(areas, keep=["x4"])
    with pytest.raises(cb.InputError, match=r"keep= holds.*collinear"):
        cb.select(build("x0 + x1 + I(2 * x0)"), keep=["x0", "I(2*x0)"])


@pytest.mark.parametrize("criterion", ["auto", "aic", "sure"])
def test_collinear_candidates(criterion):
    with pytest.warns(cb.CbpWarning, match="'flat' could not be chosen"):
        found = cb.select(
            build("x0 + I(3 * x0) + x1 + flat", table().assign(flat=7)), criterion=criterion
        )
    assert found.terms == ("x0", "x1")


def test_more_candidates_than_areas():
    areas = build(first(60), table(30, 60))
    assert cb.select(areas).terms == ("x0", "x1")
    assert len(cb.select(areas, criterion="aic").areas.coef) <= 15
    arrays = cb.AreaData.from_arrays(areas.y, areas.X, se=areas.direct_se)
    assert cb.select(arrays).terms == ("x0", "x1", "x2")


def test_stepwise_finds_terms_that_help_only_together(monkeypatch):
    frame = table(50, 9)
    frame[["x0", "x1"]] = frame[["x0", "x1"]] * [2, 1.5] + 30 * frame[["x8"]].to_numpy()
    every = cb.select(build(first(8), frame))
    monkeypatch.setattr(criteria, "_EXHAUSTIVE_TERMS", 0)
    stepped = cb.select(build(first(8), frame))
    assert stepped.terms == every.terms == ("x0", "x1")
    assert len(stepped.table) < len(every.table)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e7]), st.floats(-1e4, 1e4))
def test_units_order_and_unsampled_areas_change_no_choice(seed, unit, origin):
    frame = table(25, 5, seed)
    moved = (frame.drop(columns="zone") * unit).iloc[::-1]
    moved[["y", "x1"]] += origin * unit
    moved.loc[99] = moved.iloc[0] * np.where(moved.columns.isin(["y", "se"]), np.nan, 2)
    one, other = (cb.select(build(first(5), f), variances="known") for f in (frame, moved))
    assert one.terms == other.terms
    np.testing.assert_allclose(one.table["weight"], other.table["weight"], atol=1e-5)


def test_averaged_draws_have_the_mixtures_moments():
    areas = cb.select(build(first(6), table(20)), criterion="aic").areas
    rivals, rng, moments = areas.selection.models, np.random.default_rng(0), []
    for columns, tau2 in zip(rivals.columns, rivals.tau2, strict=True):
        X, V = rivals.X[:, columns], areas.variance + tau2
        B, hat = areas.variance / V, X @ np.linalg.solve((X.T / V) @ X, X.T)
        moments.append(
            (areas.y - B * (areas.y - hat @ (areas.y / V)), B * tau2 + B**2 * np.diag(hat))
        )
    mean, variance = np.swapaxes(moments, 0, 1)
    chosen = rng.normal(mean[0], variance[0] ** 0.5, (20_000, 20)).T
    averaged = allowing_for_selection(areas, Replicates.whole({"theta": chosen}, {}), rng)
    draws = averaged.areas(slice(None))["theta"]
    centre = rivals.weight @ mean
    assert len(rivals.weight) > 3
    np.testing.assert_allclose(draws.mean(axis=1), centre, atol=0.02)
    np.testing.assert_allclose(
        draws.var(axis=1), rivals.weight @ (variance + (mean - centre) ** 2), rtol=0.05
    )


@pytest.mark.slow
def test_intervals_cover_after_a_greedy_choice():
    found = cb.studies.run(
        many_candidates,
        {"averaged": Using("aic", "quadrature"), "plain": Using("aic", "quadrature", plain=True)},
        settings=[{"K": 30, "idle": 17, "tau": 0.8}],
        replications=25,
        rng=0,
    )["coverage"][0]
    assert found[0] > 0.92 > found[1]


def test_each_group_chooses_its_own():
    frame = pd.concat(
        [table().assign(g="a"), table().rename(columns={"x0": "x2", "x2": "x0"}).assign(g="b")]
    )
    found = cb.estimate_by(
        f"y ~ {first(4)}",
        frame.reset_index(),
        by="g",
        area="index",
        se="se",
        engine="point",
        select=True,
    )
    assert list(found["selected"].to_numpy()) == ["x0 + x1", "x1 + x2"]


def test_over_time_the_effects_may_last():
    rng = np.random.default_rng(0)
    frame = pd.concat([table(15).assign(t=t) for t in range(4)]).reset_index()
    frame["y"] += frame["se"] * rng.normal(size=60)
    frame.loc[(frame["index"] == 0) | (frame.index == 20), "y"] = np.nan
    found = cb.select(build(first(6), frame, area="index", time="t"))
    assert "lasting area effects" in found.areas.record.selected_under
    areas, rivals = found.areas, found.areas.selection.models
    seen, share = areas.sampled, rivals.noise.share
    shape = share * np.equal.outer(areas.area, areas.area) + (1 - share) * np.eye(60)
    X, y, noise = areas.X[seen], areas.y[seen], np.diag(areas.variance[seen])

    V = found.table["tau"][0] ** 2 * shape[np.ix_(seen, seen)] + noise
    beta = np.linalg.solve(X.T @ np.linalg.solve(V, X), X.T @ np.linalg.solve(V, y))
    assert found.table["loglik"][0] == pytest.approx(multivariate_normal(X @ beta, V).logpdf(y))

    prior = rivals.tau2[0] * shape + 1e6 * areas.X @ areas.X.T
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + noise, prior[seen]).T
    mean, sd = rivals.posterior(0)(slice(None))
    np.testing.assert_allclose(mean, gain @ y, atol=1e-4)
    np.testing.assert_allclose(sd**2, np.diag(prior - gain @ prior[seen]), atol=1e-4)
