"""A panel's REML fit, which guides the sampler and shows what the model would miss."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.core.temporal.search import fit_likelihood
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.errors import warn
from cbp_bayes.models.temporal.design import Design
from cbp_bayes.models.temporal.model import Predictor
from cbp_bayes.models.temporal.overlap import warn_of_overlap
from cbp_bayes.models.variances import Variances

#: An unforeseen level is a t variable with at least the degrees of freedom that give it a variance.
_LEAST_DF = 3


@dataclass(frozen=True)
class Pilot:
    """As in the bootstrap, periods get their own levels if the areas clearly move together."""

    design: Design
    parameters: Parameters

    @classmethod
    def of(cls, areas: AreaData, panel: Panel, variances: Variances, own_beta: bool) -> "Pilot":
        """With `own_beta`, the user's prior fixes the number of coefficients."""
        design = Design.of(areas, panel, variances)
        fit = fit_likelihood(design.problem)
        if levelled := design.with_levels(variances, fit.parameters):
            result = "each period was given its own level."
            if own_beta:
                result = f"the estimates are smoothed too flat. Add a term for each {panel.name}."
            else:
                design = levelled
                fit = fit_likelihood(design.problem)
            cause = "the areas rise and fall together in a way that the formula does not allow for"
            warn(f"{cause}, so {result}", "coverage" if own_beta else "model")
        warn_of_overlap(design, Predictor(design, fit).residual[:, 0])
        return cls(design, fit.parameters)

    @property
    def added(self) -> int:
        """The number of coefficients for the periods' levels."""
        return self.design.levels.shape[1]

    def with_levels(self, areas: AreaData) -> AreaData:
        """The areas with those further columns of X."""
        X = np.hstack([areas.X, self.design.levels[self.design.panel.period_index]])
        names = (f"period contrast {number + 1}" for number in range(self.added))
        return replace(areas, X=X, coef=(*areas.coef, *names))

    def unforeseen(self, count: int, rng: np.random.Generator) -> Array:
        """Draws by row of the level that all areas share in a period with no estimates."""
        root = self.design.unforeseen
        df = max(self.added, _LEAST_DF)
        levels = root @ rng.standard_normal((root.shape[1], count))
        return (levels / np.sqrt(rng.chisquare(df, count) / df))[self.design.panel.period_index]
