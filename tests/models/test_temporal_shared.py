"""The posterior behind a panel's `sized` draws, and the parameters that a result reports."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import cbp_bayes as cb
from cbp_bayes.core.temporal import shared
from cbp_bayes.core.temporal.area_effects import joined_variance
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.models.protocol import Settings
from cbp_bayes.models.temporal.draws import TemporalRefits, draw_cells
from cbp_bayes.models.temporal.model import Temporal
from cbp_bayes.randomness import Streams
from tests.panels import Literal, by_row, data, ragged, ring, simulated

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
AT = Parameters(0.5, 0.4, 0.5, 0, 0.7, 0.3, 1.5, slope_ratio=0.6)


def sized_design(table):
    areas = data(table.assign(n=5 + 9 * table["area"]), n="n")
    return Temporal.fit(areas, Settings("eblup-reml", "known")).as_written


def with_whole_matrices(table, design, at):
    """The deviance, and theta's mean and covariance, as a mixture over the shock's grid."""
    grid, panel = design.problem.grid, design.panel
    area, spread = panel.area_index, at.period_power * grid.spread[panel.period_index]
    lags = np.abs(table["time"].to_numpy()[:, None] - table["time"].to_numpy())
    moving = at.ar1_variance * at.rho**lags

    def outer(values):
        scaled = values[area] * np.exp(spread / 2)
        return np.outer(scaled, scaled)

    own = outer(np.exp(at.area_power * grid.z / 2)) * at.area_variance
    own += outer(np.exp(at.ar1_power * grid.noise / 2)) * moving
    slopes = outer(at.slope_ratio * design.shared_effects().trend) * (at.area_variance + moving)
    literal, nodes = Literal(table, 0, 1, 0), []
    for rho in shared._RHO:
        for sd, log_prior in zip(shared._SD, shared._LOG_PRIOR, strict=True):
            shocks = design.problem.rough_total * sd**2 * rho ** (lags / grid.typical_gap)
            literal.G = own * (area[:, None] == area) + slopes + shocks
            literal.P = np.linalg.inv(literal.G[np.ix_(literal.seen, literal.seen)] + literal.Sigma)
            literal.gain = literal.G[:, literal.seen] @ literal.P
            mean = literal.smoother(1) @ literal.y
            second = literal.covariance() + np.outer(mean, mean)
            nodes.append((log_prior - literal.deviance() / 2, mean, second))
    log_weight, means, seconds = map(np.array, zip(*nodes, strict=True))
    mean = softmax(log_weight) @ means
    covariance = np.tensordot(softmax(log_weight), seconds, 1) - np.outer(mean, mean)
    return -2 * logsumexp(log_weight), mean, covariance


def test_the_shared_effects_are_integrated_out_as_whole_matrices_would():
    table = ragged(3, 6)
    design = sized_design(table)
    other = Parameters(1.5, 0.1, -0.3, 0, -0.2, 1, -1, slope_ratio=0.1)
    found = [design.shared_effects().posterior(at).deviance for at in (AT, other)]
    expected = [with_whole_matrices(table, design, at)[0] for at in (AT, other)]
    assert np.diff(found) == pytest.approx(np.diff(expected))


def test_draws_with_shared_effects_have_the_joint_posterior():
    table = ragged(3, 6)
    table["y"] += table["time"] % 2 + table["area"] * (table["time"] == 4) / 2
    design = sized_design(table)
    refits = TemporalRefits(design, 30_000, [AT], [0.0], shared=design.shared_effects())
    drawn = draw_cells(refits, np.zeros(len(table)), Streams(np.random.default_rng(1)))
    theta = drawn.areas(slice(None))["theta"]
    _, mean, covariance = with_whole_matrices(table, design, AT)
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((theta.mean(axis=1) - mean) / sd).max() < 0.035
    assert np.abs((np.cov(theta) - covariance) / np.outer(sd, sd)).max() < 0.045


def test_national_means_allow_for_a_shock_that_no_test_finds():
    table = simulated(1, 40, range(8), shocks=0.2)
    free = cb.bootstrap(data(table, "y ~ x + C(time)"), draws=400, rng=1)
    result = cb.bootstrap(data(table), draws=400, rng=1)
    assert "period_levels" not in result.estimates.attrs
    steps = [r.posterior["theta"].mean("area").diff("time").std("draw") for r in (result, free)]
    assert 0.6 < (steps[0] / steps[1]).mean() < 1


@pytest.mark.slow
def test_national_means_are_covered():
    def scenario(rng):
        table = simulated(rng, 25, range(10), shocks=0.25)
        return data(table), table["truth"]

    methods = {"reml": {"method": "eblup-reml", "draws": 200}}
    study = cb.studies.run(scenario, methods, replications=12, rng=1)
    assert study["coverage_national"].item() == pytest.approx(0.95, abs=0.05)


def test_the_joined_areas_variance_is_that_of_the_whole_matrix():
    model = Temporal.fit(data(simulated(1, 12)), Settings("eblup-reml", "known", ring(9)))
    G = Literal(simulated(1, 9, (1,)), 1, 0, 0, 0.9).G
    expected = np.trace((np.eye(9) - 1 / 9) @ G) / 8
    assert joined_variance(model.design.problem.grid, 0.9) == pytest.approx(expected)


def test_islands_differ_as_much_as_joined_areas_do():
    table = simulated(7, 42)
    place = np.where(table["area"] < 30, table["area"] / 30, table["area"] * 0.618)
    table[["y", "truth"]] += 4 * np.cos(2 * np.pi * place)[:, None]
    table.loc[table["area"] >= 32, ["y", "se"]] = np.nan
    found = cb.bootstrap(data(table), neighbours=ring(30), draws=300, rng=1).estimates
    inside = (by_row(found, "lower") < table["truth"]) & (table["truth"] < by_row(found, "upper"))
    assert inside[table["area"] >= 32].mean() > 0.9
    assert by_row(found, "rmse")[table["area"] >= 32].max() < 2 * table["truth"].std()


def test_an_island_with_one_neighbour_may_differ_from_it():
    table = simulated(7, 50)
    place = np.where(table["area"] < 30, table["area"] / 30, table["area"] * 0.618)
    table[["y", "truth"]] += 4 * np.cos(2 * np.pi * place)[:, None]
    unsampled = (table["area"] >= 30) & (table["area"] % 2 == 1)
    table.loc[unsampled, ["y", "se"]] = np.nan
    links = [(k, (k + 1) % 30) for k in range(30)] + [(k, k + 1) for k in range(30, 50, 2)]
    found = cb.bootstrap(data(table), neighbours=links, draws=300, rng=1).estimates
    inside = (by_row(found, "lower") < table["truth"]) & (table["truth"] < by_row(found, "upper"))
    assert inside[unsampled].mean() > 0.9


def test_small_components_that_hold_the_sample_still_show_rho():
    table = simulated(7, 36)
    table[["y", "truth"]] += 4 * np.cos(table[["area"]].to_numpy() // 2)
    table.loc[table["area"] < 6, ["y", "se"]] = np.nan
    links = [(k, k + 1) for k in (*range(5), *range(6, 36, 2))]
    found = cb.fit(data(table), neighbours=links)
    pairs_alone = cb.fit(data(table[table["area"] >= 6]), neighbours=links[5:])
    assert float(found["rho"]) == pytest.approx(float(pairs_alone["rho"]), abs=0.01)
    assert found["rho"] > 0.5


def test_an_area_whose_respondents_differ_widely_may_move_more():
    table, rng = simulated(2, 30, range(8)), np.random.default_rng(1)
    sd = np.where(table["area"] < 5, 3, 1) * np.sqrt(rng.chisquare(9, len(table)) / 9)
    model = Temporal.fit(data(table.assign(n=10, se=sd), n="n"), Settings("eblup-reml"))
    grid = model.design.problem.grid
    assert not grid.z.any()
    assert grid.noise[:5].mean() - grid.noise[5:].mean() == pytest.approx(np.log(9), abs=0.4)


def with_large_cvs(seed):
    """A panel on the log scale, in which five cells have a CV of 5 and the others about 0.2."""
    table, rng = simulated(seed, 40), np.random.default_rng(seed)
    cv = np.where(table.index % 41 == 0, 5, table["se"] / 5)
    y = np.exp(table["truth"] / 4 + cv * rng.standard_normal(len(table)))
    return table.assign(y=y, se=cv * y, truth=np.exp(table["truth"] / 4))


def test_a_few_large_cvs_do_not_lead_the_cbp_astray():
    errors = []
    for seed in range(4):
        table = with_large_cvs(seed)
        areas = data(table, transform="log")
        fits = [cb.fit(areas, **o) for o in ({}, {"method": "eblup-reml"}, {"guard": False})]
        errors.append([np.mean(np.log(by_row(fit) / table["truth"]) ** 2) for fit in fits])
        fell_back = "so much noisier" in fits[0].attrs["warnings"]
        expected = by_row(fits[1 if fell_back else 2], "shrinkage")
        assert by_row(fits[0], "shrinkage") == pytest.approx(expected)
    guarded, reml, unguarded = np.mean(errors, axis=0)
    assert guarded < 1.5 * reml
    assert unguarded > 2 * reml


def assert_parameters_agree_with_their_draws(result, names):
    for name in names:
        low, high = np.quantile(result.posterior[name], [0.05, 0.95])
        assert low < result.estimates[name] < high, name


def test_the_reported_parameters_are_central_among_their_draws():
    areas = data(simulated(3, 30))
    result, unguarded = cb.bootstrap(areas, draws=200, rng=1), cb.fit(areas, guard=False)
    assert_parameters_agree_with_their_draws(result, ("tau", "tau_area", "tau_time", "rho_time"))
    assert by_row(result.estimates) == pytest.approx(by_row(unguarded))


def test_naive_intervals_warn_when_the_risks_own_tau_is_zero():
    model = Temporal.fit(data(simulated(3)), Settings())
    model.predictor.fit = replace(model.predictor.fit, parameters=Parameters(0, 0, 0))
    with pytest.warns(cb.CbpWarning, match="no width"):
        model.refit("naive", 10, Streams(np.random.default_rng(1)))


@pytest.mark.skipif("CBP_REFERENCE" not in os.environ, reason="no reference data")
def test_state_incomes_have_believable_parameters():
    root = Path(os.environ["CBP_REFERENCE"]) / "data"
    table = pd.read_csv(root / "state_income_panel.csv").rename(columns={"year": "time"})
    pairs = pd.read_csv(root / "state_edges.csv")[["area", "neighbour"]]
    areas = data(table, "y ~ log(acs)", transform="log")
    result = cb.bootstrap(areas, neighbours=pairs, draws=200, rng=1)
    assert result.estimates["tau"] < np.log(table["y"]).std()
    assert_parameters_agree_with_their_draws(result, ("tau_area", "tau_time", "rho_time", "rho"))


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_one_df_does_not_make_a_percentages_error_a_predictor():
    rng = np.random.default_rng(1)
    truth = (0.2 + 0.02 * rng.standard_normal((40, 1)) + np.zeros(4)).ravel()
    y = rng.binomial(100, truth) / 100
    table = pd.DataFrame({"area": np.repeat(range(40), 4), "time": np.tile(range(4), 40), "y": y})
    table = table.assign(se=np.sqrt(y * (1 - y) / 100), df=79)
    areas = cb.AreaData.from_frame("y ~ 1", table, area="area", time="time", se="se", df="df")
    found = cb.bootstrap(areas, variances="known", draws=200, rng=1).estimates
    lower, upper = (
        found[name].transpose("area", "time").values.ravel() for name in ("lower", "upper")
    )
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
