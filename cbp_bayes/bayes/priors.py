"""The priors of the parameters and of the sampling variances, in the model on the stack."""

from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cbp_bayes.bayes.distributions import from_user, guided_normal, observed_variances, unit_gamma
from cbp_bayes.bayes.setup import Setup, VarianceData
from cbp_bayes.core.arrays import Mask
from cbp_bayes.core.fay_herriot import size_posterior


def rows_dim(setup: Setup, name: str, rows: Mask) -> str:
    """The dimension of some of the rows, which are areas, or a panel's cells by their place."""
    model, unit = pm.modelcontext(None), "cell" if setup.series else "area"
    name = unit if rows.all() else f"{name}_{unit}"
    if name not in model.coords:
        labels = np.flatnonzero(rows) if setup.series else setup.areas.area[rows]
        model.add_coord(name, labels.tolist())
    return name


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
        rise, fall = size_posterior.RISE, size_posterior.FALL
        share = pm.Beta(raw, (rise + 1) / 2, (fall - rise - 1) / 2)
        return pt.sqrt(_number("tau_scatter", scales.scatter) * share / (1 - share))
    # Folding a symmetric variable leaves no funnel at tau = 0.
    folded = pm.StudentT(raw, nu=3, sigma=_number("tau_width", scales.tau_scale / scales.tau_guess))
    return _number("tau_guess", scales.tau_guess) * pt.abs(folded)


def _beta(setup: Setup, tau: Any, raw: str) -> Any:
    scales, sd = setup.scales, _number("beta_width", setup.scales.beta_sd)
    if pins := scales.pins:
        # Without this, beta and tau would form a funnel.
        least = _number("pin_variance", pins.variance)
        gain = _number("pin_total", scales.tau_guess**2 + pins.variance) / (tau() ** 2 + least) - 1
        precision = 1 + _number("pin_share", pins.share) * gain
        centre = _number("pin_pull", pins.pull) * gain / precision
        steps = guided_normal(raw, sd, centre, precision**-0.5, "coef")
    else:
        steps = pm.Normal(raw, 0, sd, dims="coef")
    centre = pm.Data("beta_centre", scales.beta_centre, dims="coef")
    return centre + pt.dot(_number("beta_axes", scales.beta_axes), steps)


def parameters(setup: Setup) -> dict[str, Any]:
    """The variables of the regression and the effects, by name."""
    make, effects = partial(_parameter, setup), setup.effects
    tau = cache(lambda: make("tau", partial(_tau, setup)))
    found = {"beta": make("beta", partial(_beta, setup, tau), "coef"), "tau": tau()}
    if spread := effects.spread:
        dim = "gamma_coef"
        pm.modelcontext(None).add_coord(dim, list(spread.names))
        found["gamma"] = make(
            "gamma", lambda raw: pm.Normal(raw, 0, 0.5, dims=dim) / spread.sd, dim
        )
    slope_sd = size_posterior.SLOPE_SD * bool(effects.sizes and effects.sizes.trend.any())
    defaults = {
        "nu": lambda raw: 2 + pm.Gamma(raw, 2, 0.1),
        "size_power": lambda raw: (
            size_posterior.POWER_MEAN + size_posterior.POWER_SD * pm.Normal(raw)
        ),
        "size_slope": lambda raw: slope_sd * tau() * pm.Normal(raw),
        "spatial_share": lambda raw: pm.Uniform(raw, 0, 1),
        "lasting_share": lambda raw: pm.Uniform(raw, 0, 1),
        "rho_time": lambda raw: pm.Uniform(raw, setup.series and setup.series.least_rho, 1),
    }
    found |= {name: make(name, defaults[name]) for name in setup.parameters if name in defaults}
    if setup.spec.heavy_tails:
        mixing = unit_gamma("precision_raw", found["nu"] / 2, "area") / (found["nu"] / 2)
        found["precision"] = pm.Deterministic("precision", mixing, dims="area")
    if setup.series:
        share, rho = found["lasting_share"], found["rho_time"]
        pm.Deterministic("tau_area", tau() * pt.sqrt(share))
        pm.Deterministic("tau_time", tau() * pt.sqrt((1 - share) * (1 - rho**2)))
    return found


def _joint(setup: Setup, data: VarianceData, noisy: Mask) -> Any:
    """Each area's own estimate is data about its variance."""
    shape = _parameter(setup, "variance_shape", lambda raw: 1 + pm.LogNormal(raw, np.log(4), 1.5))
    scale = _parameter(
        setup,
        "variance_scale",
        lambda raw: _number("variance_guess", data.scale) * pm.LogNormal(raw, 0, 2),
    )
    own, is_measured = np.flatnonzero(data.df), noisy.copy()
    is_measured[noisy] = data.df > 0
    rate, dim = shape * scale / data.size, rows_dim(setup, "noisy", noisy)
    estimate = pm.Data("variance_data", data.estimate, dims=dim)
    measured = rows_dim(setup, "measured", is_measured)
    observed = pm.Data("se2_data", data.estimate[own], dims=measured)
    observed_variances("se2", data.df[own] / 2, shape, rate[own], observed=observed, dims=measured)
    return (rate + data.df * estimate / 2) / unit_gamma("sigma2_raw", shape + data.df / 2, dim)


def _smoothed(setup: Setup, noisy: Mask) -> Any:
    """Scaled inverse chi-squares about the smoothed variances: one for all areas, or one each."""
    variances, dim = setup.variances, rows_dim(setup, "noisy", noisy)
    df = np.minimum(variances.df, 1e8)
    own = dim if np.ndim(df) else None
    half = pm.Data("variance_df", df[noisy] if own else df, dims=own) / 2
    smooth = pm.Data("variance_data", variances.value[noisy], dims=dim)
    return smooth * half / unit_gamma("sigma2_raw", half, own)


def sampling_variances(setup: Setup, dim: str) -> Any:
    """Of the sampled rows."""
    areas, known = setup.areas, setup.variances.value[setup.areas.sampled]
    if setup.variances.sampler is None:
        return pt.as_tensor(known)
    noisy, data = areas.sampled & ~areas.exact, setup.variance_data
    sigma2 = _joint(setup, data, noisy) if data else _smoothed(setup, noisy)
    if areas.exact.any():
        rows = np.flatnonzero(noisy[areas.sampled])
        sigma2 = pt.set_subtensor(pt.as_tensor(known)[rows], sigma2)
    return pm.Deterministic("sigma2", sigma2, dims=dim)
