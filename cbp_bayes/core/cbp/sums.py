"""The sums over areas from which every fitting criterion follows.

Shapes use T for values of tau, p for coefficients and R for data sets that share one design.
Weights are not normalised: the MLE side has W = V^-1 and the BPE side has W = B'B.
"""

from dataclasses import dataclass
from typing import Protocol

from cbp_bayes.core.arrays import Array, Index


@dataclass(frozen=True)
class Weighted:
    """The sums of one weighted regression."""

    gram: Array  # X'WX, (T, p, p)
    cross: Array  # X'Wy, (T, p, R)
    square: Array  # y'Wy, (T, R)
    noise: Array  # X'W Sigma B X, (T, p, p)
    total: Array  # trace of W, (T,)


class SumsSource(Protocol):
    """A model and its data, able to give their sums at any values of tau squared."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Numbers of areas, coefficients and data sets."""

    @property
    def floor(self) -> float:
        """A variance c such that the sums are smooth in log(tau^2 + c)."""

    def mle(self, tau2: Array, columns: Index) -> Weighted:
        """Sums under the likelihood's weights, for the data sets in `columns`."""

    def bpe(self, tau2: Array, columns: Index) -> Weighted:
        """Sums under the best predictive weights, for the data sets in `columns`."""

    def log_determinant(self, tau2: Array) -> Array:
        """log |V|, up to a constant."""

    def shrunk_noise(self, tau2: Array) -> Array:
        """Trace of B Sigma."""
