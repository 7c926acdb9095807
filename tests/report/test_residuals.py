"""The residuals of `diagnose` do not depend on how the same data were given or stored."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


def residuals(result):
    return cb.diagnose(result).areas["residual"].to_numpy()


@pytest.fixture(scope="module")
def shares():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(20, 80, 30), "x": rng.normal(size=30)})
    table["k"] = rng.binomial(table["n"], 0.4 + 0.07 * (table["x"] + rng.normal(size=30)))
    p = table["k"] / table["n"]
    return table.assign(p=p, se=np.sqrt(p * (1 - p) / table["n"]))


def test_binomial_errors_are_recognised_without_the_sizes(shares):
    counted = cb.AreaData.from_frame("p ~ x", shares, events="k", n="n", transform="logit")
    published = cb.AreaData.from_frame("p ~ x", shares, se="se", transform="logit")
    first, second = (residuals(cb.fit(areas, method="cbp")) for areas in (published, counted))
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_a_nested_fit_that_lacks_its_adjusted_means():
    rng = np.random.default_rng(1)
    population = pd.DataFrame({"area": range(15), "x": rng.normal(size=15)})
    units = population.loc[population.index.repeat(rng.integers(3, 9, 15))]
    units = units.assign(x=units["x"] + rng.normal(size=len(units)))
    units["y"] = units["x"] + rng.normal(size=15)[units["area"]] + rng.normal(size=len(units))
    result = cb.fit_nested("y ~ x", units, area="area", population=population, draws=0)
    np.testing.assert_allclose(residuals(result.drop_vars("adjusted")), residuals(result))
