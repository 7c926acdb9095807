"""The posterior of rho and tau, on a grid that is refined until it resolves the peak.

Beta is integrated out, which leaves the restricted likelihood. Rho is uniform, and tau has the
prior that `size_posterior` gives it for independent effects.
"""

from itertools import product

import numpy as np
from scipy.special import softmax

from cbp_bayes.core.arrays import Array
from cbp_bayes.core.fay_herriot.size_posterior import POWER_MEAN, log_prior
from cbp_bayes.core.optimise import FULL
from cbp_bayes.core.spatial.sar import Lattice
from cbp_bayes.core.spatial.search import Advance, Point, Surface, in_range, log_tau2_by_moments

#: The grid ends where the log density is this far below its peak, which is a 400th of it.
_DEPTH = 6.0
#: The grid's step is halved until the effective number of nodes reaches this,
_EFFECTIVE_NODES = 8.0
#: or until the step is this short.
_FINEST_STEP = 2.0**-10
#: The ceiling of tau^2, as a multiple of its prior's scale. The prior has little mass beyond it.
_CEILING = 1e3
#: The steps from a node to its neighbours. One diagonal is included, as tau falls when rho rises.
_MOVES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1))


def posterior(lattice: Lattice, y: Array, advance: Advance) -> tuple[Array, Array, Array]:
    """The nodes' rho, tau^2 and probabilities, for residuals y from a rough fit."""
    residual = lattice.ols_residual(y)
    prior_scale = float(residual @ residual / lattice.df + np.median(lattice.variance))
    surface = Surface(lattice, y[:, None], "eblup-reml", _CEILING * prior_scale, FULL)
    log_density: dict[Point, float] = {}

    def evaluate(points: set[Point]) -> None:
        if new := sorted(points - log_density.keys()):
            atanh_rho, log_tau2 = np.array(new).T
            prior = log_prior(log_tau2, np.array(POWER_MEAN), prior_scale)
            prior -= 2 * np.log(np.cosh(atanh_rho))
            log_density.update(zip(new, prior - surface(new, keep=False)[:, 0] / 2, strict=True))

    def nodes_near_peak(step: float) -> list[Point]:
        """Climb from the best node so far, and spread over all that lie near the peak."""
        expanded: set[Point] = set()
        while True:
            peak = max(log_density.values())
            nodes = [point for point, value in log_density.items() if value > peak - _DEPTH]
            edge = set(nodes) - expanded
            if not edge:
                return nodes
            expanded |= edge
            around = {(x + step * dx, t + step * dt) for (x, t), (dx, dt) in product(edge, _MOVES)}
            evaluate({point for point in around if in_range(point) and point[1] <= surface.top})

    # The starts lie along the whole range of rho, and the low ones serve smooth effects. They and
    # the steps add exactly in binary, so that a node is known again by its coordinates.
    start = float(np.round(2 * log_tau2_by_moments(lattice, surface.y)) / 2)
    evaluate(set(product((-1.0, 0.0, 1.0, 2.0, 3.0), (start, start - 2))))
    expected_rounds = max(1.0, np.log2(len(y)) / 2 - 2)
    step = 0.5
    while True:
        nodes = nodes_near_peak(step)
        weight = softmax([log_density[node] for node in nodes])
        advance(1 / expected_rounds)
        if _EFFECTIVE_NODES * weight @ weight <= 1 or step <= _FINEST_STEP:
            atanh_rho, log_tau2 = np.array(nodes).T
            return np.tanh(atanh_rho), np.exp(log_tau2), weight
        step /= 2
