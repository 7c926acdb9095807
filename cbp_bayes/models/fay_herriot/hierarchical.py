"""The size model's posterior, which `integrate` finds by quadrature."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.estimates import sampled_rows
from cbp_bayes.models.fay_herriot.draws import ThetaGivenY
from cbp_bayes.models.fay_herriot.noisy_covariates import Noisy
from cbp_bayes.models.fay_herriot.size_model import SizeModel, size_is_predictor
from cbp_bayes.models.protocol import Prediction, Regression, Settings, spec_of
from cbp_bayes.models.variances import Variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates
from cbp_bayes.results.quantiles import MEDIAN_NOTE, tail_df, too_skewed


@dataclass(frozen=True)
class Hierarchical:
    """The size model's posterior, as an `AreaModel`."""

    areas: AreaData
    variances: Variances
    model: SizeModel
    record: Record
    method: str = "hierarchical"

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        variances = resolve(areas, settings.variances)
        trend = size_is_predictor(areas, variances)
        spec = replace(spec_of(areas), size_spread=True, size_trend=trend)
        if not spec.noisy_covariates:
            model = SizeModel.of(areas, variances)
            return cls(areas, model.variances, model, Record(model_spec=spec))
        pilot = Noisy.given(areas, "eblup-reml", variances)
        model = SizeModel.of(pilot.areas, variances, added=pilot.added)
        record = replace(pilot.prediction.record, model_spec=spec)
        return cls(pilot.areas, model.variances, model, record)

    @cached_property
    def prediction(self) -> Prediction:
        areas = self.areas
        model = self.model
        mean, variance, shrinkage = model.moments()
        notes = {}
        if areas.scale.name == "log":
            # With no variance, the estimate goes back to the user's scale as a median.
            skewed = too_skewed(np.sqrt(variance), tail_df(areas, self.variances.df))
            variance = np.where(skewed, 0, variance)
            notes = dict.fromkeys(np.flatnonzero(skewed).tolist(), MEDIAN_NOTE)
        weight = model.posterior.weight
        *coefficients, slope = weight @ model.posterior.mean
        log_tau2, power = model.posterior.spread
        total = sampled_rows(areas, self.variances.value + model.typical)
        regression = Regression(
            beta=model.rough + model.to_beta @ coefficients,
            sd=np.sqrt(total),
            weights=1 / total / np.sum(1 / total),
            basis=sampled_rows(areas, areas.X) @ model.to_beta,
            offset=slope * model.trend,
        )
        tau = weight @ np.exp(log_tau2 / 2)
        return Prediction(
            mean,
            shrinkage,
            lambda: variance,
            regression=regression,
            scalars={"tau": tau, "size_power": weight @ power, "size_slope": slope},
            record=self.record,
            notes=notes,
        )

    def refit(self, interval: str, draws: int, random: Streams) -> ThetaGivenY:
        return self.model.theta(*self.model.parameters(draws, random.simulation))

    def draw(self, refits: ThetaGivenY, random: Streams) -> Replicates:
        return refits.draw(random)
