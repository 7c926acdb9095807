"""Search among the models that a list of terms allows. A model is a mask over the terms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln

from cbp_bayes.core.arrays import Array, Index, Mask

#: From models, as (models, terms), to a criterion that is low for good ones.
Score: TypeAlias = Callable[[Mask], Array]

#: The most columns for which a search also starts from the full model. A fit's cost grows as the
#: cube of their number.
_MOST_BACKWARD = 60
#: The most exchanges of one term for another that a step tries. Each takes a fit.
_MOST_SWAPS = 2000


@dataclass(frozen=True)
class Space:
    """The models that may be chosen."""

    owner: Index  # each column's term
    kept: Mask  # the terms that every model has
    needs: Mask  # [i, j]: whether term i needs term j; true on the diagonal, and transitive
    widest: int  # the most columns that a model may have

    @property
    def free(self) -> Index:
        return np.flatnonzero(~self.kept)

    def columns(self, models: Mask) -> Mask:
        return models[..., self.owner]

    def log_peers(self, models: Mask) -> Array:
        """The log of the number of ways to choose as many terms as each model has.

        It is held level past half of the terms, or the last ones would come at a discount.
        """
        count = len(self.free)
        size = np.minimum(models[:, self.free].sum(axis=1), count // 2)
        return gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1)

    def allowed(self, models: Mask) -> Mask:
        """Those of the models that have what their terms need, and are not too wide."""
        whole = ((models.astype(np.float32) @ self.needs > 0) == models).all(axis=1)
        return models[whole & (self.columns(models).sum(axis=1) <= self.widest)]

    def every(self) -> Mask:
        """All the models, from the binary digits of their numbers."""
        models = np.tile(self.kept, (2 ** len(self.free), 1))
        models[:, self.free] = np.arange(len(models))[:, None] >> np.arange(len(self.free)) & 1
        return self.allowed(models)

    def grown(self, model: Mask) -> Mask:
        """The model with each further term, and whatever that needs."""
        return self.allowed(model | self.needs[~model])

    def cut(self, model: Mask) -> Mask:
        """The model without each of its terms, and whatever needs that."""
        return model & ~self.needs.T[model & ~self.kept]


@dataclass
class Memo:
    """A function of models that works each one out once. It gives a row for each model."""

    function: Callable[[Mask], Array]
    values: dict[bytes, Array] = field(default_factory=dict)

    def __call__(self, models: Mask) -> Array:
        keys = [model.tobytes() for model in models]
        new = {key: index for index, key in enumerate(keys) if key not in self.values}
        if new:
            self.values.update(zip(new, self.function(models[list(new.values())]), strict=True))
        return np.array([self.values[key] for key in keys])

    @property
    def models(self) -> Mask:
        return np.frombuffer(b"".join(self.values), dtype=bool).reshape(len(self.values), -1)


def ranked(models: Mask, values: Array) -> Index:
    """From the best model. Of those that tie, as collinear terms do, the simplest and earliest."""
    order = np.argsort(values, kind="stable")
    finite = order[np.isfinite(values[order])]
    rank = np.full(len(values), len(values))
    ascending = values[finite]
    # Scores that differ by less than this differ only by rounding.
    tolerance = 1e-10 * np.ptp(ascending) + 1e-11 * abs(ascending)
    rank[finite] = np.cumsum(np.diff(ascending, prepend=-np.inf) > tolerance)
    return np.lexsort((*~models.T[::-1], models.sum(axis=1), rank))


def descend_from(space: Space, score: Score, model: Mask, swaps: bool) -> None:
    """Add, drop or else exchange one term at a time, while that lowers the score."""
    value = score(model[None])[0]
    while True:
        cut = space.cut(model)
        tried = [(part, score(part)) for part in (space.grown(model), cut) if len(part)]
        stuck = all(values.min() >= value for _, values in tried)
        if stuck and swaps and 0 < len(cut) * len(model) <= _MOST_SWAPS:
            swapped = np.vstack([space.grown(smaller) for smaller in cut])
            tried = [(swapped, score(swapped))]
        if all(values.min() >= value for _, values in tried):
            return
        models, values = min(tried, key=lambda pair: pair[1].min())
        model = models[values.argmin()]
        value = values.min()


def stepwise(space: Space, score: Score, swaps: bool = True) -> None:
    """Descend from the smallest model, and from the best of a path down from the full one.

    The second start finds terms that help only together. `score` is to keep what was tried.
    """
    descend_from(space, score, space.kept, swaps)
    full = np.ones_like(space.kept)
    if len(space.owner) <= min(space.widest, _MOST_BACKWARD) and score(full[None])[0] < np.inf:
        cut = space.cut(full)
        path = np.logical_and.accumulate(np.vstack([full, cut[np.argsort(score(cut))]]))
        descend_from(space, score, path[score(path).argmin()], swaps)


def widen(space: Space, score: Score, models: Mask, leaders: int) -> None:
    """Try the neighbours of the best few of these models."""
    best = models[np.argsort(score(models), kind="stable")[:leaders]]
    for model in best[np.isfinite(score(best))]:
        neighbours = np.vstack([space.grown(model), space.cut(model)])
        if len(neighbours):
            score(neighbours)
