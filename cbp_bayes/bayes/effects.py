"""Each area's prior mean and variance, written once for PyTensor's graph and NumPy's draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.measurement_error.calibration import Calibration
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.formula.design_matrix import covariates, design_matrix
from cbp_bayes.data.formula.rank import check_rank
from cbp_bayes.errors import InputError
from cbp_bayes.messages import arg, subject
from cbp_bayes.models.fay_herriot.size_model import (
    from_shrunk_mean,
    has_size,
    log_sizes,
    size_trend,
)
from cbp_bayes.models.variances import Variances
from cbp_bayes.models.variances.without_sizes import warn_if_tracking


@dataclass(frozen=True)
class Spread:
    """Covariates of log tau, centred on the sampled areas."""

    Z: Array
    sd: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, areas: AreaData, variance: Array, formula: Any) -> "Spread":
        if not isinstance(formula, str) or formula.lstrip().find("~") > 0:
            raise InputError(
                subject("spread")
                + f" must be a formula with no left side, as in '~ log(se)'; got {formula!r}."
            )
        terms = formula.strip().removeprefix("~")
        # Exact and unsampled areas have no usable se, so they get the nearest that any area has.
        noisy = areas.sampled & ~areas.exact
        se = np.sqrt(variance)
        usable = se[noisy] if noisy.any() else np.ones(1)
        se = np.where(areas.sampled, np.maximum(se, usable.min()), usable.max())
        frame = areas.frame.copy()
        frame["se"] = frame[areas.columns.get("se", "se")] = se
        if areas.n is not None:
            frame["n"] = np.where(areas.sampled, areas.n, areas.n[areas.sampled].min())
        used = covariates(terms, frame, areas.area, "the table")
        Z, names = design_matrix(terms, used, areas.area)
        if names[0] != "Intercept" or len(names) == 1:
            option = arg("spread", formula, repr(formula))
            raise InputError(option + " needs at least one term, and keeps its intercept, tau.")
        check_rank(Z, names, areas.sampled, areas.area, used)
        Z = Z[:, 1:] - Z[areas.sampled, 1:].mean(axis=0)
        return cls(Z, Z[areas.sampled].std(axis=0), names[1:])


@dataclass(frozen=True)
class SizeTerms:
    """The terms of the size model in `core.fay_herriot.size_posterior`, by row."""

    z: Array
    trend: Array
    unknown: Array  # 1 for an area with no sample and no population, and so no size
    sd: float  # of z

    @classmethod
    def of(cls, areas: AreaData, variances: Variances) -> "SizeTerms":
        z = log_sizes(areas, variances)
        known = has_size(areas)
        if areas.panel is not None:
            # An area keeps one size through time: the mean of the periods that have one.
            area = areas.panel.area_index
            count = np.bincount(area, known)
            z = (np.bincount(area, z) / np.maximum(count, 1))[area]
            known = count[area] > 0
        sd = float(z[areas.sampled].std())
        zeros = np.zeros(len(z))
        # The sizes may all be equal but for rounding.
        if not sd > 1e-6:
            return cls(zeros, zeros, 1.0 - known, 0.0)
        warn_if_tracking(areas, variances)
        trend = size_trend(areas, variances, z)
        return cls(from_shrunk_mean(areas, variances, z), trend, 1.0 - known, sd)


@dataclass(frozen=True)
class Effects:
    """What the regression and the effects' variance depend on."""

    X: Array  # the expected true covariates
    spread: Spread | None = None
    sizes: SizeTerms | None = None
    calibration: Calibration | None = None

    def moments(self, variables: dict[str, Any], xp: Any) -> tuple[Any, Any, Any]:
        """The regression, the variance of the area's effect, and further variance about both.

        `xp` is PyTensor for variables, or NumPy for draws along a first axis, where a scalar
        parameter is a column.
        """
        beta = variables["beta"]
        mean = xp.dot(beta, self.X.T)
        effect = variables["tau"] ** 2 * np.ones(len(self.X))
        added = np.zeros(len(self.X))
        if self.spread:
            effect = effect * xp.exp(2 * xp.dot(variables["gamma"], self.spread.Z.T))
        if sizes := self.sizes:
            power = variables["size_power"]
            slope = variables["size_slope"]
            mean = mean + slope * sizes.trend
            effect = effect * xp.exp(power * sizes.z)
            if sizes.unknown.any():
                # An unknown size counts as one sd from the mean, on the side of more spread.
                effect = effect * xp.exp(xp.abs(power) * (sizes.sd * sizes.unknown))
                added = slope**2 * sizes.unknown
        if calibration := self.calibration:
            # This is beta' C beta for each row's covariance C, as a sum over pairs of columns.
            i, j = (grid.ravel() for grid in np.meshgrid(calibration.noisy, calibration.noisy))
            covariance = calibration.covariance.reshape(len(self.X), -1)
            added = added + xp.maximum(xp.dot(beta[..., i] * beta[..., j], covariance.T), 0)
        return mean, effect, added
