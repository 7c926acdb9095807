"""Let draws allow for a choice among covariates, by averaging over the plausible models.

An engine draws theta under the chosen covariates. Each draw is then given one of the rival
models, in proportion to its weight, and is moved and stretched by as much as that model's
posterior differs from the chosen one's. The differences are those under the model that made the
choice, taken in standard deviations, so any engine and any kind of effect can use them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbp_bayes.core.arrays import Array, Mask, triangular_factor
from cbp_bayes.core.selection.likelihood import Noise
from cbp_bayes.data.areas import AreaData
from cbp_bayes.results.draws import Replicates


@dataclass(frozen=True)
class Rivals:
    """The chosen model, which is first, and those that the data could as well have picked."""

    y: Array  # 0 for unsampled areas
    X: Array  # of all the candidates
    noise: Noise
    columns: Mask  # (models, columns of X)
    tau2: Array
    weight: Array

    def posterior(self, at: int) -> Callable[[slice], tuple[Array, Array]]:
        """One model's mean and standard deviation of theta, by blocks."""
        noise, columns, tau2 = self.noise, self.columns[at], float(self.tau2[at])
        y = self.y
        seen = np.isfinite(noise.variance)
        passing = (1 - noise.share) * tau2
        both = np.column_stack([self.X[:, columns], y])
        R = triangular_factor(noise.rows(seen).whiten(both[seen], tau2)[0])
        root, X = np.linalg.inv(R[:-1, :-1]), None
        # Given beta, a lasting effect has the variance `doubt`. Its mean is `lasting`, less a
        # part that is linear in beta and is taken out of X.
        doubt = lasting = np.broadcast_to(0.0, len(y))
        if noise.share:
            sums = noise.sums(np.column_stack([both, np.ones(len(y))]), tau2)
            doubt = 1 / (1 / (noise.share * tau2) + sums[:, -1])
            X, lasting = both[:, :-1] - doubt[:, None] * sums[:, :-2], doubt * sums[:, -2]

        def moments(rows: slice) -> tuple[Array, Array]:
            B = 1 / (1 + passing / noise.variance[rows])
            scores = (self.X[rows][:, columns] if X is None else X[rows]) @ root
            mean = B * (scores @ R[:-1, -1] + lasting[rows]) + (1 - B) * y[rows]
            error = np.einsum("kp,kp->k", scores, scores) + doubt[rows]
            return mean, np.sqrt(B * passing + B**2 * error)

        return moments


def _mover(areas: AreaData, count: int, rng: np.random.Generator) -> Callable[..., Array]:
    """A function that takes a block of areas' draws to the average over models."""
    rivals: Rivals = areas.selection.rivals
    models = [rivals.posterior(at) for at in range(len(rivals.weight))]
    even = (rng.permutation(count) + rng.random()) / count
    picked = np.searchsorted(np.cumsum(rivals.weight)[:-1], even, side="right")

    def move(theta: Array, rows: slice) -> Array:
        mean, sd = np.stack([moments(rows) for moments in models], axis=-1)
        centre, spread = theta.mean(axis=1, keepdims=True), theta.std(axis=1, keepdims=True)
        target = centre + (mean - mean[:, :1]) * (spread / sd[:, :1])
        return target[:, picked] + (theta - centre) * (sd / sd[:, :1])[:, picked]

    return move


def allowing_for_selection(
    areas: AreaData, replicates: Replicates, rng: np.random.Generator
) -> Replicates:
    """The replicates averaged over the rival models; as they are if nothing was selected."""
    if areas.selection is None or len(areas.selection.rivals.weight) == 1:
        return replicates
    move = _mover(areas, replicates.count, rng)

    def draw(rows: slice) -> dict[str, Array]:
        drawn = replicates.areas(rows)
        return drawn | {"theta": move(drawn["theta"], rows)}

    return replace(replicates, areas=draw)
