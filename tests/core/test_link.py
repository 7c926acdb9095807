"""The normal data of a log or logit link, against quadrature of the exact likelihoods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

from cbp_bayes.core.fay_herriot.link import (
    QuasiLikelihood,
    normal_data,
    posterior_moments,
    quasi_likelihood,
)
from cbp_bayes.core.fay_herriot.variance_smoothing import quick_fit

ETA = np.linspace(-14, 8, 44_001)[:, None]
EVENTS = np.array([0, 0, 1, 3, 5, 40, 900])
N = np.array([3, 200, 8, 30, 5, 400, 5000])


def moments(log_likelihood, mean, tau2):
    density = np.exp(log_likelihood - log_likelihood.max(axis=0) - (ETA - mean) ** 2 / (2 * tau2))
    density /= density.sum(axis=0)
    first = np.sum(density * ETA, axis=0)
    return first, np.sum(density * (ETA - first) ** 2, axis=0)


def tweedie(y, weight):
    """The integral of (y - theta) / theta^1.5."""
    return weight * (-2 * y * np.exp(-ETA / 2) - 2 * np.exp(ETA / 2))


@pytest.mark.parametrize(
    ("power", "exact"),
    [
        (None, stats.binom.logpmf(EVENTS, N, expit(ETA))),
        (1, stats.poisson.logpmf(EVENTS, N * np.exp(ETA))),
        (1.5, tweedie(EVENTS / N, N)),
    ],
)
def test_posterior_moments_agree_with_quadrature(power, exact):
    likelihood = QuasiLikelihood(EVENTS / N, N.astype(float), power)
    found = posterior_moments(likelihood, np.full(len(N), -2.0), 0.6)
    np.testing.assert_allclose(found, moments(exact, -2.0, 0.6), rtol=1e-5, atol=1e-6)


def test_the_normal_data_give_the_binomial_posterior():
    rng = np.random.default_rng(1)
    n = rng.integers(3, 60, 200)
    events = rng.binomial(n, expit(rng.normal(-2.5, 0.8, 200)))
    assert (events == 0).sum() > 20
    X = np.ones((200, 1))
    y, variance = normal_data(QuasiLikelihood(events / n, n.astype(float), None), X)
    fitted, tau2 = quick_fit(y, X, variance)
    B = variance / (variance + tau2)
    mean, spread = moments(stats.binom.logpmf(events, n, expit(ETA)), fitted, tau2)
    np.testing.assert_allclose(y + B * (fitted - y), mean, atol=0.01)
    # An observation that was brought in lies 1 beyond its own estimate, and is more precise.
    own = logit((events + 0.5) / (n + 1))
    brought_in = np.abs(y - mean) > np.maximum((own - mean) * np.sign(y - mean), 0) + 0.99
    assert 0 < brought_in.mean() < 0.5
    np.testing.assert_allclose((B * tau2)[~brought_in], spread[~brought_in], rtol=0.02)
    assert np.all((B * tau2)[brought_in] < 1.001 * spread[brought_in])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.floats(0.5, 20))
def test_counts_have_their_own_dispersion(seed, dispersion):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(5, 100, 40)
    rate = rng.poisson(0.1 * exposure) / exposure
    se = np.sqrt(dispersion * rate / exposure)
    found = quasi_likelihood(rate, se, exposure, np.full(40, np.inf), "log")
    assert found.power == pytest.approx(1)
    np.testing.assert_allclose(found.weight, exposure / dispersion, rtol=1e-6)
