"""The size model's posterior, which `integrate` finds by quadrature."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models import description
from cbp_bayes.models.description import Description
from cbp_bayes.models.estimates import sampled_rows
from cbp_bayes.models.fay_herriot.noisy_covariates import Noisy
from cbp_bayes.models.fay_herriot.size_model import SizeModel, size_is_predictor
from cbp_bayes.models.protocol import Prediction, Regression, Settings, spec_of
from cbp_bayes.models.variances.choice import resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates
from cbp_bayes.results.quantiles import MEDIAN_NOTE, tail_df, too_skewed


@dataclass(frozen=True)
class Hierarchical:
    """The size model's posterior, as an `AreaModel`."""

    model: SizeModel
    record: Record
    method: str = "hierarchical"

    areas = property(lambda self: self.model.areas)
    variances = property(lambda self: self.model.variances)

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        variances = resolve(areas, settings.variances)
        trend = size_is_predictor(areas, variances)
        spec = replace(spec_of(areas), size_spread=True, size_trend=trend)
        if not spec.noisy_covariates:
            return cls(SizeModel.of(areas, variances), Record(model_spec=spec))
        pilot = Noisy.given(areas, "eblup-reml", variances)
        model = SizeModel.of(pilot.areas, variances, added=pilot.added)
        return cls(model, replace(pilot.prediction.record, model_spec=spec))

    @cached_property
    def prediction(self) -> Prediction:
        model, areas, found = self.model, self.areas, self.model.posterior
        (mean, variance, shrinkage), notes = model.moments(), {}
        if areas.scale.name == "log":
            wild = too_skewed(np.sqrt(variance), tail_df(areas, self.variances.df))
            variance = np.where(wild, 0, variance)
            notes = dict.fromkeys(np.flatnonzero(wild).tolist(), MEDIAN_NOTE)
        *coefficients, slope = found.weight @ found.mean
        log_tau2, power = found.at(found.cells)
        total = sampled_rows(areas, self.variances.value + model.typical)
        regression = Regression(
            beta=model.rough + model.to_beta @ coefficients,
            sd=np.sqrt(total),
            weights=1 / total / np.sum(1 / total),
            basis=sampled_rows(areas, areas.X) @ model.to_beta,
            offset=slope * model.trend,
        )
        scalars = {"tau": found.weight @ np.exp(log_tau2 / 2), "size_power": found.weight @ power}
        scalars["size_slope"] = slope
        return Prediction(
            mean,
            shrinkage,
            lambda: variance,
            regression=regression,
            scalars=scalars,
            record=self.record,
            notes=notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> tuple[Array, Array, Array]:
        return self.model.parameters(draws, random.simulation)

    def draw(self, refits: tuple[Array, Array, Array], random: Streams) -> Replicates:
        return self.model.replicates(*refits, random)


def describe(record: Record) -> Description:
    return description.fay_herriot(record) + description.sizes(record.spec)
