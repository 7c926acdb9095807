"""What a model offers to the pipeline.

Any model can meet `Fit`, which is all that the pipeline sees. An area-level model has less to write
if it meets `AreaModel`, which `AreaFit` then turns into a `Fit`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData, check_areas
from cbp_bayes.models.variances import Variances
from cbp_bayes.randomness import Streams
from cbp_bayes.record import ModelSpec, Record
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class Request:
    """The intervals that are wanted, and the random numbers to make them with."""

    engine: str
    interval: str
    draws: int
    ci_prob: float
    keep_draws: bool
    random: Streams


@dataclass(frozen=True)
class Chains:
    """What a sampler's draws have beyond a bootstrap's."""

    count: int  # the draws lie chain after chain
    labels: dict[str, Any]  # of any parameter's own dimension
    groups: dict[str, xr.Dataset]  # such as `sample_stats`
    convergence: Callable[[xr.Dataset], Record]  # of the finished posterior


@dataclass(frozen=True)
class Draws:
    """Draws of theta on the model's scale, and what the pipeline needs to summarise them."""

    replicates: Replicates
    record: Record = field(default_factory=Record)
    #: For an interval whose bounds do not come from the draws: the summaries that replace theirs.
    bounds: Callable[[dict[str, Array]], dict[str, Array]] | None = None
    chains: Chains | None = None
    tail_df: Array | None = None  # of log theta by row, if its posterior mean may not exist


class Fit(Protocol):
    """A fitted model of any kind. It raises its own warnings, which the pipeline records."""

    @property
    def areas(self) -> AreaData:
        """The rows of the result, with their direct estimates."""

    def estimates(self) -> Estimates: ...

    def draws(self, request: Request) -> Draws: ...


@dataclass(frozen=True)
class Settings:
    """The options that decide an area-level fit, as the user gave them."""

    method: str = "cbp"
    variances: Any = "auto"
    neighbours: Any = None
    guard: bool = True  # applied by the table of models, so a model need not read it


def spec_of(areas: AreaData, neighbours: Any = None) -> ModelSpec:
    """The model that these data call for, before any option that only one verb has."""
    check_areas(areas)
    return ModelSpec(
        spatial=neighbours is not None,
        temporal=areas.panel is not None,
        correlated_errors=areas.panel is not None and areas.panel.correlated,
        noisy_covariates=areas.covariate_se is not None,
    )


def noisy_names(areas: AreaData) -> str | None:
    """The covariates that have errors, for the record."""
    if areas.covariate_se is None:
        return None
    return ", ".join(np.array(areas.coef)[areas.covariate_se.any(axis=0)])


@dataclass(frozen=True)
class Regression:
    """The fitted regression, and what its residuals need. Arrays are for the sampled areas."""

    beta: Array
    sd: Array  # of y about the regression
    weights: Array | None = None  # if it is a weighted regression
    basis: Array | None = None  # of the columns of X, well scaled
    offset: Array | float = 0.0  # what it adds to X beta, for all areas
    ridge: Array | float = 0.0  # what it adds to the basis's weighted Gram matrix


@dataclass(frozen=True)
class Prediction:
    """Every area's theta at the fitted parameters. The functions are called only if needed."""

    mean: Array
    shrinkage: Array
    variance: Callable[[], Array] | None  # given y and the parameters; None if y stands as it is
    mse: Callable[[], Array] | None = None  # with the error in the parameters
    has_rmse: bool = False  # whether `mse` is accurate enough to report
    regression: Regression | None = None
    scalars: dict[str, float] = field(default_factory=dict)
    record: Record = field(default_factory=Record)
    notes: dict[int, str] = field(default_factory=dict)  # by row


class AreaModel(Protocol):
    """A fitted area-level model. All that it gives is on the model's scale."""

    @property
    def areas(self) -> AreaData: ...
    @property
    def method(self) -> str: ...
    @property
    def variances(self) -> Variances: ...
    @property
    def prediction(self) -> Prediction: ...

    def refit(self, interval: str, draws: int, random: Streams) -> Any:
        """Simulate data sets, and give the parameters fitted to each, in any form."""

    def draw(self, refits: Any, random: Streams) -> Replicates:
        """Draw theta given each set of parameters and the observed y."""
