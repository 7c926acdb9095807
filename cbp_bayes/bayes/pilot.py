"""A panel's REML fit, which guides the sampler and shows what the model would miss."""

from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.core.temporal.search import fit_likelihood
from cbp_bayes.data.areas import AreaData
from cbp_bayes.data.time.panel import Panel
from cbp_bayes.models.temporal.design import PanelDesign, warn_of_period_levels
from cbp_bayes.models.temporal.model import Predictor
from cbp_bayes.models.temporal.overlap import warn_of_overlap
from cbp_bayes.models.variances import Variances


@dataclass(frozen=True)
class Pilot:
    """As in the bootstrap, periods get their own levels if the areas clearly move together."""

    design: PanelDesign
    parameters: Parameters

    @classmethod
    def of(cls, areas: AreaData, panel: Panel, variances: Variances, own_beta: bool) -> "Pilot":
        """With `own_beta`, the user's prior fixes the number of coefficients."""
        design = PanelDesign.of(areas, panel, variances)
        fit = fit_likelihood(design.problem)
        if levelled := design.with_levels(variances, fit.parameters):
            if own_beta:
                warn_of_period_levels(False, f"Add a term for each {panel.name}.", "coverage")
            else:
                warn_of_period_levels(True)
                design = levelled
                fit = fit_likelihood(design.problem)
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
