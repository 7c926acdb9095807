"""Ctrl-C and the sampler's options, on a model that takes no time to compile."""

import os
import signal
from importlib.util import find_spec

import numpy as np
import pytest

import cbp_bayes as cb
from cbp_bayes.bayes.sampler import run, settle

pm = pytest.importorskip("pymc")
PLAIN = {
    "chains": 2,
    "tune": 10,
    "compile_kwargs": {"mode": "FAST_COMPILE"},
    "nuts_sampler": "pymc",
}


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


@pytest.fixture(autouse=True)
def _usual_handler():
    """A process that was started in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def raise_it():
    raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("cores", "stop"),
    [
        (1, lambda: os.kill(os.getpid(), signal.SIGINT)),
        (2, lambda: signal.raise_signal(signal.SIGINT)),
        (1, raise_it),
    ],
)
def test_ctrl_c_ends_every_chain_at_once(model, cores, stop):
    calls = []

    def callback(**_):
        calls.append(1)
        if len(calls) == 30:
            stop()

    options = settle(PLAIN | {"cores": cores, "draws": 200, "callback": callback})
    with pytest.raises(KeyboardInterrupt):
        run(model, options, np.random.default_rng(1))
    assert len(calls) == 30
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_stops_nutpie(model, monkeypatch):
    sampler = pytest.importorskip("nutpie.sample")._BackgroundSampler
    wait = sampler.wait

    def interrupted(self, **options):
        signal.raise_signal(signal.SIGINT)
        return wait(self, **options)

    monkeypatch.setattr(sampler, "wait", interrupted)
    monkeypatch.setattr(sampler, "abort", lambda self: pytest.fail("it kept a partial run"))
    with pytest.raises(KeyboardInterrupt):
        run(model, settle({"chains": 1, "draws": 100_000}), np.random.default_rng(1))


def test_options_of_the_step_reach_it(model):
    for given in (
        {"max_treedepth": 1},
        {"nuts": {"max_treedepth": 1}},
        {"nuts_sampler_kwargs": {"max_treedepth": 1}},
    ):
        options = settle(PLAIN | {"cores": 1, "draws": 20} | given)
        assert (
            run(model, options, np.random.default_rng(1))["sample_stats"]["tree_depth"].max() == 1
        )


def test_an_option_that_only_pymc_has_chooses_its_sampler():
    assert settle({})["nuts_sampler"] == ("nutpie" if find_spec("nutpie") else "pymc")
    assert settle({"init": "adapt_diag"})["nuts_sampler"] == "pymc"
    assert settle({"nuts": {"target_accept": 0.97}})["target_accept"] == 0.97
    if find_spec("nutpie"):
        with pytest.raises(cb.InputError, match="init= is not used by nutpie"):
            settle({"init": "adapt_diag", "nuts_sampler": "nutpie"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chain": 2}, "Did you mean 'chains'"),
        ({"method": "cbp"}, "method= is not an option"),
        ({"guard": False}, "guard= is not an option"),
        ({"keep_draws": False}, "keep_draws= cannot"),
        ({"discard_tuned_samples": False}, "discard_tuned_samples= cannot"),
        ({"idata_kwargs": {"include_transformed": True}}, "idata_kwargs= cannot"),
        ({"n_init": 10}, "needs init="),
        ({"target_accept": 2}, "between 0 and 1"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.8}}, "twice"),
        ({"rng": 1, "random_seed": 2}, "both set the seed"),
        ({"nuts_sampler": "stan"}, "nuts_sampler must be one of"),
    ],
)
def test_an_option_with_no_effect_is_refused(milk, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.sample(milk, **options)
