"""Let draws allow for a choice among covariates, by averaging over the plausible models.

An engine draws theta under the chosen covariates. Each draw is then given one of the candidate
models, in proportion to its weight, and is moved and stretched by as much as that model's
posterior differs from the chosen one's. The differences are those under the model that made the
choice, taken in standard deviations, so any engine and any kind of effect can use them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbp_bayes.core.arrays import Array, Mask, triangular_factor
from cbp_bayes.core.selection.likelihood import Noise
from cbp_bayes.data.areas import AreaData
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class CandidateModels:
    """The chosen model, which is first, and those that the data could as well have picked."""

    y: Array  # 0 for unsampled areas
    X: Array  # of all the candidates
    noise: Noise
    columns: Mask  # (models, columns of X)
    tau2: Array
    weight: Array

    def posterior(self, model: int) -> Callable[[slice], tuple[Array, Array]]:
        """One model's mean and standard deviation of theta, by blocks."""
        noise = self.noise
        columns = self.columns[model]
        tau2 = float(self.tau2[model])
        row_variance = (1 - noise.share) * tau2
        sampled = np.isfinite(noise.variance)
        Xy = np.column_stack([self.X[:, columns], self.y])
        R = triangular_factor(noise.rows(sampled).whiten(Xy[sampled], tau2)[0])
        root = np.linalg.inv(R[:-1, :-1])
        # Given beta, the effect that an area's periods share has the variance `area_variance`. Its
        # mean is `area_mean`, less a part that is linear in beta and is taken out of X.
        X = None
        area_variance = area_mean = np.broadcast_to(0.0, len(Xy))
        if noise.share:
            sums = noise.sums(np.column_stack([Xy, np.ones(len(Xy))]), tau2)
            area_variance = 1 / (1 / (noise.share * tau2) + sums[:, -1])
            area_mean = area_variance * sums[:, -2]
            X = Xy[:, :-1] - area_variance[:, None] * sums[:, :-2]

        def moments(rows: slice) -> tuple[Array, Array]:
            B = 1 / (1 + row_variance / noise.variance[rows])
            # The columns are picked for each block, so that no model holds a copy of X.
            scores = (self.X[rows][:, columns] if X is None else X[rows]) @ root
            mean = B * (scores @ R[:-1, -1] + area_mean[rows]) + (1 - B) * self.y[rows]
            error = np.einsum("kp,kp->k", scores, scores) + area_variance[rows]
            return mean, np.sqrt(B * row_variance + B**2 * error)

        return moments


def allowing_for_selection(
    areas: AreaData, replicates: Replicates, rng: np.random.Generator
) -> Replicates:
    """The replicates averaged over the candidate models; as they are if nothing was selected."""
    if areas.selection is None or len(areas.selection.models.weight) == 1:
        return replicates
    models: CandidateModels = areas.selection.models
    posteriors = [models.posterior(model) for model in range(len(models.weight))]
    # A systematic sample gives each model its share of the draws, to within one.
    uniform = (rng.permutation(replicates.count) + rng.random()) / replicates.count
    picked = np.searchsorted(np.cumsum(models.weight)[:-1], uniform, side="right")

    def averaged(theta: Array, rows: slice) -> Array:
        mean, sd = np.stack([moments(rows) for moments in posteriors], axis=-1)
        centre = theta.mean(axis=1, keepdims=True)
        spread = theta.std(axis=1, keepdims=True)
        target = centre + (mean - mean[:, :1]) * (spread / sd[:, :1])
        return target[:, picked] + (theta - centre) * (sd / sd[:, :1])[:, picked]

    return replicates.changing_theta(averaged)
