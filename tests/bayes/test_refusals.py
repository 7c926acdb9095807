"""The hierarchical model's refusals and warnings. Nothing is compiled or sampled."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.bayes import sampler
from cbp_bayes.bayes.series import Series
from cbp_bayes.bayes.setup import Choices, set_up
from cbp_bayes.errors import holding_warnings
from tests.bayes import dense


@pytest.mark.parametrize(
    ("choices", "command"),
    [
        (Choices(spread="y ~ se"), "--spread must be a formula with no left side"),
        (Choices(spread=3), "--spread must be a formula with no left side"),
        (Choices(spread="~ 1"), "--spread '~ 1' needs at least one term"),
        (Choices(likelihood="poisson"), "--likelihood poisson needs --events with --exposure."),
        (Choices(priors=[1]), "priors must be a dict"),
    ],
)
def test_a_refusal_is_worded_for_the_command(milk, choices, command):
    with pytest.raises(cb.InputError) as refusal:
        set_up(milk, choices)
    assert refusal.value.message.for_command().startswith(command)


def test_the_joint_model_warns_of_a_skewed_outcome():
    samples = np.random.default_rng(1).lognormal(size=(60, 8))
    table = pd.DataFrame({"y": samples.mean(axis=1), "se": samples.std(axis=1) / 7**0.5, "n": 8})
    areas = cb.AreaData.from_frame("y ~ 1", table, se="se", n="n")
    with pytest.warns(cb.CbpWarning, match='variances="shrink" then trusts the wrong areas'):
        set_up(areas, Choices("shrink"))


def test_a_users_prior_for_beta_stops_periods_from_getting_levels():
    table = dense.table(dense.YEARS)
    table["y"] += 6 * (table["year"] == 2011)
    areas = cb.AreaData.from_frame("y ~ x", table, area="area", se="se", time="year")
    with holding_warnings() as notices:
        setup = set_up(areas, Choices(priors={"beta": None}))
    assert setup.areas.coef == areas.coef
    assert any("Add a term for each year" in str(notice) for notice in notices)


def test_a_covariance_that_is_not_positive_has_no_density():
    table = dense.table(dense.YEARS)
    areas = cb.AreaData.from_frame("y ~ x", table, area="area", se="se", time="year")
    ones = np.ones(areas.sampled.sum())
    series = Series(areas.panel, areas.sampled)
    density, *derivatives = series.density(ones, ones, np.full(8, -9.0), np.ones(8), 0.5)
    assert density == -np.inf
    assert not any(derivative.any() for derivative in derivatives)


def test_one_warning_gives_the_remedy_for_each_fault_of_a_run():
    apart = np.random.default_rng(1).normal([[0], [5]], size=(2, 50))
    posterior = xr.Dataset({"tau": (("chain", "draw"), apart)})
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.eye(2, 50, dtype=bool))})
    with holding_warnings() as notices:
        record = sampler.check_convergence(posterior, stats)
    assert record.divergences == 2
    (notice,) = notices
    text = notice.render(command=True)
    assert "2 draws diverged: set --target-accept 0.99; R-hat reaches" in text
    assert "above 1.01: raise --tune and --draws;" in text
    assert text.endswith("below 400: raise --draws.")


def test_a_sampler_that_is_not_installed_is_refused(monkeypatch):
    monkeypatch.setattr(sampler, "find_spec", lambda name: None)
    assert sampler.settle({})["nuts_sampler"] == "pymc"
    with pytest.raises(cb.InputError, match="Run pip install numpyro"):
        sampler.settle({"nuts_sampler": "numpyro"})
