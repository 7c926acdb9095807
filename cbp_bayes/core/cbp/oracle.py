"""Section 4's oracle: the compromise that minimises the actual loss, given the truth."""

from dataclasses import replace

import numpy as np

from cbp_bayes.core.arrays import Array, Index
from cbp_bayes.core.cbp.alpha import ROUNDING, best_alpha, diagonalise
from cbp_bayes.core.cbp.compression import combine, compress
from cbp_bayes.core.cbp.fit import Fits, Problem, fit_one_tau
from cbp_bayes.core.cbp.sums import SumsSource, Weighted
from cbp_bayes.core.optimise import FULL, Effort, Scanned


def _noiseless(sums: Weighted) -> Weighted:
    return replace(sums, noise=np.zeros_like(sums.noise))


def fit_oracle(problem: Problem, truth: Array, effort: Effort = FULL) -> Fits:
    """Alpha, tau and beta of least squared error, for each column of truth.

    With r the residuals and e = y - truth, the loss is sum (B r)^2 - 2 sum B e r + sum e^2. That
    is the risk estimate with the realised errors in place of their expectation.
    """
    design = problem.design
    error = problem.y - truth.reshape(len(truth), -1)[design.order]
    residual = problem.y - design.basis @ problem.rough
    errors = compress(design, lambda rows: error[rows], error.shape[1])
    both = compress(design, lambda rows: error[rows] + residual[rows], error.shape[1])
    error_by_residual = (both.square - errors.square - problem.compressed.square) / 2

    def loss(source: SumsSource, tau2: Array, columns: Index, effort: Effort) -> Scanned:
        mle = _noiseless(source.mle(tau2, columns))
        bpe = _noiseless(source.bpe(tau2, columns))
        squares = diagonalise(mle, bpe, np.zeros(len(tau2)))
        B = errors.shrinkage(tau2)
        scores = squares.axes.mT @ combine(B, errors.cross[:, :, columns])
        covariance = (scores * squares.beta_bpe).sum(axis=1) - B @ error_by_residual[:, columns]
        terms = replace(
            squares,
            slope=2 * scores * squares.gap,
            base=squares.base + 2 * covariance,
            rounding=ROUNDING * errors.shrunk_noise(tau2),
        )
        return best_alpha(terms, effort)

    fits = fit_one_tau(problem.compressed, loss, problem.ceiling("cbp"), effort)
    return fits.restored(problem.rough, design.to_beta)
