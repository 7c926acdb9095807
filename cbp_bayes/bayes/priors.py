"""The priors of the parameters and of the sampling variances, in the model on the stack."""

from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cbp_bayes.bayes.distributions import from_user, guided_normal, observed_variances, unit_gamma
from cbp_bayes.bayes.setup import Setup, VarianceData
from cbp_bayes.core.arrays import Mask
from cbp_bayes.core.fay_herriot.size_posterior import FALL, POWER_MEAN, POWER_SD, RISE, SLOPE_SD

#: The degrees of freedom of tau's half Student-t prior: the fewest that give it a variance.
_TAU_DF = 3
#: The prior sd of a slope of log tau. One sd of its covariate then seldom changes tau threefold.
_GAMMA_SD = 0.5
#: The shape and rate of the gamma prior of nu - 2. Its mean is 20, so that both heavy and nearly
#: normal tails are plausible. The effects have a variance, since nu is above 2.
_NU_PRIOR = 2, 0.1
#: The mean and sd of log(variance_shape - 1), a wide prior about 10 degrees of freedom. The
#: sampling variances have a mean, since the shape is above 1.
_LOG_SHAPE_PRIOR = np.log(4), 1.5
#: The prior sd of log(variance_scale), about its moment estimate. It allows a factor of 50.
_LOG_SCALE_SD = 2


def rows_dim(setup: Setup, name: str, rows: Mask) -> str:
    """The dimension of some of the rows, which are areas, or a panel's cells by their place."""
    model = pm.modelcontext(None)
    unit = "cell" if setup.series else "area"
    dim = unit if rows.all() else f"{name}_{unit}"
    if dim not in model.coords:
        labels = np.flatnonzero(rows) if setup.series else setup.areas.area[rows]
        model.add_coord(dim, labels.tolist())
    return dim


def _parameter(setup: Setup, name: str, default: Any, dims: str | None = None) -> Any:
    """The user's prior, or the default, which is a function of a unit-free `<name>_raw`."""
    if name in setup.priors:
        return from_user(name, setup.priors[name], dims)
    return pm.Deterministic(name, default(f"{name}_raw"), dims=dims)


def _number(name: str, value: Any) -> Any:
    """Numbers from the data. As constants they would be compiled in, anew for each data set."""
    return pm.Data(name, np.asarray(value, dtype=float), shape=np.shape(value))


def _tau(setup: Setup, raw: str) -> Any:
    scales = setup.scales
    if setup.effects.sizes:
        # Under the size model's prior, tau^2 / (tau^2 + scatter) has this beta distribution.
        share = pm.Beta(raw, (RISE + 1) / 2, (FALL - RISE - 1) / 2)
        return pt.sqrt(_number("tau_scatter", scales.scatter) * share / (1 - share))
    # Folding a symmetric variable leaves no funnel at tau = 0.
    width = _number("tau_width", scales.tau_scale / scales.tau_guess)
    symmetric = pm.StudentT(raw, nu=_TAU_DF, sigma=width)
    return _number("tau_guess", scales.tau_guess) * pt.abs(symmetric)


def _beta(setup: Setup, tau: Any, raw: str) -> Any:
    scales = setup.scales
    sd = _number("beta_width", scales.beta_sd)
    if precise := scales.precise:
        # These areas gain weight as tau falls. Unguided, beta and tau would form a funnel.
        least = _number("pin_variance", precise.variance)
        at_guess = _number("pin_total", scales.tau_guess**2 + precise.variance)
        gain = at_guess / (tau() ** 2 + least) - 1
        precision = 1 + _number("pin_share", precise.share) * gain
        centre = _number("pin_pull", precise.score) * gain / precision
        along_axes = guided_normal(raw, sd, centre, precision**-0.5, "coef")
    else:
        along_axes = pm.Normal(raw, 0, sd, dims="coef")
    centre = pm.Data("beta_centre", scales.beta_centre, dims="coef")
    return centre + pt.dot(_number("beta_axes", scales.beta_axes), along_axes)


def parameters(setup: Setup) -> dict[str, Any]:
    """The variables of the regression and the effects, by name."""
    variables = {}

    def add(name: str, default: Any, dims: str | None = None) -> Any:
        variables[name] = _parameter(setup, name, default, dims)
        return variables[name]

    # tau is made before beta if beta's guide needs it, and otherwise after.
    tau_once = cache(lambda: add("tau", partial(_tau, setup)))
    add("beta", partial(_beta, setup, tau_once), "coef")
    tau = tau_once()
    uniform = partial(pm.Uniform, lower=0, upper=1)
    if spread := setup.effects.spread:
        dim = "gamma_coef"
        pm.modelcontext(None).add_coord(dim, list(spread.names))
        add("gamma", lambda raw: pm.Normal(raw, 0, _GAMMA_SD, dims=dim) / spread.sd, dim)
    if setup.spec.heavy_tails:
        nu = add("nu", lambda raw: 2 + pm.Gamma(raw, *_NU_PRIOR))
    if sizes := setup.effects.sizes:
        slope_sd = SLOPE_SD if sizes.trend.any() else 0.0
        add("size_power", lambda raw: POWER_MEAN + POWER_SD * pm.Normal(raw))
        add("size_slope", lambda raw: slope_sd * tau * pm.Normal(raw))
    if setup.icar:
        add("spatial_share", uniform)
    if setup.series:
        share = add("lasting_share", uniform)
        rho = add("rho_time", partial(uniform, lower=setup.series.least_rho))
        pm.Deterministic("tau_area", tau * pt.sqrt(share))
        pm.Deterministic("tau_time", tau * pt.sqrt((1 - share) * (1 - rho**2)))
    if setup.spec.heavy_tails:
        # A Student-t effect is a normal one whose precision has a gamma distribution.
        precision = unit_gamma("precision_raw", nu / 2, "area") / (nu / 2)
        variables["precision"] = pm.Deterministic("precision", precision, dims="area")
    return variables


def _joint(setup: Setup, data: VarianceData, noisy: Mask) -> Any:
    """Each area's own estimate is data about its variance."""
    shape = _parameter(
        setup, "variance_shape", lambda raw: 1 + pm.LogNormal(raw, *_LOG_SHAPE_PRIOR)
    )
    scale = _parameter(
        setup,
        "variance_scale",
        lambda raw: _number("variance_guess", data.scale) * pm.LogNormal(raw, 0, _LOG_SCALE_SD),
    )
    rate = shape * scale / data.size
    dim = rows_dim(setup, "noisy", noisy)
    estimate = pm.Data("variance_data", data.estimate, dims=dim)

    measured = np.flatnonzero(data.df)
    is_measured = noisy.copy()
    is_measured[noisy] = data.df > 0
    dims = rows_dim(setup, "measured", is_measured)
    se2 = pm.Data("se2_data", data.estimate[measured], dims=dims)
    observed_variances("se2", data.df[measured] / 2, shape, rate[measured], observed=se2, dims=dims)
    return (rate + data.df * estimate / 2) / unit_gamma("sigma2_raw", shape + data.df / 2, dim)


def _smoothed(setup: Setup, noisy: Mask) -> Any:
    """Scaled inverse chi-squares about the smoothed variances: one for all areas, or one each."""
    dim = rows_dim(setup, "noisy", noisy)
    # With so many degrees of freedom a variance is as good as known. A gamma needs a finite shape.
    df = np.minimum(setup.variances.df, 1e8)
    df_dim = dim if np.ndim(df) else None
    half_df = pm.Data("variance_df", df[noisy] if df_dim else df, dims=df_dim) / 2
    smooth = pm.Data("variance_data", setup.variances.value[noisy], dims=dim)
    return smooth * half_df / unit_gamma("sigma2_raw", half_df, df_dim)


def sampling_variances(setup: Setup, dim: str) -> Any:
    """The variances of the sampled rows: constants, or the variable `sigma2`."""
    areas = setup.areas
    known = pt.as_tensor(setup.variances.value[areas.sampled])
    if setup.variances.sampler is None:
        return known
    noisy = areas.sampled & ~areas.exact
    data = setup.variance_data
    sigma2 = _joint(setup, data, noisy) if data else _smoothed(setup, noisy)
    if areas.exact.any():
        sigma2 = pt.set_subtensor(known[np.flatnonzero(noisy[areas.sampled])], sigma2)
    return pm.Deterministic("sigma2", sigma2, dims=dim)
