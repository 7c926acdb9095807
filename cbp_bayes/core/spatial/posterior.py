"""The posterior of rho and tau, on a grid that is refined until it resolves the peak.

Beta is integrated out, which leaves the restricted likelihood. Rho is uniform, and tau has the
prior that `quadrature` gives it for independent effects.
"""

from itertools import product

import numpy as np
from scipy.special import softmax

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.size_posterior import POWER_MEAN, log_prior
from cbp_bayes.core.optimise import FULL
from cbp_bayes.core.spatial.sar import Lattice
from cbp_bayes.core.spatial.search import HIGHEST, LOWEST, Advance, Point, Surface, typical_start

_DEPTH = 6.0  # nodes this far below the peak, in log density, are the grid's edge
_ENOUGH = 8.0  # the effective number of nodes
_FINEST = 2.0**-10
_MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1))  # tau falls as rho rises


def posterior(lattice: Lattice, y: Array, advance: Advance) -> tuple[Array, Array, Array]:
    """The nodes' rho, tau^2 and probabilities, for residuals y from a rough fit."""
    basis, variance = lattice.basis, lattice.variance
    residual = y - basis @ (basis.T @ y)
    scatter = float(residual @ residual / (len(y) - basis.shape[1]) + np.median(variance))
    surface = Surface(lattice, y[:, None], "eblup-reml", 1e3 * scatter, FULL)
    density: dict[Point, float] = {}

    def visit(points: set[Point]) -> None:
        if new := sorted(points - density.keys()):
            x, t = np.array(new).T
            prior = log_prior(t, np.array(POWER_MEAN), scatter) - 2 * np.log(np.cosh(x))
            density.update(zip(new, prior - surface(new, keep=False)[:, 0] / 2, strict=True))

    def fill(step: float) -> list[Point]:
        """Climb from the best node so far, and spread over all that lie near the top."""
        opened: set[Point] = set()
        while True:
            top = max(density.values())
            near = [point for point, value in density.items() if value > top - _DEPTH]
            if not (edge := set(near) - opened):
                return near
            opened |= edge
            moves = product(edge, _MOVES)
            around = {(x + step * dx, t + step * dt) for (x, t), (dx, dt) in moves}
            visit({p for p in around if LOWEST <= p[0] <= HIGHEST and p[1] <= surface.top})

    # Starts along the whole range of rho, and low ones for smooth effects. Sums of these numbers
    # and the steps are exact, so that a node is known again by its coordinates.
    start = float(np.round(2 * typical_start(lattice, surface.y)) / 2)
    visit({(x, start - drop) for x in (-1.0, 0.0, 1.0, 2.0, 3.0) for drop in (0.0, 2.0)})
    step, expected = 0.5, max(1.0, np.log2(len(y)) / 2 - 2)
    while True:
        nodes = fill(step)
        weight = softmax([density[node] for node in nodes])
        advance(1 / expected)
        if _ENOUGH * weight @ weight <= 1 or step <= _FINEST:
            x, t = np.array(nodes).T
            return np.tanh(x), np.exp(t), weight
        step /= 2
