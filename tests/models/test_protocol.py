"""A new model needs only its own class and a row in the table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes.engines import table as models
from cbp_bayes.engines.pipeline import finish
from cbp_bayes.models.description import Description
from cbp_bayes.models.protocol import Draws, Prediction, Regression, Request
from cbp_bayes.models.variances import resolve
from cbp_bayes.randomness import Streams, generator
from cbp_bayes.record import ModelSpec, Record
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import Replicates
from cbp_bayes.results.parts.combine import combine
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
        describe=lambda record: Description(
            (f"In {record.formula}, all areas share one value.",), ("A reference.",)
        ),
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


def notes_of(result, path):
    cb.write_table(result, path)
    return pd.read_excel(path, "notes", engine="calamine").groupby("item")["note"].agg(" ".join)


def test_it_gets_its_own_method_note_and_checks_that_suit_it(tmp_path):
    y = np.append(np.random.default_rng(1).normal(10, 1, 29), 30)
    areas = cb.AreaData.from_arrays(y, se=1)
    with pytest.warns(cb.CbpWarning, match="over five standard errors"):
        result = cb.bootstrap(areas, method="common", draws=100, rng=1)
    notes = notes_of(result, tmp_path / "toy.xlsx")
    assert notes["Model"] == "In y ~ 1, all areas share one value."
    assert "A reference." in notes["Reference"]
    assert "Herriot" not in notes["Reference"]
    assert "over five standard errors" in notes["warning"]
    outliers = cb.diagnose(result).findings.loc["outliers"]
    assert outliers["finding"] == "Far from the regression: 1 area (29)."
    # The usual advice is for intervals that this model does not have.
    assert "fab" not in outliers["advice"]
    assert "fab" in cb.diagnose(cb.fit(areas)).findings.loc["outliers", "advice"]


@dataclass
class Resampled:
    """One indicator of a unit-level model, which has no regression and no shrinkage factor."""

    areas: object
    values: np.ndarray  # by area and respondent

    def estimates(self):
        return Estimates({"theta": self.values.mean(axis=1)}, record=Record(method="eblup-reml"))

    def draws(self, request):
        count = self.values.shape[1]
        weights = request.random.parent.dirichlet(np.ones(count), request.draws)
        return Draws(Replicates.whole({"theta": self.values @ weights.T}, {}))


def test_a_unit_level_model_with_two_indicators_gets_every_verb(tmp_path, monkeypatch):
    row = models.Model(
        name="Resampled",
        fit=Resampled,
        describe=lambda record: Description(("Respondents were reweighted at random.",)),
        verbs=("fit_indicators",),
        methods=("eblup-reml",),  # as the nested-error model has, for which it must not be taken
        intervals=("posterior",),
        needs=("unit_level",),
    )
    monkeypatch.setattr(models, "MODELS", [*models.MODELS, row])
    income = np.random.default_rng(1).lognormal(3, 0.5, (6, 40))
    values = {"mean": income, "headcount": income < 18}

    def one(values):
        se = values.std(axis=1) / 40**0.5
        areas = cb.AreaData.from_arrays(values.mean(axis=1), se=se, area=list("abcdef"))
        # The indicators share a seed, and so their respondents' weights.
        request = Request("bootstrap", "posterior", 400, 0.95, True, Streams(*generator(1)))
        groups = finish(
            row, ModelSpec(unit_level=True), lambda: row.fit(areas, values), None, request
        )
        return {name: groups[name] for name in ("estimates", "posterior")}

    labels = np.array(list(values), dtype=object)
    cb.save(combine([one(v) for v in values.values()], "indicator", labels), tmp_path / "two.nc")
    result = cb.load(tmp_path / "two.nc")
    table = cb.summary(result)
    assert "shrinkage" not in table
    np.testing.assert_allclose(table.loc["headcount", "theta"], (income < 18).mean(axis=1))
    np.testing.assert_allclose(table["rmse"], table["direct_se"], rtol=0.15)
    regions = cb.aggregate(result, dict(zip("abcdef", "NNNSSS", strict=True)))
    assert regions["theta"].sel(indicator="mean", region="N") == pytest.approx(income[:3].mean())
    cb.write_report(result, tmp_path / "two.html")
    page = (tmp_path / "two.html").read_text(encoding="utf-8")
    assert "Respondents were reweighted at random." in page
    assert "indicator headcount" in page.lower()
