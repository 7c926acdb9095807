"""Section 4's oracle: the compromise that minimises the actual loss, given the truth."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.core.cbp.alpha import best_alpha, make_pencil
from cbp_bayes.core.cbp.compression import combine, pool
from cbp_bayes.core.cbp.criteria import search_tau
from cbp_bayes.core.cbp.fit import Fits, Problem
from cbp_bayes.core.cbp.sums import Source
from cbp_bayes.core.optimise import FULL, Effort, Pick
from cbp_bayes.core.risk import shrinkage


def fit_oracle(problem: Problem, truth: Array, effort: Effort = FULL) -> Fits:
    """Alpha, tau and beta of least squared error, for each column of truth.

    With r the residuals and e = y - truth, the loss is sum (B r)^2 - 2 sum B e r + sum e^2. That
    is the risk estimate with the realised errors in place of their expectation.
    """
    design, pooled = problem.pooled.design, problem.pooled
    error = problem.y - truth.reshape(len(truth), -1)[design.order]
    residual, count = problem.y - design.basis @ problem.rough, error.shape[1]
    errors = pool(design, lambda rows: error[rows], count)
    both = pool(design, lambda rows: error[rows] + residual[rows], count)
    product = (both.square - errors.square - pooled.square) / 2

    def loss(source: Source, tau2: Array, columns: Index, effort: Effort) -> tuple[Array, Pick]:
        mle, bpe = (side(tau2, columns) for side in (source.mle, source.bpe))
        silent = (replace(side, noise=np.zeros_like(side.noise)) for side in (mle, bpe))
        pencil = make_pencil(next(silent), next(silent), np.zeros(len(tau2)))
        B = shrinkage(design.nodes, tau2[:, None])
        loads = pencil.axes.mT @ combine(B, errors.cross[:, :, columns])
        base = pencil.base + 2 * ((loads * pencil.start).sum(axis=1) - B @ product[:, columns])
        rounding = 3e-14 * (B @ design.noise_count)
        actual = replace(pencil, slope=2 * loads * pencil.gap, base=base, rounding=rounding)
        return best_alpha(actual, effort)

    found = search_tau(pooled, loss, problem.ceiling("cbp"), effort)[1]
    return Fits(found[1], found[0], found[0], design.to_beta @ (problem.rough + found[2:]))
