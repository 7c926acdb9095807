"""Rough fits, which give the priors their scales and the sampler its axes."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.bayes.series import Series
from cbp_bayes.core.arrays import Array, inverse_root, triangular_factor
from cbp_bayes.core.fay_herriot.size_posterior import prior_scatter
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.fay_herriot.model import pose
from cbp_bayes.models.fay_herriot.size_model import shrunk_rows
from cbp_bayes.models.variances.base import very_precise

#: The prior sd of the mean level, and the scale of tau's prior, as multiples of the sd of y. Both
#: are wider than any value that the data could support, so the priors are weak.
_LEVEL_SD = 5
_TAU_SCALE = 2.5
#: The prior sd of the mean level for counts, as a multiple of the sd on the link's scale. It is
#: narrower, as a very wide prior there would favour extreme rates.
_LINK_LEVEL_SD = 2.5
#: A panel's variances are raised by the guess of tau^2 over this, so that neither is 0.
_RIDGE_DIVISOR = 1000


@dataclass(frozen=True)
class PreciseAreas:
    """How areas with next to no sampling error fix the regression as tau nears 0.

    Each array has one entry for each of beta's axes, and holds at the guess of tau.
    """

    share: Array  # of the axis's precision that comes from those areas
    score: Array  # of their likelihood, along the axis
    variance: float  # the least of theirs


@dataclass(frozen=True)
class Scales:
    """All in the units of y, so that the model has none."""

    beta_centre: Array  # a weighted least-squares fit
    beta_axes: Array  # a square root of that fit's covariance
    beta_sd: float  # of the prior, along those axes
    tau_guess: float
    tau_scale: float  # of the half Student-t prior
    scatter: float  # the size model's scale for tau^2
    precise: PreciseAreas | None = None


def _scatter(areas: AreaData, beta: Array, variance: Array) -> float:
    """The size model's scale for tau^2, given a rough `beta` and the shrunk areas' variances."""
    y, X = areas.y[areas.sampled], areas.X[areas.sampled]
    return float(prior_scatter(y - X @ beta, np.linalg.qr(X).Q, float(np.median(variance))))


def normal_scales(areas: AreaData, variance: Array) -> Scales:
    """For estimates with normal errors."""
    problem = pose(areas, variance)
    fits = problem.fit("eblup-adjusted")
    design = problem.design
    total = design.variance + fits.tau2[0]
    root = inverse_root((design.basis.T / total) @ design.basis)
    shrunk_variance = variance[shrunk_rows(areas, variance)]
    # The CBP's ceiling for tau^2 is 100 times the variance of y.
    sd = float(np.sqrt(problem.ceiling("cbp") / 100 + np.median(design.variance)))
    return Scales(
        beta_centre=fits.beta[:, 0],
        beta_axes=design.to_beta @ root.T,
        beta_sd=_LEVEL_SD * sd * float(np.sqrt(np.sum(1 / total))),
        tau_guess=float(np.sqrt(fits.tau2[0])),
        tau_scale=_TAU_SCALE * sd,
        scatter=_scatter(areas, fits.beta[:, 0], shrunk_variance),
    )


def link_scales(areas: AreaData, tau2: float) -> Scales:
    """For the working data of counts.

    Sparse counts scatter without bound on the link's scale, whose own unit then sets the priors.
    """
    y, X, variance = (values[areas.sampled] for values in (areas.y, areas.X, areas.variance))
    w = 1 / (variance + tau2)
    axes = np.linalg.inv(triangular_factor(X * np.sqrt(w)[:, None]))
    centre = axes @ ((X @ axes).T @ (w * y))
    sd = np.sqrt(np.cov(X @ centre, aweights=w, ddof=0) + tau2 + 1)
    beta_sd = float(_LINK_LEVEL_SD * sd * np.sqrt(w.sum()))
    scatter = min(_scatter(areas, centre, variance), tau2 + 1)
    return Scales(centre, axes, beta_sd, tau2**0.5, scatter**0.5, scatter)


def with_precise_areas(scales: Scales, areas: AreaData, variance: Array) -> Scales:
    """Rotate beta's axes so that the very precise areas, if any, act on each one apart."""
    rows = areas.exact | very_precise(variance)
    if not rows.any():
        return scales
    sd = np.sqrt(variance[rows] + scales.tau_guess**2)
    Q = areas.X[rows] @ scales.beta_axes / sd[:, None]
    share, rotation = np.linalg.eigh(Q.T @ Q)
    score = ((areas.y - areas.X @ scales.beta_centre)[rows] / sd) @ Q @ rotation
    # A smaller share of an axis's precision is only rounding.
    unaffected = share <= 1e-10
    share[unaffected] = score[unaffected] = 0
    precise = PreciseAreas(np.minimum(share, 1), score, float(variance[rows].min()))
    return replace(scales, beta_axes=scales.beta_axes @ rotation, precise=precise)


def over_time(
    scales: Scales, areas: AreaData, variance: Array, series: Series, pilot: Parameters
) -> Scales:
    """Refit beta, since a panel tells changes far more closely than levels."""
    y, X, variance = (values[areas.sampled] for values in (areas.y, areas.X, variance))
    ridge = np.full(len(series.first), scales.tau_guess**2 / _RIDGE_DIVISOR)
    of_effects = pilot.area_variance + ridge, pilot.ar1_variance + ridge, pilot.rho
    covariance = series.covariance(np.sqrt(variance), *of_effects)
    columns = series.grid(np.column_stack([X @ scales.beta_axes, y - X @ scales.beta_centre]))
    whitened = inverse_root(covariance) @ columns
    factor = triangular_factor(whitened.reshape(-1, columns.shape[2]))
    axes = scales.beta_axes @ np.linalg.inv(factor[:-1, :-1])
    return replace(scales, beta_centre=scales.beta_centre + axes @ factor[:-1, -1], beta_axes=axes)
