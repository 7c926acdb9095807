import numpy as np
import pytest
from scipy import optimize, stats

from cbp_bayes.core.fay_herriot.fab import fab_interval, leave_one_out_priors
from tests import literal


def interval(y, se, df, mean, spread):
    y, se, df, mean, spread, own = np.broadcast_arrays(np.atleast_1d(y), se, df, mean, spread, 1.0)
    return fab_interval(y, y, se, df, mean, spread, own, 0.95)


@pytest.mark.parametrize("y", [-1.0, 0.3, 1.5])
def test_bounds_solve_the_defining_equations(y):
    ppf = stats.norm.ppf

    def split(theta):
        return optimize.brentq(
            lambda w: ppf(0.05 * w) - ppf(0.05 * (1 - w)) - (theta - 0.2), 1e-14, 1 - 1e-14
        )

    lower, upper = (bound[0] for bound in interval(y, 1.0, np.inf, 0.2, 2.0))
    assert lower == pytest.approx(y + ppf(0.05 * (1 - split(lower))))
    assert upper == pytest.approx(y + ppf(1 - 0.05 * split(upper)))


@pytest.mark.parametrize("df", [3.0, np.inf])
@pytest.mark.parametrize("theta", [0.0, 4.0])
def test_coverage_is_exact_even_with_a_wrong_prior(df, theta):
    rng, count = np.random.default_rng(1), 4000
    se = np.sqrt(rng.chisquare(df, count) / df) if np.isfinite(df) else 1.0
    lower, upper = interval(theta + rng.standard_normal(count), se, df, 0.0, 0.3)
    assert (
        stats.binomtest(int(((lower < theta) & (theta < upper)).sum()), count, 0.95).pvalue > 1e-3
    )


def test_an_areas_prior_does_not_use_its_own_estimate():
    y, X, variance = literal.survey(2)
    Q, moved = np.linalg.qr(X)[0], y + 25 * (np.arange(len(y)) == 3)
    before, after = (np.array(leave_one_out_priors(v, Q, variance, variance)) for v in (y, moved))
    np.testing.assert_allclose(after[:, 3], before[:, 3], rtol=1e-8)
    assert not np.allclose(after[:, 4], before[:, 4])
