"""Each area's prior mean and variance, written once for PyTensor's graph and NumPy's draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.measurement_error.calibration import Calibration
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.formula.design_matrix import check_rank, covariates, design_matrix
from cbp_bayes.errors import InputError
from cbp_bayes.models.fay_herriot.size_model import log_sizes, size_is_predictor
from cbp_bayes.models.variances import Variances


@dataclass(frozen=True)
class Spread:
    """Covariates of log tau, centred on the sampled areas."""

    Z: Array
    sd: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, areas: AreaData, variances: Variances, formula: Any) -> "Spread":
        left = formula.partition("~")[0].strip() if isinstance(formula, str) else None
        if left is None or left not in ("", formula.strip()):
            raise InputError(
                f"spread must be a formula with no left side, as in '~ log(se)'; got {formula!r}."
            )
        terms, frame = formula.strip().removeprefix("~"), areas.frame.copy()
        # Exact and unsampled areas have no usable se, so they get the nearest that any area has.
        noisy = areas.sampled & ~areas.exact
        se = np.sqrt(variances.value)
        low, high = (se[noisy].min(), se[noisy].max()) if noisy.any() else (1.0, 1.0)
        frame["se"] = frame[areas.columns.get("se", "se")] = np.where(
            areas.sampled, np.maximum(se, low), high
        )
        if areas.n is not None:
            frame["n"] = np.where(areas.sampled, areas.n, areas.n[areas.sampled].min())
        used = covariates(terms, frame, areas.area, "the table")
        Z, names = design_matrix(terms, used, areas.area)
        if names[0] != "Intercept" or len(names) == 1:
            raise InputError(
                f"spread={formula!r} needs at least one term, and keeps its intercept, tau."
            )
        check_rank(Z, names, areas.sampled, areas.area, used)
        Z = Z[:, 1:] - Z[areas.sampled, 1:].mean(axis=0)
        return cls(Z, Z[areas.sampled].std(axis=0), names[1:])


@dataclass(frozen=True)
class Sizes:
    """The terms of the size model in `core.fay_herriot.size_posterior`, by row."""

    z: Array
    trend: Array
    unknown: Array  # 1 for an area with no sample, and so no size
    sd: float  # of z

    @classmethod
    def of(cls, areas: AreaData, variances: Variances) -> "Sizes":
        z, known = log_sizes(areas, variances), areas.sampled
        if areas.panel is not None:  # an area keeps one size through time
            area = areas.panel.area_index
            count = np.bincount(area, known)
            z, known = (np.bincount(area, z) / np.maximum(count, 1))[area], count[area] > 0
        sd = float(z[areas.sampled].std())
        z, sd = (z, sd) if sd > 1e-6 else (np.zeros(len(z)), 0.0)
        trend = z / (sd or 1) if size_is_predictor(areas, variances) else np.zeros(len(z))
        return cls(z, trend, 1.0 - known, sd)


@dataclass(frozen=True)
class Effects:
    """What the regression and the effects' variance depend on."""

    X: Array  # the expected true covariates
    spread: Spread | None = None
    sizes: Sizes | None = None
    calibration: Calibration | None = None

    def moments(self, given: dict[str, Any], xp: Any, rows: Any = slice(None)) -> tuple[Any, ...]:
        """The regression, the variance of the area's effect, and further variance about both.

        `xp` is PyTensor for variables, or NumPy for draws along a first axis, where a scalar
        parameter is a column.
        """
        beta, ones = given["beta"], np.ones(len(self.X))[rows]
        mean, effect, added = xp.dot(beta, self.X[rows].T), given["tau"] ** 2 * ones, 0 * ones
        if self.spread:
            effect = effect * xp.exp(2 * xp.dot(given["gamma"], self.spread.Z[rows].T))
        if sizes := self.sizes:
            power, slope, unknown = given["size_power"], given["size_slope"], sizes.unknown[rows]
            mean, effect = mean + slope * sizes.trend[rows], effect * xp.exp(power * sizes.z[rows])
            if unknown.any():
                # It counts as one sd from the mean size, on the side of more spread.
                effect = effect * xp.exp(xp.abs(power) * (sizes.sd * unknown))
                added = slope**2 * unknown
        if noisy := self.calibration:
            i, j = (at.ravel() for at in np.meshgrid(noisy.noisy, noisy.noisy))
            covariance = noisy.covariance[rows].reshape(len(ones), -1)
            added = added + xp.maximum(xp.dot(beta[..., i] * beta[..., j], covariance.T), 0)
        return mean, effect, added
