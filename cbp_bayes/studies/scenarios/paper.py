"""Simulated area-level surveys, made many at a time on one design."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from cbp_bayes.core.arrays import Array
from cbp_bayes.data.areas import AreaData


@dataclass(frozen=True)
class Surveys:
    """Data sets, as rows of y, that share covariates and known variances.

    The first `len(variance)` areas are sampled, and any further rows of X are not.
    """

    X: Array
    variance: Array
    y: Array
    truth: Array
    n: Array | None = None  # the sample sizes, if the methods are told them

    def data_set(self, row: int) -> tuple[AreaData, Array]:
        """One data set in the form that a user's scenario gives."""
        gap = np.full(len(self.X) - len(self.variance), np.nan)
        y = np.append(self.y[row], gap)
        variance = np.append(self.variance, gap)
        n = None if self.n is None else np.append(self.n, gap)
        return AreaData.from_arrays(y, self.X, var=variance, n=n), self.truth[row]


@dataclass(frozen=True)
class Batched:
    """A scenario that can make a whole batch at once, which lets point methods fit it at once."""

    make: Callable[..., Surveys]

    def __call__(self, rng: np.random.Generator, **setting: object) -> tuple[AreaData, Array]:
        return self.make(rng, 1, **setting).data_set(0)


def _observe(rng: np.random.Generator, X: Array, variance: Array, truth: Array) -> Surveys:
    noise = np.sqrt(variance) * rng.standard_normal((len(truth), len(variance)))
    return Surveys(X, variance, truth[:, : len(variance)] + noise, truth)


def _covariates(rng: np.random.Generator, count: int, further: int) -> Array:
    # They have their own stream, so that adding covariates changes no other draw.
    return np.vstack([np.ones(count), rng.spawn(1)[0].standard_normal((further, count))]).T


def latent_groups(
    rng: np.random.Generator,
    count: int,
    K: int = 30,
    beta1: float = 1.0,
    q: int = 0,
    unsampled: int = 0,
) -> Surveys:
    """Section 5.1: the precise areas lie `beta1` higher, and `q` covariates are irrelevant."""
    X = _covariates(rng, K + unsampled, q)
    group = rng.random(K + unsampled) < 0.5
    truth = beta1 * group + rng.standard_normal((count, K + unsampled))
    return _observe(rng, X, np.where(group[:K], 1 / 10, 1 / 2), truth)


#: Distributions of the area effects, each with mean 0 and variance 1.
_EFFECTS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "mixture": lambda rng, size: (rng.choice([-1, 1], size) + rng.standard_normal(size)) / 2**0.5,
    "uniform": lambda rng, size: rng.uniform(-(3**0.5), 3**0.5, size),
    "t3": lambda rng, size: rng.standard_t(3, size) / 3**0.5,
}


def ignored_size(
    rng: np.random.Generator,
    count: int,
    K: int = 50,
    rho: float = 0.0,
    sigma2: float = 1.0,
    tau: float = 0.5,
    effects: str = "normal",
    spread: float = 0.0,
    unsampled: int = 0,
) -> Surveys:
    """Section 5.2: effects correlate with sample size. Their sd goes as se to the power `spread`.

    Unsampled areas are like the sampled ones, with a sample size drawn from theirs.
    """
    sizes = np.exp(np.linspace(0, 3, K))
    X = _covariates(rng, K + unsampled, 2)
    n = np.append(sizes, rng.choice(sizes, unsampled))
    sd = tau * np.sqrt(1 - rho**2) * np.sqrt(n**-spread / np.mean(sizes**-spread))
    truth = rho * tau * n / sizes.std(ddof=1) + sd * _EFFECTS[effects](rng, (count, len(n)))
    return _observe(rng, X, sigma2 / sizes, truth)


def informative_size(
    rng: np.random.Generator, count: int, K: int = 10, sigma2: float = 1.0, rho: float = 0.0
) -> Surveys:
    """Table 1, with mean n = sd(n) = 5 and xi = 1.

    The printed table arises when the noise has variance sigma2^2 / n while the estimators are told
    sigma2 / n, so that is what is simulated.
    """

    def sizes(a: float) -> Array:
        raw = np.exp(a * np.linspace(-1, 1, K))
        return 5 * raw / raw.mean()

    n = sizes(brentq(lambda a: sizes(a).std(ddof=1) - 5, 0, 50))
    f = ndtr(2 * (np.log(n) - np.log(n).mean()) / np.log(n).std(ddof=1)) - 0.5
    c1 = 5 * rho / np.mean(f * n)
    truth = c1 * f + np.sqrt(1 - c1**2 * (f @ f) / (K - 1)) * rng.standard_normal((count, K))
    y = truth + sigma2 / np.sqrt(n) * rng.standard_normal((count, K))
    return Surveys(np.ones((K, 1)), sigma2 / n, y, truth)


def either(rng: np.random.Generator, count: int, **setting: float) -> Surveys:
    """Section 5.1's design if the setting has `beta1`, and otherwise section 5.2's."""
    design: Callable[..., Surveys] = latent_groups if "beta1" in setting else ignored_size
    return design(rng, count, **setting)


def with_sizes(rng: np.random.Generator, count: int, **setting: float) -> Surveys:
    """As `either`, with sample sizes: ten times the paper's, as only their ratios matter."""
    surveys = either(rng, count, **setting)
    return replace(surveys, n=10 * setting.get("sigma2", 1.0) / surveys.variance)
