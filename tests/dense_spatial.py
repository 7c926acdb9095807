"""The spatial model in K x K matrices: the reference for the sparse form.

At a fixed rho one eigendecomposition makes the covariance of y diagonal for every tau.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from cbp_bayes.core.arrays import Array, Index, Mask, blocks
from cbp_bayes.core.cbp.compression import stable_basis
from cbp_bayes.core.cbp.criteria import CRITERIA, adjustment_power, search_tau
from cbp_bayes.core.cbp.fit import tau2_ceiling
from cbp_bayes.core.cbp.sums import Weighted
from cbp_bayes.core.optimise import FULL, Effort, dips

# Nodes of atanh(rho), from -0.987 to 0.998. Zero is one, so the plain model is always tried.
_NODES = np.arange(-5, 8) / 2


@dataclass(frozen=True)
class Lattice:
    """Row-standardised weights over all areas, and the sampled areas' basis and variances."""

    weights: sparse.csc_array
    sampled: Mask
    basis: Array
    variance: Array

    def spread(self, rho: float, shocks: Array) -> Array:
        """The effects (I - rho W)^-1 u, for each column u of shocks."""
        identity = sparse.eye_array(len(shocks), format="csc")
        return splu(identity - rho * self.weights).solve(shocks)

    def covariance(self, rho: float) -> Array:
        """Covariance of the effects of all areas at tau = 1."""
        root = self.spread(rho, np.eye(len(self.sampled)))
        return root @ root.T

    def scatter(self, covariance: Array) -> float:
        """The sampled effects' average variance about the regression.

        As rho nears 1 their common level varies without bound, but an intercept absorbs that.
        """
        seen, Q = covariance[np.ix_(self.sampled, self.sampled)], self.basis
        return float(np.trace(seen) - np.sum(Q * (seen @ Q))) / (len(Q) - Q.shape[1])


@dataclass(frozen=True)
class Rotation:
    """Sigma^-1/2 C Sigma^-1/2 = U diag(values) U', where C is the sampled areas' covariance."""

    lattice: Lattice
    covariance: Array
    values: Array
    U: Array

    @classmethod
    def at(cls, lattice: Lattice, rho: float) -> "Rotation":
        covariance, sd = lattice.covariance(rho), np.sqrt(lattice.variance)
        scaled = covariance[np.ix_(lattice.sampled, lattice.sampled)] / sd / sd[:, None]
        # Largest entries first: LAPACK then resolves the small eigenvalues of a graded matrix.
        order = np.argsort(lattice.variance, kind="stable")
        values, U = linalg.eigh(scaled[np.ix_(order, order)], driver="evd", overwrite_a=True)
        values = np.maximum(values, 1e-17 * values[-1])
        return cls(lattice, covariance, values, U[np.argsort(order)])

    def turn(self, values: Array) -> Array:
        """U' Sigma^-1/2 times the columns."""
        return self.U.T @ (values / np.sqrt(self.lattice.variance)[:, None])

    def solve(self, tau2: Array, residual: Array) -> Array:
        """V^-1 times each column, at that column's tau^2."""
        turned = self.turn(residual) / (1 + self.values[:, None] * tau2)
        return self.U @ turned / np.sqrt(self.lattice.variance)[:, None]

    def effects(self, tau2: Array, residual: Array) -> Array:
        """Best predictions of all areas' effects from each column of residuals."""
        return tau2 * (self.covariance[:, self.lattice.sampled] @ self.solve(tau2, residual))

    def conditional_variance(self, tau2: float) -> Array:
        """Variance of each area's effect given y, at known parameters."""
        turned = self.turn(self.covariance[self.lattice.sampled])
        explained = (1 / (1 + tau2 * self.values)) @ turned**2
        return np.maximum(tau2 * (np.diag(self.covariance) - tau2 * explained), 0)

    def shrinkage(self, tau2: Array) -> Array:
        """The eigenvalues of B, with a row for each tau^2."""
        return 1 / (1 + tau2[:, None] * self.values)

    def times_noise(self, stack: Array) -> Array:
        """Each (T, p, K) row times U' Sigma U, as one product."""
        return (stack.reshape(-1, stack.shape[-1]) @ self.noise).reshape(stack.shape)

    @cached_property
    def X(self) -> Array:
        return self.turn(self.lattice.basis)

    @cached_property
    def noise(self) -> Array:
        """U' Sigma U."""
        root = self.U * np.sqrt(self.lattice.variance)[:, None]
        return root.T @ root

    @cached_property
    def traces(self) -> tuple[Array, Array]:
        """With b the eigenvalues of B, tr V^-1 is b times the first and tr B'B is b' second b."""
        root = self.U / np.sqrt(self.lattice.variance)[:, None]
        precision = root.T @ root
        return np.diag(precision).copy(), precision * self.noise


@dataclass(frozen=True)
class Rotated:
    """Turned outcomes at one rho: the `Source` of the spatial model."""

    rotation: Rotation
    y: Array
    risk: bool  # whether the criterion needs the terms of the risk estimate

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.rotation.X.shape, self.y.shape[1])

    @property
    def floor(self) -> float:
        return float(1 / self.rotation.values[-1])

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        b, X, y = self.rotation.shrinkage(tau2), self.rotation.X, self.y[:, columns]
        bX = b[:, None] * X.T
        noise = self.rotation.times_noise(bX) @ bX.mT if self.risk else np.empty(0)
        total = b @ self.rotation.traces[0] if self.risk else np.empty(0)
        return Weighted(bX @ X, bX @ y, b @ (y * y), noise, total)

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        b, y = self.rotation.shrinkage(tau2), self.y[:, columns]
        bX = b[:, None] * self.rotation.X.T
        NbX = self.rotation.times_noise(bX)
        bNbX = b[:, None] * NbX
        square = np.empty((len(tau2), len(columns)))
        for part in blocks(len(tau2), y.size):
            by = b[part, None] * y.T
            square[part] = np.vecdot(self.rotation.times_noise(by), by)
        total = np.vecdot(b @ self.rotation.traces[1], b)
        return Weighted(NbX @ bX.mT, bNbX @ y, square, bNbX @ NbX.mT, total)

    def log_determinant(self, tau2: Array) -> Array:
        return np.log1p(tau2[:, None] * self.rotation.values).sum(axis=1)

    def shrunk_noise(self, tau2: Array) -> Array:
        return self.rotation.shrinkage(tau2) @ np.diag(self.rotation.noise)


def profile(
    rotation: Rotation, y: Array, method: str, ceiling: float, effort: Effort
) -> tuple[Array, Array]:
    """At one rho, each column's least criterion and its rows of tau^2, alpha and coefficients."""
    source = Rotated(rotation, rotation.turn(y), risk=method in ("cbp", "eblup-ure"))
    value, found = search_tau(source, CRITERIA[method], ceiling, effort)
    if method == "eblup-adjusted":
        # Adjust by the effects' scatter, which unlike tau^2 means the same at every rho.
        power = adjustment_power(source.shape[0] - source.shape[1])
        value = value - 2 * power * np.log(rotation.lattice.scatter(rotation.covariance))
    return value, found


def fit_rho(lattice: Lattice, y: Array, method: str, ceiling: float) -> Array:
    """Rho, tau^2, alpha and the coefficients for one data set of residuals from a rough fit."""
    tried: dict[float, tuple[float, Array]] = {}
    effort = replace(FULL, step=0.2, cells=48)

    def criterion(node: float) -> float:
        rotation = Rotation.at(lattice, np.tanh(node))
        value, found = profile(rotation, y[:, None], method, ceiling, effort)
        tried[node] = value[0], found[:, 0]
        return float(value[0])

    values = np.array([criterion(node) for node in _NODES])
    for row in np.flatnonzero(dips(values)):
        if tried[_NODES[row]][1][0] > 0:  # at tau = 0, rho does not matter
            bounds = _NODES.take([row - 1, row + 1], mode="clip")
            minimize_scalar(criterion, bounds=bounds, method="bounded", options={"xatol": 3e-5})
    best = min(tried, key=lambda node: tried[node][0])
    if tried[best][1][0] == 0:
        best = 0.0
    return np.append(np.tanh(best), tried[best][1])


def fit(y: Array, X: Array, variance: Array, weights: sparse.csc_array, method: str) -> dict:
    """Theta, its conditional variance and the parameters. NaN marks an unsampled area."""
    seen = np.isfinite(y)
    basis, to_beta = stable_basis(X[seen], variance[seen])
    lattice, rough = Lattice(weights, seen, basis, variance[seen]), basis.T @ y[seen]
    ceiling = tau2_ceiling(y[seen], basis, variance[seen], method)
    rho, tau2, alpha, *offset = fit_rho(lattice, y[seen] - basis @ rough, method, ceiling)
    rotation, synthetic = Rotation.at(lattice, rho), X @ to_beta @ (rough + offset)
    theta = synthetic + rotation.effects(np.array([tau2]), (y - synthetic)[seen, None])[:, 0]
    found = {"theta": theta, "rho": rho, "tau": np.sqrt(tau2), "alpha": alpha}
    return found | {"variance": rotation.conditional_variance(tau2)}
