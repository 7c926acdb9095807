"""The direct estimates, as the model that borrows nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.description import Description, stating
from cbp_bayes.models.protocol import Prediction, Settings
from cbp_bayes.models.variances import Variances, own_variances, resolve
from cbp_bayes.randomness import Streams
from cbp_bayes.record import Record
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class DirectModel:
    """The survey alone, with normal or t errors."""

    areas: AreaData
    variances: Variances
    method: str = "direct"

    @classmethod
    def fit(cls, areas: AreaData, settings: Settings) -> Self:
        resolved = resolve(areas, settings.variances)
        automatic = isinstance(settings.variances, str) and settings.variances == "auto"
        if automatic and resolved.label == "blend":
            # Areas with no variance of their own get the shrunk one, which is less certain.
            return cls(areas, own_variances(areas, resolve(areas, "shrink")))
        return cls(areas, resolved)

    @property
    def prediction(self) -> Prediction:
        variance = self.variances.value
        shrinkage = np.where(self.areas.sampled, 0, np.nan)
        scalars = {"sure": float(np.nansum(variance))}
        return Prediction(self.areas.y, shrinkage, None, lambda: variance, True, scalars=scalars)

    def refit(self, interval: str, draws: int, random: Streams) -> int:
        """There are no parameters, so only the number of draws is passed on."""
        return draws

    def draw(self, refits: int, random: Streams) -> Replicates:
        y = self.areas.y[:, None]
        sd = np.sqrt(self.variances.value)[:, None]
        # Known variances have infinite degrees of freedom. With so many, t is as good as normal.
        df = np.broadcast_to(np.minimum(self.variances.df, 1e12), len(y))[:, None]

        def draw(rows: slice) -> dict[str, Array]:
            errors = random.parent.standard_t(df[rows], (len(y[rows]), refits))
            return {"theta": y[rows] + sd[rows] * errors}

        panel = self.areas.panel
        if panel is None or not panel.correlated:
            return Replicates(refits, draw)
        errors = panel.correlate(random.normals.standard_normal((len(y), refits)))
        theta = y + sd * errors / np.sqrt(random.scales.chisquare(df, errors.shape) / df)
        return Replicates.whole({"theta": theta}, {})


def describe(record: Record) -> Description:
    return stating("No model was used: each estimate is the area's own direct estimate.")
