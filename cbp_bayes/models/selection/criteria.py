"""Score subsets of the candidate covariates, and weigh them against one another."""

from functools import partial

import numpy as np
import pandas as pd

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.core.cbp.compression import make_design
from cbp_bayes.core.cbp.fit import Problem
from cbp_bayes.core.optimise import Effort
from cbp_bayes.core.selection.likelihood import Noise, Subsets
from cbp_bayes.core.selection.search import Memo, Space, descend_from, ranked, stepwise, widen
from cbp_bayes.data.areas import AreaData
from cbp_bayes.models.selection.averaging import Rivals

#: Every subset of this many free terms is tried. The CBP takes a full fit for each.
_EVERY, _EVERY_SURE = 13, 6
#: Enough for SURE to within about 1e-4 of the summed variances.
_SURE_EFFORT = Effort(step=0.25, cells=32, tolerance=0.02, alphas=36)
_RIVALS, _LEADERS = 100, 8
#: Over time, the shares of the effects' variance that may be lasting.
_SHARES = (0.0, 0.25, 0.5, 0.75, 0.9, 0.98)


class Judge:
    """The criteria of any models. Each model is fitted once."""

    def __init__(self, areas: AreaData, space: Space, noise: Noise) -> None:
        self.space, self.noise, seen = space, noise, areas.sampled
        self.y, self.X, self.variance = areas.y[seen], areas.X[seen], noise.variance[seen]
        self.sums = Subsets.of(self.y, self.X, noise.rows(seen), space.columns(space.kept))
        self.likelihood, self.risk = Memo(self._likelihood), Memo(self._risk)

    def _likelihood(self, models: Mask) -> Array:
        columns = self.space.columns(models)
        deviance, tau2 = self.sums.fit(columns)
        return np.column_stack([np.where(columns.any(axis=1), deviance, np.inf), tau2])

    def _risk(self, models: Mask) -> Array:
        risk = np.full(len(models), np.inf)
        for at in np.flatnonzero(np.isfinite(self.likelihood(models)[:, 0])):
            X = self.X[:, self.space.columns(models[at])]
            problem = Problem.of(make_design(X, self.variance), self.y)
            risk[at] = problem.sure(problem.fit("cbp", _SURE_EFFORT))[0]
        return risk

    def score(self, criterion: str, models: Mask) -> Array:
        if criterion == "sure":
            return self.risk(models)
        each = {"aic": 2, "kic": 3}.get(criterion, np.log(len(self.y)))
        value = self.likelihood(models)[:, 0] + each * (self.space.columns(models).sum(axis=1) + 1)
        return value + 2 * self.space.log_peers(models) if criterion == "ebic" else value

    def search(self, criterion: str) -> bool:
        """Try models until the criterion's best is among them. Says whether all were tried."""
        score = partial(self.score, criterion)
        every = len(self.space.free) <= (_EVERY_SURE if criterion == "sure" else _EVERY)
        if every:
            score(self.space.every())
        elif criterion == "sure":
            # Each step is dear, so they start from the most likely model.
            models, weight = self.weights()
            descend_from(self.space, score, models[ranked(models, -weight)[0]], swaps=False)
        else:
            stepwise(self.space, score)
        if not every and criterion == "ebic":
            widen(self.space, score, self.likelihood, _LEADERS)
        return every

    def weights(self) -> tuple[Mask, Array]:
        """The models so far, and their approximate posterior probabilities."""
        models = self.likelihood.models
        value = self.score("ebic", models)
        weight = np.exp((value.min() - value) / 2)
        return models, weight / weight.sum()


def judge_of(areas: AreaData, space: Space, variance: Array) -> Judge:
    """Over time, under the lasting share of the effects whose best model is the most likely.

    Taken as independent, an area's periods would make any covariate of areas look useful.
    """
    if areas.panel is None:
        return Judge(areas, space, Noise(variance))
    member, scored = pd.factorize(areas.area)[0], []
    for share in _SHARES:
        judge = Judge(areas, space, Noise(variance, member, share))
        stepwise(space, partial(judge.score, "ebic"), swaps=False)
        scored.append((judge.score("ebic", judge.likelihood.models).min(), judge))
    return min(scored, key=lambda pair: pair[0])[1]


def rivals_of(areas: AreaData, judge: Judge, chosen: Mask) -> Rivals:
    """A systematic sample of the models by weight, which keeps the many unlikely ones' share."""
    models, weight = judge.weights()
    order = ranked(models, -weight)
    picked = np.searchsorted(np.cumsum(weight[order]), (np.arange(_RIVALS) + 0.5) / _RIVALS)
    places, counts = np.unique(order[picked], return_counts=True)
    other = (models[places] != chosen).any(axis=1)
    columns = judge.space.columns(np.vstack([chosen, models[places[other]]]))
    shares = np.append(counts[~other].sum(), counts[other]) / _RIVALS
    tau2 = judge.sums.fit(columns, adjusted=True)[1]
    return Rivals(np.where(areas.sampled, areas.y, 0), areas.X, judge.noise, columns, tau2, shares)
