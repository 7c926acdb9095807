import numpy as np
import pytest
from scipy import integrate, stats

import cbp_bayes as cb
from cbp_bayes.bayes.prior_scales import normal_scales

pm = pytest.importorskip("pymc")


@pytest.mark.slow
def test_prior_predictive_sampling_with_named_dims(schools):
    model = cb.pymc_model(schools, effects="student-t", spread="~ log(se)", theta=True)
    assert isinstance(model, pm.Model)
    prior = pm.sample_prior_predictive(200, model=model, random_seed=1)
    assert prior["prior"]["theta"].dims == ("chain", "draw", "area")
    y = prior["prior_predictive"]["y"].to_numpy()
    assert np.isfinite(y).all()
    assert y.std() > 3 * np.nanstd(schools.y)


def test_exact_areas_do_not_change_the_prior():
    areas = cb.AreaData.from_arrays([1, 3, 2, 5], se=[0, 1, 1, 1], zero_variance="exact")
    model = cb.pymc_model(areas)
    beta, tau = pm.draw([model["beta"], model["tau"]], 2000, random_seed=1)
    for half in (tau < np.median(tau), tau > np.median(tau)):
        assert beta[half].std() == pytest.approx(5 * np.sqrt(areas.y.var(ddof=1) + 1), rel=0.1)


def test_priors_can_be_replaced(milk):
    priors = {
        "tau": pm.Uniform.dist(5, 6),
        "beta": lambda name, dims: pm.Normal(name, 9, 0.01, dims=dims),
    }
    model = cb.pymc_model(milk, priors=priors)
    tau, beta = pm.draw([model["tau"], model["beta"]], random_seed=1)
    assert 5 < tau < 6
    np.testing.assert_allclose(beta, [9] * 4, atol=0.1)
    assert pm.draw(cb.pymc_model(milk, priors={"beta": pm.Normal.dist()})["beta"]).shape == (4,)


def test_the_variances_marginal_density_matches_quadrature():
    from cbp_bayes.bayes.distributions import observed_variances

    with pm.Model():
        variable = observed_variances("se2", np.array([1.5]), 3.0, np.array([2.0]), size=1)

    def joint(sigma2):
        return stats.gamma.pdf(0.7, 1.5, scale=sigma2 / 1.5) * stats.invgamma.pdf(
            sigma2, 3, scale=2
        )

    assert np.exp(pm.logp(variable, [0.7]).eval()) == pytest.approx(
        integrate.quad(joint, 0, np.inf)[0]
    )


def test_the_standardised_gamma_is_a_density():
    from cbp_bayes.bayes.distributions import unit_gamma

    with pm.Model(coords={"k": [0]}) as model:
        unit_gamma("g", 2.5, "k")
    logp, u = model.compile_logp(), np.linspace(-15, 6, 400)
    density = np.exp([logp({"g_standardised__": np.array([value])}) for value in u])
    assert np.trapezoid(density, u) == pytest.approx(1)
    assert np.trapezoid(density * 2.5 * np.exp(u / 2.5**0.5), u) == pytest.approx(2.5)


def test_a_multivariate_prior_for_beta(milk):
    covariance = 0.2 * np.eye(4) + 0.8
    model = cb.pymc_model(milk, priors={"beta": pm.MvNormal.dist(np.arange(4), covariance)})
    found = pm.logp(model["beta"], np.ones(4)).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(
        stats.multivariate_normal(np.arange(4), covariance).logpdf(np.ones(4))
    )
    for name, prior in (
        ("beta", pm.MvNormal.dist(np.zeros(3), np.eye(3))),
        ("tau", pm.HalfNormal.dist([1, 2])),
    ):
        with pytest.raises(cb.InputError, match=rf"priors\['{name}'\] must describe"):
            cb.pymc_model(milk, priors={name: prior})


def test_the_scale_of_taus_prior_is_the_stated_one_in_any_order_of_rows():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(10), rng.standard_normal(10)])
    variance = rng.uniform(0.2, 2, 10)
    y = 10 * X[:, 1] + rng.standard_normal(10)
    expected = np.linalg.lstsq(X, y)[1].item() / 8 + np.median(variance)
    for rows in (np.arange(10), variance.argsort()):
        areas = cb.AreaData.from_arrays(y[rows], X[rows], var=variance[rows])
        assert normal_scales(areas, variance[rows]).scatter == pytest.approx(expected)
