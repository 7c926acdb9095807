import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes.diagnostics.residuals import Evidence
from cbp_bayes.studies.catalogue.diagnostics import KINDS, false_alarms, wrong_model
from cbp_bayes.studies.scenarios.simulated import grid_neighbours


def survey(slope=0.0, power=0.0, curve=0.0, count=200):
    rng, se = np.random.default_rng(1), np.geomspace(0.2, 2, count)
    x = rng.standard_normal(count)
    y = x + curve * x**2 + slope * np.log(se) + rng.normal(0, np.hypot(se**power, se))
    return pd.DataFrame({"y": y, "x": x, "se": se, "n": np.ceil(8 / se**2)})


def findings(table, formula="y ~ x", method="cbp", **options):
    areas = cb.AreaData.from_frame(formula, table, se="se", **options)
    return cb.diagnose(cb.fit(areas, method=method)).findings


def test_each_fault_is_found_with_advice():
    assert findings(survey(slope=1)).loc["mean_trend", "flagged"]
    assert "square" in findings(survey(curve=0.5)).loc["agreement", "advice"]
    assert 'interval="fab"' in findings(survey(power=1.5)).loc["spread_trend", "advice"]
    table = survey().assign(name=[f"Place {i}" for i in range(200)])
    table.loc[7, "y"] += 9
    assert "1 area (Place 7)" in findings(table, label="name").loc["outliers", "finding"]


def test_the_advised_term_is_the_sample_size_and_ends_the_trend():
    table = survey(slope=1)
    found = findings(table, n="n")
    assert found.loc["mean_trend", "advice"].startswith("Add log(n)")
    assert not found["advice"].str.contains("log(se)", regex=False).any()
    assert not findings(table, "y ~ x + log(n)", n="n").loc["mean_trend", "flagged"]
    assert not findings(table, method="auto", n="n").loc["mean_trend", "flagged"]


def test_the_residuals_are_remls_whatever_the_method():
    areas = cb.AreaData.from_frame("y ~ x", survey(count=40), se="se")
    reml = cb.fit(areas, method="eblup-reml")
    found = Evidence(cb.fit(areas, method="obp")).marginal()
    assert found.tau2 == pytest.approx(float(reml["tau"]) ** 2, rel=0.02)
    np.testing.assert_allclose(found.fitted, reml["synthetic"], atol=0.01)


def test_with_equal_errors_the_outlier_test_is_the_studentised_one():
    y = np.append(np.random.default_rng(2).standard_normal(19), 4.0)
    t = (y[-1] - y[:-1].mean()) / (y[:-1].std(ddof=1) * np.sqrt(1 + 1 / 19))
    found = cb.diagnose(cb.fit(cb.AreaData.from_arrays(y, se=0.05))).findings
    assert found.loc["outliers", "p_value"] == pytest.approx(40 * stats.t.sf(t, 18), rel=0.05)


@pytest.mark.slow
def test_correct_models_are_rarely_flagged():
    kinds = ["known variances", "estimated variances", "proportions near 0.04", "nested"]
    flagged = (40 * false_alarms(kinds, replications=40, rng=1)).sum()
    assert flagged.max() <= stats.binom.isf(0.001, 160, 0.05)
    tests = flagged.drop("leverage")
    assert tests.sum() >= stats.binom.ppf(0.001, 160 * len(tests), 0.04)


def test_a_spatial_model_is_advised_only_where_it_would_help():
    areas, pairs = wrong_model(np.random.default_rng(1), "pattern")[0], grid_neighbours()
    plain = cb.fit(areas, method="cbp")
    assert "spatial" not in cb.diagnose(plain).findings.index
    found = cb.diagnose(plain, neighbours=pairs).findings.loc["spatial"]
    assert found["flagged"]
    assert "is worth it" in found["advice"]
    scrambled = pairs.map(np.random.default_rng(1).permutation(64).__getitem__)
    assert "not worth" in cb.diagnose(plain, neighbours=scrambled).findings.loc["spatial", "advice"]
    spatial = cb.diagnose(cb.fit(areas, neighbours=pairs), neighbours=pairs)
    assert not spatial.findings.loc["spatial", "flagged"]


def test_periods_and_groups_are_checked_apart():
    panel = KINDS["panel"](np.random.default_rng(1))
    panel["direct"].loc[2003, 5] += 15
    found = cb.diagnose(panel)
    assert found.findings.xs("outliers", level="check")["p_value"].idxmin() == 2003
    assert "2003\n" in repr(found)
    parts = {"flat": survey(), "sloped": survey(slope=1)}
    long = pd.concat(parts, names=["kind", "area"]).reset_index()
    stack = cb.estimate_by("y ~ x", long, by="kind", area="area", se="se", engine="point")
    pd.testing.assert_frame_equal(
        cb.diagnose(stack).findings.loc["sloped"], findings(parts["sloped"])
    )
