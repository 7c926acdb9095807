"""Release 0.1 recorded options and no code. The code that is made of them gives its result."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.record import record_of
from cbp_bayes.results.container import estimates_of

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"code": list("abcdefghijkl"), "x": RNG.normal(size=12), "se": 0.5})
TABLE["y"] = 5 + TABLE["x"] + RNG.normal(size=12)
UNITS = TABLE.loc[TABLE.index.repeat(5), ["code", "x", "y"]].reset_index(drop=True)
UNITS["y"] += RNG.normal(size=60)
POPULATION = TABLE[["code", "x"]]
NEIGHBOURS = list(zip("abcdefghijk", "bcdefghijkl", strict=True))
GIVEN = {"TABLE": TABLE, "UNITS": UNITS, "POPULATION": POPULATION, "NEIGHBOURS": NEIGHBOURS}
RUN = {"guard": False, "draws": 20, "ci_prob": 0.8, "rng": 7}


@pytest.fixture(scope="module")
def areas():
    return cb.AreaData.from_frame("y ~ x", TABLE, area="code", se="se")


def as_first_release(result, *without):
    estimates = estimates_of(result).copy()
    later = ("code", "model_spec", "notices", "respondents", *without)
    estimates.attrs = {
        name: value
        for name, value in estimates.attrs.items()
        if name not in later and not name.startswith("cbp_")
    }
    return estimates


def rerun(old, **names):
    scope = {"cb": cb} | GIVEN | names
    exec(record_of(old).code, scope)
    return scope["result"]


def assert_reruns(result, *without, **names):
    again = rerun(as_first_release(result, *without), **names)
    pd.testing.assert_frame_equal(cb.summary(again), cb.summary(result))


def test_a_spatial_fit(areas):
    assert_reruns(cb.fit(areas, method="eblup-reml", neighbours=NEIGHBOURS))


def test_respondent_rows():
    areas = cb.AreaData.from_units("y ~ x", UNITS, area="code", population=POPULATION)
    assert_reruns(cb.bootstrap(areas, variances="shrink", interval="naive", **RUN))


def test_data_whose_columns_were_not_recorded(areas):
    assert_reruns(cb.fit(areas, method="obp"), "columns", AREAS=areas)


def test_a_nested_fit():
    options = {"area": "code", "population": POPULATION, "method": "eblup-reml"}
    assert_reruns(cb.fit_nested("y ~ x", UNITS, **options, **RUN))


def test_a_benchmarked_fit(areas):
    weights = np.arange(1.0, 13)
    result = cb.benchmark(cb.bootstrap(areas, **RUN), 6, weights, method="ratio")
    assert_reruns(result, TARGET=6, WEIGHTS=weights)


def test_variances_from_a_posterior(areas):
    old = as_first_release(cb.fit(areas)).assign_attrs(variances="posterior")
    spy = SimpleNamespace(AreaData=cb.AreaData, fit=lambda areas, **options: options)
    options = rerun(old, cb=spy, POSTERIOR="theirs")
    assert options == {"variances": "theirs", "method": "cbp", "guard": False}


def test_a_run_of_pymc(areas):
    run = {"effects": "student-t", "spread": "~ x", "chains": 2, "draws": 300, "ci_prob": 0.9}
    old = as_first_release(cb.fit(areas)).assign_attrs(
        run, engine="pymc", sampler="nutpie", sampler_options='{"tune": 50}', priors="tau", seed="3"
    )
    spy = SimpleNamespace(AreaData=cb.AreaData, sample=lambda areas, **options: options)
    assert rerun(old, cb=spy, PRIORS="theirs") == run | {
        "priors": "theirs",
        "variances": "known",
        "nuts_sampler": "nutpie",
        "tune": 50,
        "rng": 3,
    }
