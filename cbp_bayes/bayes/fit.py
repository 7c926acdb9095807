"""The hierarchical model as a `Fit`: sample it, and hand its draws to the pipeline."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from cbp_bayes.bayes.conditionals import Conditionals, conditionals
from cbp_bayes.bayes.sampler import check_convergence
from cbp_bayes.bayes.setup import Setup
from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.description import Description, area_model, stating
from cbp_bayes.models.estimates import influence
from cbp_bayes.models.protocol import Chains, Draws, Request, noisy_names
from cbp_bayes.record import Record, merged, to_attrs
from cbp_bayes.results.build import Estimates, observed_coordinates
from cbp_bayes.results.draws import Replicates
from cbp_bayes.results.quantiles import tail_df

#: Variables that the result does not keep, or keeps in another form.
_LATENT = ("precision", "spatial", "passing", "theta", "sigma2")


def flat_draws(setup: Setup, posterior: xr.Dataset) -> dict[str, Array]:
    """The variables that the result needs, with the chains end to end."""
    names = (*setup.parameters, "tau_area", "tau_time", *_LATENT)
    trace = posterior.transpose("chain", "draw", ...)
    return {name: np.concatenate(trace[name].to_numpy()) for name in names if name in trace}


def _widened(derived: Conditionals, slope: float) -> Array:
    """Theta, with more variance where its level implies noisier data, as in `integrate`."""
    if not slope:
        return derived.theta.copy()
    mean = derived.theta.mean(axis=0)
    rise = np.maximum((mean - derived.regression) * np.sign(slope), 0)
    factor = 1 + rise * np.minimum(abs(slope), derived.effect**-0.5)
    return mean + (derived.theta - mean) * np.sqrt(factor)


def _by_area(setup: Setup, derived: Conditionals) -> dict[str, Array]:
    """The regression, shrinkage and residuals by area, which the checks need."""
    areas = setup.areas
    sampled = areas.sampled
    total = (derived.variance + derived.effect)[sampled]
    basis = areas.X[sampled] @ setup.scales.beta_axes
    weights = 1 / total / np.sum(1 / total)
    by_area = {
        "synthetic": areas.scale.back(derived.regression),
        "shrinkage": derived.shrinkage,
        "model_se": np.where(sampled, np.sqrt(derived.variance), np.nan),
        **influence(areas, basis, weights, np.sqrt(total), derived.regression),
    }
    if setup.family:
        scores = setup.family.normal_scores(derived.regression[sampled], derived.effect[sampled])
        residual = by_area["residual"]
        residual[sampled] = np.where(np.isnan(residual[sampled]), np.nan, scores)
    return by_area


def _predictive_groups(setup: Setup, derived: Conditionals, chains: int) -> dict[str, xr.Dataset]:
    """On the user's scale, so that models with different transforms can be compared."""
    areas = setup.areas
    log_likelihood = derived.log_likelihood
    if family := setup.family:
        low, high = areas.scale.span if family.binomial else (0, 1)
        new_y: Array = low + (high - low) * (derived.replicates / family.size)
        scale = "counts"
    else:
        new_y = areas.scale.back(derived.replicates)
        with np.errstate(divide="ignore"):
            log_jacobian = np.log(areas.scale.slope(areas.direct[areas.sampled]))
        # An estimate at an end of its range has a density only on the model's scale.
        scale = areas.transform
        if np.isfinite(log_jacobian).all():
            log_likelihood = log_likelihood + log_jacobian
            scale = "data"
    dim, coords = observed_coordinates(areas)
    coords |= {"chain": np.arange(chains), "draw": np.arange(len(new_y) // chains)}

    def group(values: Array, scale: str | None = None) -> xr.Dataset:
        y = ("chain", "draw", dim), values.reshape(chains, -1, values.shape[1])
        return xr.Dataset({"y": y}, coords, to_attrs(Record(scale=scale)))

    return {"log_likelihood": group(log_likelihood, scale), "posterior_predictive": group(new_y)}


def _storable(stats: xr.Dataset) -> xr.Dataset:
    """The sampler's statistics without what netCDF cannot hold."""
    stats = stats[[name for name, values in stats.items() if values.dtype.kind in "fiub"]]
    stats.attrs = {k: v for k, v in stats.attrs.items() if type(v) in (str, int, float)}
    return stats


@dataclass(frozen=True)
class PymcFit:
    """A sampled posterior."""

    areas: AreaData  # with the user's own covariates: no calibration, and no added levels
    setup: Setup
    parameters: dict[str, Array]  # with the chains end to end
    derived: Conditionals
    sample_stats: xr.Dataset | None
    settled: dict[str, Any]  # the arguments of `pm.sample`
    passed: dict[str, Any]  # those that the user gave

    @classmethod
    def from_trace(
        cls,
        areas: AreaData,
        setup: Setup,
        trace: dict[str, xr.Dataset],
        settled: dict[str, Any],
        passed: dict[str, Any],
        rng: np.random.Generator,
    ) -> Self:
        """From the groups of a run, with the options from `settle` and those that were passed."""
        parameters = flat_draws(setup, trace["posterior"])
        derived = conditionals(setup, parameters, rng)
        parameters["beta"] = parameters["beta"][:, : len(areas.coef)]
        shown = replace(setup.areas, X=areas.X, coef=areas.coef)
        stats = _storable(trace["sample_stats"]) if "sample_stats" in trace else None
        return cls(shown, setup, parameters, derived, stats, settled, passed)

    def estimates(self) -> Estimates:
        """All but theta, which is the mean of its draws."""
        setup = self.setup
        scalars = {name: float(v.mean()) for name, v in self.parameters.items() if v.ndim == 1}
        if setup.variance_data is None:
            scalars |= setup.variances.scalars
        notes = {}
        if setup.graph is not None:
            islands = np.flatnonzero(setup.graph.islands[setup.area_of])
            notes = dict.fromkeys(islands.tolist(), "no neighbours")
        beta = self.parameters["beta"].mean(axis=0)
        return Estimates(_by_area(setup, self.derived), beta, scalars, self._record(), notes)

    def _record(self) -> Record:
        setup = self.setup
        noisy = noisy_names(self.areas) or None
        options = {k: v for k, v in self.passed.items() if isinstance(v, str | int | float)}
        record = Record(
            model_spec=setup.spec,
            method="hierarchical",
            variances=setup.variances.label,
            variances_note=setup.variances.note or None,
            period_levels="added" if setup.levelled else None,
            noisy_covariates=noisy,
            covariate_se=noisy,
            likelihood=setup.spec.likelihood,
            effects="student-t" if setup.spec.heavy_tails else "normal",
            spread=setup.spec.spread,
            priors=", ".join(setup.priors),
            chains=self.settled["chains"],
            sampler=self.settled["nuts_sampler"],
            sampler_options=options,
        )
        return merged(record, setup.graph.record) if setup.graph else record

    def draws(self, request: Request) -> Draws:
        setup = self.setup
        areas = setup.areas
        theta = _widened(self.derived, setup.variances.slope).T
        if design := setup.levelled:
            levels = design.draw_unobserved_levels(request.random.parent, theta.shape[1])
            theta += levels[design.panel.period_index]
        by_row = {"theta": theta}
        if "sigma2" in self.parameters:
            by_row["sigma2"] = np.empty(theta.shape)
            by_row["sigma2"][areas.sampled] = self.parameters["sigma2"].T
        kept = {name: values for name, values in self.parameters.items() if name not in _LATENT}
        df = tail_df(areas, setup.variances.df) if areas.scale.name == "log" else None
        return Draws(Replicates.whole(by_row, kept), chains=self._chains(), tail_df=df)

    def _chains(self) -> Chains:
        count = self.settled["chains"]
        spread = self.setup.effects.spread
        groups = {} if self.sample_stats is None else {"sample_stats": self.sample_stats}
        groups |= _predictive_groups(self.setup, self.derived, count)
        warns = self.settled.get("compute_convergence_checks", True)
        convergence = partial(check_convergence, sample_stats=self.sample_stats, warns=warns)
        return Chains(count, {"gamma": spread.names} if spread else {}, groups, convergence)


def describe(record: Record) -> Description:
    """The model's part of the method note."""
    chains = "1 chain" if record.chains == 1 else f"{record.chains} chains"
    run = f"{chains} of {record.draws or 0:,} draws"
    return area_model(record, "bym") + stating(f"The posterior was sampled with PyMC, in {run}.")
