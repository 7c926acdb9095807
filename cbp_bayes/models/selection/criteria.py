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
from cbp_bayes.models.selection.averaging import CandidateModels

#: Every subset of up to this many free terms is tried, which makes 8,192 models.
_EXHAUSTIVE_TERMS = 13
#: The same under SURE, where each of the 64 models takes a full fit of the CBP.
_EXHAUSTIVE_SURE_TERMS = 6
#: Enough for SURE to within about 1e-4 of the summed variances.
_SURE_EFFORT = Effort(step=0.25, cells=32, tolerance=0.02, alphas=36)
#: Draws average over a sample of this many models, which gives each its weight to within 1%.
_SAMPLED_MODELS = 100
#: A stepwise search ends by trying the neighbours of this many of its best models, so that the
#: weights take in plausible models that lay off its path.
_LEADERS = 8
#: Over time, the shares of the effects' variance that an area's periods may have in common.
_SHARES = (0.0, 0.25, 0.5, 0.75, 0.9, 0.98)


class ModelScorer:
    """The criteria of any models. Each model is fitted once."""

    def __init__(self, areas: AreaData, space: Space, noise: Noise) -> None:
        self.space = space
        self.noise = noise
        self.y = areas.y[areas.sampled]
        self.X = areas.X[areas.sampled]
        self.sampled_noise = noise.rows(areas.sampled)
        self.subsets = Subsets.of(self.y, self.X, self.sampled_noise, space.columns(space.kept))
        self.likelihood = Memo(self._likelihood)
        self.risk = Memo(self._risk)

    def _likelihood(self, models: Mask) -> Array:
        """A row of deviance and tau^2 for each model."""
        columns = self.space.columns(models)
        deviance, tau2 = self.subsets.fit(columns)
        return np.column_stack([np.where(columns.any(axis=1), deviance, np.inf), tau2])

    def can_fit(self, models: Mask) -> Mask:
        return np.isfinite(self.likelihood(models)[:, 0])

    def _risk(self, models: Mask) -> Array:
        risk = np.full(len(models), np.inf)
        for index in np.flatnonzero(self.can_fit(models)):
            X = self.X[:, self.space.columns(models[index])]
            problem = Problem.of(make_design(X, self.sampled_noise.variance), self.y)
            risk[index] = problem.sure(problem.fit("cbp", _SURE_EFFORT))[0]
        return risk

    def score(self, criterion: str, models: Mask) -> Array:
        if criterion == "sure":
            return self.risk(models)
        penalty = {"aic": 2, "kic": 3}.get(criterion, np.log(len(self.y)))
        parameters = self.space.columns(models).sum(axis=1) + 1
        value = self.likelihood(models)[:, 0] + penalty * parameters
        return value + 2 * self.space.log_peers(models) if criterion == "ebic" else value

    def search(self, criterion: str) -> bool:
        """Try models until the criterion's best is among them. Says whether all were tried."""
        score = partial(self.score, criterion)
        most_terms = _EXHAUSTIVE_SURE_TERMS if criterion == "sure" else _EXHAUSTIVE_TERMS
        if len(self.space.free) <= most_terms:
            score(self.space.every())
            return True
        if criterion == "sure":
            # Each model takes a full fit, so the only start is the most likely model.
            models, weight = self.weights()
            descend_from(self.space, score, models[ranked(models, -weight)[0]], swaps=False)
        else:
            stepwise(self.space, score)
        if criterion == "ebic":
            widen(self.space, score, self.likelihood.models, _LEADERS)
        return False

    def weights(self) -> tuple[Mask, Array]:
        """The models so far, and their approximate posterior probabilities."""
        models = self.likelihood.models
        ebic = self.score("ebic", models)
        weight = np.exp((ebic.min() - ebic) / 2)
        return models, weight / weight.sum()


def _least_ebic(scorer: ModelScorer) -> float:
    """The best that a quick stepwise search finds."""
    ebic = partial(scorer.score, "ebic")
    stepwise(scorer.space, ebic, swaps=False)
    return ebic(scorer.likelihood.models).min()


def scorer_of(areas: AreaData, space: Space, variance: Array) -> ModelScorer:
    """The scorer. Over time, it takes the one of `_SHARES` whose best model is the most likely.

    Taken as independent, an area's periods would make any covariate of areas look useful.
    """
    if areas.panel is None:
        return ModelScorer(areas, space, Noise(variance))
    member = pd.factorize(areas.area)[0]
    scorers = (ModelScorer(areas, space, Noise(variance, member, share)) for share in _SHARES)
    return min(scorers, key=_least_ebic)


def candidate_models(areas: AreaData, scorer: ModelScorer, chosen: Mask) -> CandidateModels:
    """A systematic sample of the models by weight, which keeps the many unlikely ones' share."""
    models, weight = scorer.weights()
    order = ranked(models, -weight)
    points = (np.arange(_SAMPLED_MODELS) + 0.5) / _SAMPLED_MODELS
    picked = order[np.searchsorted(np.cumsum(weight[order]), points)]
    distinct, counts = np.unique(picked, return_counts=True)
    other = (models[distinct] != chosen).any(axis=1)
    columns = scorer.space.columns(np.vstack([chosen, models[distinct[other]]]))
    shares = np.append(counts[~other].sum(), counts[other]) / _SAMPLED_MODELS
    tau2 = scorer.subsets.fit(columns, adjusted=True)[1]
    y = np.where(areas.sampled, areas.y, 0)
    return CandidateModels(y, areas.X, scorer.noise, columns, tau2, shares)
