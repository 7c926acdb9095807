import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.models.protocol import Settings
from cbp_bayes.models.temporal.design import PanelDesign
from cbp_bayes.models.temporal.draws import TemporalRefits, draw_cells
from cbp_bayes.models.temporal.model import Temporal
from cbp_bayes.models.variances import resolve
from cbp_bayes.randomness import Streams
from tests.panels import Literal, by_row, data, ragged, ring, simulated

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
FORMS = [(0.0, False), (0.4, False), (0.0, True), (0.4, True)]


def parameters(found):
    names = ("tau_area", "tau_time", "rho_time", "rho")
    return {name: float(found[name]) for name in names if name in found}


def nearby(at):
    for name, value in at.items():
        for moved in (value - 0.01, value + 0.01):
            if abs(moved) < 0.98 or name.startswith("tau"):
                yield at | {name: moved}


def warned(result, words):
    return words in result.attrs["warnings"]


@pytest.mark.parametrize(("shared", "spatial"), FORMS)
def test_fits_are_the_optima_of_the_whole_matrix_forms(shared, spatial):
    table = ragged(1)
    areas = data(table, error_correlation=shared)
    options = {"neighbours": ring(12) if spatial else None, "guard": False}
    for method in ("eblup-reml", "cbp"):
        found = cb.fit(areas, method=method, **options)
        at, alpha = parameters(found), float(found["alpha"])
        literal = Literal(table, **at, shared=shared)
        others = [Literal(table, **moved, shared=shared) for moved in nearby(at)]
        assert by_row(found) == pytest.approx(literal.smoother(alpha) @ literal.y, abs=1e-6)
        assert found["sure"] == pytest.approx(literal.sure(alpha))
        own = np.diag(literal.Sigma @ literal.P)
        assert by_row(found, "shrinkage")[literal.seen] == pytest.approx(own)
        if method == "cbp":
            risks = [other.sure(alpha) for other in others] + [*map(literal.sure, (0, 0.5, 1))]
            assert min(risks) > literal.sure(alpha) - 1e-6
        else:
            assert min(other.deviance() for other in others) > literal.deviance() - 1e-6


def test_the_sparse_factor_serves_a_large_map():
    table = simulated(2, 130, (1, 2, 3))
    table["y"] += np.sin(table["area"] / 4)
    found = cb.fit(data(table), neighbours=ring(130), guard=False)
    literal, alpha = Literal(table, **parameters(found)), float(found["alpha"])
    assert found["rho"] > 0.3
    assert by_row(found) == pytest.approx(literal.smoother(alpha) @ literal.y, abs=1e-6)
    assert found["sure"] == pytest.approx(literal.sure(alpha))


@pytest.mark.parametrize(("shared", "spatial"), FORMS)
def test_draws_have_the_joint_conditional_distribution(shared, spatial):
    table, rho = ragged(3, 6), 0.6 * spatial
    areas = data(table, error_correlation=shared)
    model = Temporal.fit(areas, Settings("eblup-reml", "known", ring(6) if spatial else None))
    refits = TemporalRefits(model.design, 20_000, [Parameters(0.5, 0.4, -0.5, rho)], [0.0])
    drawn = draw_cells(refits, np.zeros(len(table)), Streams(np.random.default_rng(1)))
    theta = drawn.areas(slice(None))["theta"]
    literal = Literal(table, 0.5**0.5, (0.4 * 0.75) ** 0.5, -0.5, rho, shared)
    sd = np.sqrt(np.diag(literal.covariance()))
    assert np.abs((theta.mean(axis=1) - literal.smoother(1) @ literal.y) / sd).max() < 0.035
    assert np.abs((np.cov(theta) - literal.covariance()) / np.outer(sd, sd)).max() < 0.045


@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(0, 3), st.floats(-0.9, 0.99), st.floats(-1, 1))
def test_the_likelihood_allows_for_sizes_and_periods(seed, lasting, rho, power):
    table = ragged(seed, 6).dropna().reset_index(drop=True)
    areas = data(table)
    design, panel = PanelDesign.of(areas, areas.panel, resolve(areas, "known")), areas.panel
    grid, literal = design.problem.grid, Literal(table, 0, 1, 0)
    z, spread = grid.z[panel.area_index], grid.spread[panel.period_index]
    scales = np.exp(power * z / 2 + spread), np.exp(0.15 * grid.noise[panel.area_index] + spread)
    shapes = Literal(table, lasting**0.5, 0, 0).G, Literal(table, 0, (1 - rho**2) ** 0.5, rho).G
    base = design.problem.deviance(Parameters(0, 1, 0)) - literal.deviance()
    G = sum(np.outer(scale, scale) * shape for scale, shape in zip(scales, shapes, strict=True))
    literal.P = np.linalg.inv(G + literal.Sigma)
    unshocked = replace(design.shared_effects(), shocked=False)
    found = unshocked.posterior(Parameters(lasting, 1, rho, 0, power, 0.3, 2)).deviance
    assert found - base == pytest.approx(literal.deviance())


@pytest.mark.parametrize(("interval", "shared"), [("sized", 0), ("sized", 0.5), ("adjusted", 0)])
@pytest.mark.slow
def test_levels_and_changes_are_covered(interval, shared):
    levels, changes = [], []
    for seed in range(4):
        table = simulated(seed, 100, shared=shared)
        areas, truth = data(table, error_correlation=shared), table["truth"].values.reshape(-1, 5).T
        result = cb.bootstrap(areas, method="eblup-reml", interval=interval, draws=300, rng=seed)
        for found, true, inside in (
            (result.estimates, truth, levels),
            (cb.change(result, 2, 3), truth[2] - truth[1], changes),
        ):
            inside.append(((found["lower"] <= true) & (true <= found["upper"])).mean())
    assert np.mean(levels) == pytest.approx(0.95, abs=0.02)
    assert np.mean(changes) == pytest.approx(0.95, abs=0.035)


def test_changes_keep_a_width_when_nothing_seems_to_move():
    table = simulated(1, moving=0)
    table["y"] = table["truth"] + (table["y"] - table["truth"]) * 0.7
    result = cb.bootstrap(data(table), method="eblup-reml", draws=200, rng=1)
    assert result.estimates["tau_time"] < 1e-3
    assert cb.change(result, 1, 2)["rmse"].min() > 0.1


def test_exact_cells_stay_and_inform_their_area():
    table = simulated(4)
    exact = (table["time"] == 2) & (table["area"] < 10)
    table.loc[exact, "se"], table.loc[exact, "y"] = 0, table["truth"]
    areas = data(table, zero_variance="exact")
    found = cb.fit(areas, method="eblup-reml")
    literal = Literal(table, **parameters(found))
    assert by_row(found) == pytest.approx(literal.smoother(1) @ literal.y, abs=1e-5)
    draws = cb.bootstrap(areas, draws=50, rng=1).posterior["theta"].sel(time=2)[0, :, :10]
    assert (draws == table["y"][exact].to_numpy()).all()


def test_a_shock_that_the_formula_lacks_gets_period_levels():
    table = simulated(5, 40, shocks=2)
    found, spelled = cb.fit(data(table)), cb.fit(data(table, "y ~ x + C(time)"))
    assert warned(found, "its own level")
    assert not warned(spelled, "its own level")
    assert by_row(found) == pytest.approx(by_row(spelled), abs=1e-4)
    assert warned(cb.fit(data(table), method="eblup-reml"), "Add C(time)")
    assert "period_levels" not in cb.fit(data(table), guard=False).attrs


def test_a_forecast_allows_for_a_shock_that_all_areas_share():
    table = simulated(6, 40, range(8), shocks=2)
    table.loc[table["time"] == 7, ["y", "se"]] = np.nan
    draws = cb.bootstrap(data(table), draws=400, rng=1).posterior["theta"].mean("area")
    assert 1 < draws.sel(time=7).std() < 4
    assert draws.sel(time=6).std() < 0.2


def test_an_island_with_no_sample_stays_among_the_data():
    table = simulated(7, 31)
    table["y"] += 20 + 5 * np.cos(table["area"] * np.pi / 15)
    table.loc[table["area"] == 30, ["y", "se"]] = np.nan
    found = cb.bootstrap(data(table), neighbours=ring(30), draws=200, rng=1).estimates.sel(area=30)
    assert np.abs(found["theta"] - 22).max() < 5
    assert found["note"].str.contains("no neighbours").all()


@pytest.mark.parametrize(
    ("shared", "stated", "expected"), [(0.7, None, True), (0.7, 0.7, False), (0, None, False)]
)
def test_overlap_is_noticed(shared, stated, expected):
    areas = data(simulated(8, 50, moving=0.3, shared=shared), error_correlation=stated)
    assert warned(cb.fit(areas, method="eblup-reml"), "overlapping samples") == expected


def test_estimated_variances_follow_each_periods_level():
    table, rng = simulated(9, 60), np.random.default_rng(1)
    true = np.array([1, 2, 0.5, 1.5, 1])[table["time"] - 1]
    table = table.assign(n=10, se=true * np.sqrt(rng.chisquare(9, len(table)) / 9))
    found = cb.fit(data(table, n="n"), method="eblup-reml")["model_se"].mean("area")
    assert found.values == pytest.approx([1, 2, 0.5, 1.5, 1], rel=0.15)


def test_unsteady_errors_are_evened_out_for_the_intervals_alone():
    table, rng = simulated(10, 80, moving=0.2), np.random.default_rng(1)
    table["se"] *= np.sqrt(rng.chisquare(3, len(table)) / 3)
    auto, known = (
        cb.bootstrap(data(table), method="eblup-reml", variances=v, draws=300, rng=1).estimates
        for v in ("auto", "known")
    )
    assert (auto["theta"] == known["theta"]).all()
    inside = [np.abs(by_row(e) - table["truth"]) < 2 * by_row(e, "rmse") for e in (auto, known)]
    assert inside[0].mean() > 0.93 > inside[1].mean()


def test_two_periods_fit_with_no_autocorrelation():
    assert cb.fit(data(simulated(11, 30, (1, 2))))["rho_time"] == 0


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (simulated(1, 20, (1,)), {}, "no area has estimates for two periods"),
        (simulated(1, 2), {}, "needs 3 areas"),
        (simulated(1), {"method": "cbp-plugin"}, "with time=, method must be one of"),
        (simulated(1), {"interval": "fab"}, "has no form with time="),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.bootstrap(data(table), **options)


@pytest.mark.skipif("CBP_REFERENCE" not in os.environ, reason="no reference data")
@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("spacetime", "metafor_rao_yu"),
        ("spacetime", "sae_st"),
        ("state_income_panel", "sae2_rao_yu"),
        ("state_income_panel", "sae_st"),
        ("state_income_panel_gaps", "metafor_rao_yu"),
    ],
)
def test_reml_agrees_with_r(name, peer):
    root = Path(os.environ["CBP_REFERENCE"])
    expected = json.loads((root / "expected" / f"{name}.json").read_text(encoding="utf-8"))
    table, formula, pairs = pd.read_csv(root / "data" / expected["data"]), "y ~ 0 + x1 + x2", None
    if name.endswith("gaps"):
        table = table.assign(y=table["acs_black"], se=table["acs_black_moe"] / 1.645)
    if name != "spacetime":
        table = table.assign(y=np.log(table["y"]), se=table["se"] / table["y"], time=table["year"])
        formula = "y ~ C(time)"
    if peer == "sae_st":
        pairs = pd.read_csv(root / "data" / expected["edges"])[["area", "neighbour"]]
        table = table[table["area"].isin(pairs["area"])]
    found = cb.fit(data(table, formula), method="eblup-reml", neighbours=pairs)
    theta = [value for value in expected[peer]["theta"] if value is not None]
    se = table["se"].fillna(table["se"].median())
    assert np.abs((by_row(found) - theta) / se).max() < 1e-4
    if "mse" in expected[peer]:
        assert by_row(found, "rmse") ** 2 == pytest.approx(expected[peer]["mse"], rel=1e-5)
