"""What the speed benchmark measures against: simulated data, plain searches and two peers."""

import warnings
from importlib.util import find_spec

import numpy as np
from scipy.optimize import minimize


def survey(K, p, seed=0):
    """Simulated y, X and variances, with the sample sizes of the paper's section 5.2."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((K, p))
    X[:, 0] = 1
    variance = rng.permutation(np.exp(-np.linspace(0, 3, K)))
    return X.sum(axis=1) + np.sqrt(0.25 + variance) * rng.standard_normal(K), X, variance


def state_survey(K, states=55):
    """The same with five covariates and an intercept for each state."""
    y, X, variance = survey(K, 6)
    return y, np.hstack([X[:, 1:], np.eye(states)[np.arange(K) % states]]), variance


def risk(point, y, X, variance):
    """The risk estimate at O(K p^2)."""
    alpha, tau = point
    mle = 1 / (variance + tau**2)
    B = variance * mle
    B2 = B * B
    weighted = X.T * (alpha / mle.sum() * mle + (1 - alpha) / B2.sum() * B2)
    inverse = np.linalg.inv(weighted @ X)
    residual = y - X @ (inverse @ (weighted @ y))
    trace = np.sum(inverse * ((weighted * (B * variance)) @ X))
    return B2 @ residual**2 + 2 * trace - 2 * B @ variance + variance.sum()


def local_fit(y, X, variance):
    """One L-BFGS-B run, as the paper suggests."""
    bounds = [(0, 1), (0, 10 * y.std())]
    start = [0.5, np.sqrt(np.median(variance))]
    return minimize(risk, start, (y, X, variance), method="L-BFGS-B", bounds=bounds)


def local_loop(X, variance, fits):
    """Simulate and refit, with none of the bootstrap's other work."""
    rng, mean, sd = np.random.default_rng(1), X.sum(axis=1), np.sqrt(0.25 + variance)
    for _ in range(fits):
        local_fit(mean + sd * rng.standard_normal(len(X)), X, variance)


def floor(K, draws, df=None):
    """What no bootstrap can avoid: two normal draws for each area and replicate, and quantiles.

    Variances that are estimated on `df` degrees of freedom take a chi-square draw too.
    """
    rng = np.random.default_rng(1)
    if df is not None:
        rng.chisquare(df[:, None], (K, draws))
    rng.standard_normal((K, draws))
    np.quantile(rng.standard_normal((K, draws)), [0.025, 0.975], axis=1)


def svy_bootstrap(y, X, variance, draws):
    """A function that runs svy-sae's REML bootstrap, or None if it is not installed."""
    if not find_spec("svy_sae"):
        return None
    import polars as pl
    from svy_sae import AreaLevel

    x = {f"x{j}": X[:, j] for j in range(1, X.shape[1])}
    model = AreaLevel(pl.DataFrame({"area": np.arange(len(y)), "y": y, "v": variance, **x}))
    options = {"area": "area", "variance": "v", "mse": "bootstrap", "n_reps": draws, "rstate": 1}
    return lambda: model.fh("y", x=list(x), **options)


def samplics_fit(y, X, variance):
    """A function that runs samplics' REML fit and prediction, or None if it is not installed."""
    if not find_spec("samplics"):
        return None
    with warnings.catch_warnings(action="ignore"):
        from samplics.sae import EblupAreaModel

    def run():
        model, area = EblupAreaModel(), np.arange(len(y))
        with warnings.catch_warnings(action="ignore"):
            model.fit(y, X, area, np.sqrt(variance), intercept=False)
            model.predict(X, area, intercept=False)

    return run
