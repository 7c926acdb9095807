"""`fit` and `sure`."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cbp_bayes.core.cbp.oracle import fit_oracle
from cbp_bayes.data.areas import AreaData, check_areas
from cbp_bayes.data.tables.align import numbers_by_area
from cbp_bayes.engines.pipeline import finish
from cbp_bayes.engines.table import choose, choose_method
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import column
from cbp_bayes.models.estimates import AreaFit
from cbp_bayes.models.fay_herriot.model import Independent, pose
from cbp_bayes.models.fay_herriot.noisy_covariates import noisy_surface
from cbp_bayes.models.protocol import Settings, spec_of
from cbp_bayes.models.variances import resolve
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.fitting import METHOD, MODEL


@declared(METHOD, *MODEL)
def fit(
    areas: AreaData,
    *,
    method: str = "auto",
    variances: Any = "auto",
    neighbours: Any = None,
    guard: bool = True,
    call: Call = UNBOUND,
) -> xr.Dataset:
    """Estimate every area, without intervals.

    Args:
        areas: The data.
        method: `cbp-sized`, the CBP with effects that depend on sample size; `cbp`, the paper's;
            `cbp-plugin`, `cbp-multitau`, `obp`, `eblup-reml`, `eblup-ml`, `eblup-ure`, `eblup-fh`,
            `eblup-adjusted` or `direct`. `auto` is `cbp-sized` where the areas have sample sizes,
            populations or shares.
            It is `cbp` without them, with neighbours or time, and if `variances` or `guard` is
            not at its default.
        variances: How the sampling variances are treated. `known` takes them as they are.
            With `n` or `df`, `pool` gives all areas one variance for each respondent, and `shrink`
            moves each area's own towards that. `auto` is `known` without `n` or `df`, and with
            them blends: it keeps each area's own as far as it does not follow the sampling error.
            A result of `sample` gives its posterior means.
        neighbours: For spatially correlated effects: a map (GeoJSON or GeoDataFrame), pairs of
            codes, a dict of lists, a libpysal graph, a square matrix in the areas' order, or the
            path of a map, GAL or CSV file.
        guard: Where the regression of `cbp`, `cbp-plugin` or `cbp-multitau` lies implausibly far
            from a precise area that it gave little weight, use REML's estimate, with a note. The
            paper's estimator is `method="cbp", variances="known", guard=False`.

    Returns:
        The `estimates` Dataset. The REML, ML, moment and adjusted EBLUPs carry an analytic `rmse`.
    """
    spec = spec_of(areas, neighbours)
    settings = choose_method(areas, spec, Settings(method, variances, neighbours, guard))
    model = choose("fit", spec, settings.method)
    call = call.using(method=settings.method)
    return finish(model, spec, partial(model.fit, areas, settings), call)["estimates"]


def sure(
    areas: AreaData, alpha: ArrayLike, tau: ArrayLike, *, variances: Any = "auto"
) -> float | xr.DataArray:
    """The paper's unbiased estimate of the squared error summed over areas, on the model's scale.

    It is what `method="cbp"` minimises. Two numbers give a number. Arrays broadcast as in NumPy and
    DataArrays as in xarray, so `sure(areas, alphas[:, None], taus)` is a surface. Two vectors of
    unequal length, which cannot be paired, are crossed in that way too.

    Args:
        areas: The data.
        alpha: Share of the regression weights on the likelihood's side, from 0 to 1.
        tau: Standard deviation of the area effects.
        variances: As in `fit`.
    """
    check_areas(areas)
    shares, taus = _grid(alpha, tau)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(
            f"alpha must be from 0 to 1; got {shares.values.min()} to {shares.values.max()}."
        )
    if not (np.isfinite(taus) & (taus >= 0)).all():
        raise InputError(
            f"tau must be finite and 0 or more; got {taus.values.min()} to {taus.values.max()}."
        )
    choose("sure", spec_of(areas))
    variance = resolve(areas, variances).value
    alphas = shares.values.ravel()
    tau2 = taus.values.ravel() ** 2
    if areas.covariate_se is None:
        risk = pose(areas, variance).surface(alphas, tau2)
    else:
        risk = noisy_surface(areas, variance, alphas, tau2)
    if not shares.dims:
        return float(risk[0])
    return xr.DataArray(risk.reshape(shares.shape), shares.coords, shares.dims, name="sure")


def _grid(alpha: Any, tau: Any) -> tuple[xr.DataArray, ...]:
    """Both parameters with the same labelled shape."""
    given = {"alpha": alpha, "tau": tau}
    if not any(isinstance(values, xr.DataArray) for values in given.values()):
        alpha = np.asarray(alpha, dtype=float)
        tau = np.asarray(tau, dtype=float)
        crossed = alpha.shape == (alpha.size, 1) and tau.shape in ((tau.size,), (1, tau.size))
        unpaired = max(alpha.ndim, tau.ndim) == 1 and alpha.shape != tau.shape
        if not (crossed or unpaired):
            try:
                return tuple(xr.DataArray(values) for values in np.broadcast_arrays(alpha, tau))
            except ValueError:
                raise InputError(
                    f"alpha and tau must broadcast; got shapes {alpha.shape} and {tau.shape}."
                ) from None
        given["alpha"] = alpha.ravel() if alpha.ndim else alpha
        given["tau"] = tau.ravel() if tau.ndim else tau
    for name, values in given.items():
        if not isinstance(values, xr.DataArray):
            given[name] = xr.DataArray(values, {name: values} if np.ndim(values) else None)
    return xr.broadcast(*(values.astype(float) for values in given.values()))


def oracle(areas: AreaData, truth: Any, *, variances: Any = "auto") -> xr.Dataset:
    """The best that any alpha and tau could have done, for studies where the truth is known.

    Args:
        areas: The data, with no transform.
        truth: The true values: a column's name, a Series or dict keyed by area code, or an array
            in the areas' order.
        variances: As in `fit`.

    Returns:
        The `estimates` Dataset, with the sampled areas' summed squared error as `loss`.
    """
    spec = spec_of(areas)
    model = choose("oracle", spec)
    if areas.transform != "none":
        raise InputError(
            "the oracle needs data with no transform. Transform y and the truth first."
        )
    if isinstance(truth, str):
        truth = column(areas.frame, truth).to_numpy()
    true = numbers_by_area(truth, areas.area, "truth")[areas.sampled]
    resolved = resolve(areas, variances)
    problem = pose(areas, resolved.value)
    best = Independent(areas, "oracle", resolved, problem, fit_oracle(problem, true))
    estimates = finish(model, spec, lambda: AreaFit(areas, best), None)["estimates"]
    return estimates.assign(loss=np.sum((estimates["theta"].to_numpy()[areas.sampled] - true) ** 2))
