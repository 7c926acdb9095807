"""The default, spatial and count models, each sampled once and compared with integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cbp_bayes as cb
from cbp_bayes.bayes.setup import Choices, set_up
from cbp_bayes.core.fay_herriot.size_posterior import SLOPE_SD, log_prior
from cbp_bayes.models.variances import resolve
from tests.bayes import dense

pytestmark = pytest.mark.slow

pm = pytest.importorskip("pymc")
SHORT = {"chains": 2, "draws": 600, "tune": 400, "cores": 1, "rng": 1}
SHORT |= {"compute_convergence_checks": False}


def assert_agree(found, mean, sd, rows=slice(None)):
    assert np.abs((found["theta"].to_numpy() - mean) / sd)[rows].max() < 0.2
    np.testing.assert_allclose(found["rmse"][rows], sd[rows], rtol=0.15)


@pytest.fixture(scope="module")
def skewed():
    """Simulated samples of a lognormal outcome, and their true means."""
    rng, n = np.random.default_rng(1), np.geomspace(5, 40, 120).round().astype(int)
    truth = rng.lognormal(0, 0.15, len(n))
    units = [mean * rng.lognormal(-0.72, 1.2, size) for mean, size in zip(truth, n, strict=True)]
    y, se = np.array([(values.mean(), stats.sem(values)) for values in units]).T
    y[0] = np.nan
    return cb.AreaData.from_arrays(y, se=se, n=n), truth


def test_integrate_and_pymc_agree_on_the_same_model():
    areas = cb.AreaData.from_frame("y ~ x", dense.table(), area="area", se="se", n="n")
    result = cb.sample(areas, variances="known", sized=True, **SHORT)
    other = cb.integrate(areas, variances="known", draws=20_000, rng=1)
    found, expected = result["estimates"], other["estimates"]
    assert_agree(found, expected["theta"].to_numpy(), expected["rmse"].to_numpy(), areas.sampled)
    for name in ("tau", "size_power", "size_slope", "theta"):
        draws, reference = (r["posterior"][name] for r in (result, other))
        for level in (0.1, 0.5, 0.9):
            below = draws < reference.quantile(level, ("chain", "draw"))
            np.testing.assert_allclose(below.mean(("chain", "draw")), level, atol=0.07)


def default_on_a_grid(areas):
    """Posterior means of theta and of the variances' common factor, for an intercept alone."""
    smooth, seen = resolve(areas, "auto"), areas.sampled
    y, variance, z = areas.y[seen], smooth.value[seen], -np.log(areas.n[seen])
    z, scatter = z - z.mean(), y.var(ddof=1) + np.median(variance)
    axes = np.linspace(-9, 0, 28), np.linspace(-2, 3.5, 23), np.linspace(-1, 1, 21)
    log_tau2, power, log_factor = (axis.reshape(-1, 1) for axis in np.meshgrid(*axes))
    X, noise = np.column_stack([np.ones(len(z)), z / z.std()]), variance * np.exp(log_factor)
    w, ridge = 1 / (noise + np.exp(log_tau2 + power * z)), np.exp(-log_tau2) / SLOPE_SD**2
    gram = np.einsum("dk,ki,kj->dij", w, X, X) + ridge[..., None] * np.diag([0, 1])
    residual = y - np.linalg.solve(gram, ((w * y) @ X)[..., None])[..., 0] @ X.T
    prior = log_prior(log_tau2, power, scatter) + np.log(ridge) / 2
    prior -= smooth.df / 2 * (log_factor + np.exp(-log_factor))
    fit = ((np.log(w) - w * residual * y).sum(axis=1) - np.linalg.slogdet(gram)[1]) / 2
    weights = special.softmax(prior[:, 0] + fit)
    return weights @ (y - noise * w * residual), weights @ noise


def test_by_default_a_low_se_buys_no_weight(skewed):
    areas, truth = skewed
    result, (theta, sigma2) = cb.sample(areas, **SHORT), default_on_a_grid(areas)
    found = result["estimates"]
    assert np.abs((found["theta"][1:] - theta) / found["rmse"][1:]).max() < 0.2
    np.testing.assert_allclose(found["model_se"][1:] ** 2, sigma2, rtol=0.03)
    assert cb.compare({"default": result}, truth)["coverage"] > 0.9
    assert abs((found["theta"] - truth).mean()) < 0.08
    assert (result["posterior"]["sigma2"].std(("chain", "draw"))[1:] > 0).all()
    by_size = found["weight"].to_series().groupby(areas.n)
    assert (by_size.max() / by_size.min()).max() < 1.01


def test_the_joint_model_warns_where_errors_follow_the_estimates(skewed):
    with pytest.warns(cb.CbpWarning, match="move together"):
        cb.pymc_model(skewed[0], variances="shrink")


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_bym2_matches_dense_quadrature():
    areas = cb.AreaData.from_frame("y ~ x", dense.table(), area="area", se="se")
    found = cb.sample(areas, neighbours=dense.PAIRS, **SHORT)["estimates"]
    scales, seen = set_up(areas, Choices()).scales, areas.sampled
    root, mean = scales.beta_sd * areas.X @ scales.beta_axes, areas.X @ scales.beta_centre
    errors, spatial, nodes = np.diag(np.nan_to_num(areas.variance)), dense.icar_covariance(), []
    for tau in np.arange(0.02, 6, 0.04):
        for share in np.arange(0.1, 1, 0.2):
            effects = root @ root.T + tau**2 * (share * spatial + (1 - share) * np.eye(8))
            law = stats.multivariate_normal(mean[seen], (effects + errors)[np.ix_(seen, seen)])
            weight = law.pdf(areas.y[seen]) / (3 + (tau / scales.tau_scale) ** 2) ** 2
            centre, covariance = dense.kriged(areas.y, mean, effects, errors)
            nodes.append((weight, centre, centre**2 + covariance.diagonal()))
    weights, *moments = map(np.array, zip(*nodes, strict=True))
    first, second = (np.average(values, axis=0, weights=weights) for values in moments)
    assert_agree(found, first, np.sqrt(second - first**2))
    assert found["note"][7] == "no neighbours"
    assert (found.attrs["neighbour_islands"], found.attrs["neighbour_components"]) == (1, 2)


def test_binomial_counts_match_quadrature_at_none_and_at_all():
    events, n = np.array([0, 6, 3, 9, 1, 0, 400, 5]), np.array([9, 6, 12, 20, 15, 2, 1000, 8])
    frame = pd.DataFrame({"events": events, "n": n})
    areas = cb.AreaData.from_frame("rate ~ 1", frame, events="events", n="n", percent=True)
    priors = {"beta": pm.Normal.dist(0, 2), "tau": pm.HalfNormal.dist(1.5)}
    result = cb.sample(areas, likelihood="binomial", sized=False, priors=priors, **SHORT)
    eta, tau = np.linspace(-14, 14, 1401), np.arange(0.05, 6, 0.1)[:, None]
    beta, rate = np.linspace(-5, 5, 51), 100 * special.expit(eta)
    kernel = stats.norm.pdf(eta, beta[:, None], tau[..., None])
    chance = stats.binom.pmf(events, n, rate[:, None] / 100)
    sums = [kernel @ (chance * rate[:, None] ** power) for power in range(3)]
    weight = stats.norm.pdf(beta, 0, 2) * stats.norm.pdf(tau, 0, 1.5) * sums[0].prod(axis=2)
    first, second = (np.tensordot(weight / weight.sum(), s / (sums[0] + 1e-300)) for s in sums[1:])
    found = result["estimates"]
    assert_agree(found, first, np.sqrt(second - first**2))
    assert 0 < found["lower"].min() < found["upper"].max() < 100
    assert np.isfinite(found["residual"]).all()
    assert set(np.unique(result["posterior_predictive"]["y"][..., 5])) == {0, 50, 100}
    assert not cb.diagnose(result).findings["flagged"]["outliers"]
