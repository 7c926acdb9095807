"""A new model needs only its own class and a line in the table."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes.engines import table as models
from cbp_bayes.models.description import Description
from cbp_bayes.models.protocol import Prediction, Regression
from cbp_bayes.models.variances import resolve
from cbp_bayes.results.draws import Replicates
from tests.literal import six


@dataclass
class Common:
    """Every area has the same value."""

    method = "common"

    areas: object
    variances: object
    mean: float
    error: float

    @classmethod
    def fit(cls, areas, settings):
        variances = resolve(areas, settings.variances)
        precision = np.nansum(1 / variances.value)
        return cls(
            areas, variances, np.nansum(areas.y / variances.value) / precision, 1 / precision
        )

    @property
    def prediction(self):
        ones, sd = np.ones(len(self.areas)), np.sqrt(self.variances.value[self.areas.sampled])
        regression = Regression(np.array([self.mean]), sd)
        return Prediction(self.mean * ones, ones, lambda: 0 * ones, regression=regression)

    def refit(self, interval, draws, random):
        return random.simulation.normal(self.mean, np.sqrt(self.error), draws)

    def draw(self, refits, random):
        theta = np.tile(refits, (len(self.areas), 1))
        return Replicates(len(refits), lambda rows: {"theta": theta[rows]})


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    row = models.Model(
        name="Common",
        fit=models.area_level(Common.fit),
        describe=lambda record: Description(("All areas share one value.",), ("A reference.",)),
        methods=("common",),
        intervals=("sized", "adjusted"),
    )
    monkeypatch.setattr(models, "MODELS", [*models.MODELS, row])


def test_a_toy_model_gets_every_verb(tmp_path):
    table = six(y=[10, 14, None, 17, 12, 20], se=[1, 1, None, 2, 1, 0])
    areas = cb.AreaData.from_frame("y ~ 1", table, se="se", transform="log", zero_variance="exact")
    assert list(cb.fit(areas, method="common")["theta"]) == pytest.approx([20] * 6)

    areas = cb.AreaData.from_frame("y ~ 1", table[:5], area="area", se="se", transform="log")
    cb.save(cb.bootstrap(areas, method="common", draws=20_000, rng=1), tmp_path / "toy.nc")
    found = cb.summary(cb.load(tmp_path / "toy.nc"))
    weights = (table["y"] / table["se"])[:5] ** 2
    mean = (weights * np.log(table["y"])).sum() / weights.sum()
    bounds = np.exp(stats.norm.interval(0.95, mean, weights.sum() ** -0.5))
    np.testing.assert_allclose(found["theta"], np.exp(mean))
    np.testing.assert_allclose(found[["lower", "upper"]], [bounds] * 5, rtol=0.005)
    assert list(found["sampled"]) == [True, True, False, True, True]


def test_what_it_lacks_is_refused_by_name(milk):
    with pytest.raises(cb.InputError, match='interval="fab"'):
        cb.bootstrap(milk, method="common", interval="fab")
    with pytest.raises(cb.InputError, match="with neighbours=, method"):
        cb.fit(milk, method="common", neighbours={"from": [1], "to": [2]})
