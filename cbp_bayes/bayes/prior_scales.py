"""Rough fits, which give the priors their scales and the sampler its axes."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.bayes.series import Series
from cbp_bayes.core.arrays import Array, inverse_root, triangular_factor
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.fay_herriot.model import pose


@dataclass(frozen=True)
class Pins:
    """How areas with next to no sampling error pin the regression as tau nears 0.

    Each array has one entry for each of beta's axes, and holds at the guess of tau.
    """

    share: Array  # of the axis's precision that comes from those areas
    pull: Array  # their score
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
    pins: Pins | None = None


def _scatter(y: Array, basis: Array, variance: Array) -> float:
    residual = y - basis @ np.linalg.lstsq(basis, y)[0]
    return float(residual @ residual / (len(y) - basis.shape[1]) + np.median(variance))


def normal_scales(areas: AreaData, variance: Array) -> Scales:
    """For estimates with normal errors."""
    problem = pose(areas, variance)
    fits, design = problem.fit("eblup-adjusted"), problem.pooled.design
    total = design.variance + fits.tau2[0]
    root = inverse_root((design.basis.T / total) @ design.basis)
    scale = float(np.sqrt(problem.ceiling("cbp") / 100 + np.median(design.variance)))
    return Scales(
        beta_centre=fits.beta[:, 0],
        beta_axes=design.to_beta @ root.T,
        beta_sd=5 * scale * float(np.sqrt(np.sum(1 / total))),
        tau_guess=float(np.sqrt(fits.tau2[0])),
        tau_scale=2.5 * scale,
        scatter=_scatter(areas.y[areas.sampled], design.basis, design.variance),
    )


def link_scales(areas: AreaData, tau2: float) -> Scales:
    """For the working data of counts.

    Sparse counts scatter without bound on the link's scale, whose own unit then sets the priors.
    """
    y, X, variance = (values[areas.sampled] for values in (areas.y, areas.X, areas.variance))
    w = 1 / (variance + tau2)
    axes = np.linalg.inv(triangular_factor(X * np.sqrt(w)[:, None]))
    centre = axes @ ((X @ axes).T @ (w * y))
    scale = np.sqrt(np.cov(X @ centre, aweights=w, ddof=0) + tau2 + 1)
    scatter = min(_scatter(y, X @ axes, variance), tau2 + 1)
    sd = float(2.5 * scale * np.sqrt(w.sum()))
    return Scales(centre, axes, sd, tau2**0.5, scatter**0.5, scatter)


def with_pins(scales: Scales, areas: AreaData, variance: Array) -> Scales:
    """Turn beta's axes so that the sharpest areas act on each one apart."""
    sharp = areas.exact | (variance < np.nanmedian(variance) / 100)
    if not sharp.any():
        return scales
    sd = np.sqrt(variance[sharp] + scales.tau_guess**2)
    Q = areas.X[sharp] @ scales.beta_axes / sd[:, None]
    share, turn = np.linalg.eigh(Q.T @ Q)
    pull = ((areas.y - areas.X @ scales.beta_centre)[sharp] / sd) @ Q @ turn
    used = share > 1e-10
    pins = Pins(np.minimum(share, 1) * used, pull * used, float(variance[sharp].min()))
    return replace(scales, beta_axes=scales.beta_axes @ turn, pins=pins)


def over_time(
    scales: Scales, areas: AreaData, variance: Array, series: Series, at: Parameters
) -> Scales:
    """Refit beta, since a panel tells changes far more closely than levels."""
    y, X, variance = (values[areas.sampled] for values in (areas.y, areas.X, variance))
    ones, least = np.ones(len(series.first)), scales.tau_guess**2 / 1000
    parts = (at.lasting + least) * ones, (at.moving + least) * ones, at.rho
    columns = series.grid(np.column_stack([X @ scales.beta_axes, y - X @ scales.beta_centre]))
    whitened = inverse_root(series.covariance(np.sqrt(variance), *parts)) @ columns
    factor = triangular_factor(whitened.reshape(-1, columns.shape[2]))
    axes = scales.beta_axes @ np.linalg.inv(factor[:-1, :-1])
    return replace(scales, beta_centre=scales.beta_centre + axes @ factor[:-1, -1], beta_axes=axes)
