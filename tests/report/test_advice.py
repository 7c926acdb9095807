"""The advice of `diagnose`, where the data or the interface call for other words."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.record import Record, annotated


def fitted(outlier=0.0, far_x=0.0, count=40, **options):
    rng = np.random.default_rng(1)
    x = rng.standard_normal(count)
    x[0] += far_x
    y = 30 + x + rng.standard_normal(count)
    y[1] += outlier
    table = pd.DataFrame({"y": y, "x": x, "se": np.geomspace(0.5, 1, count)})
    return cb.fit(cb.AreaData.from_frame("y ~ x", table, se="se"), **options)


def finding(result, check, **options):
    return cb.diagnose(result, **options).findings.loc[check]


def test_advice_is_worded_for_the_interface_that_made_the_result():
    result = fitted(outlier=12)
    assert (
        'try transform="log". The intervals of cb.bootstrap with interval="fab"'
        in (finding(result, "outliers")["advice"])
    )
    by_command = annotated(result, Record(command="cbp-bayes estimate"))
    assert (
        "try --transform log. The intervals of --engine bootstrap with --interval fab"
        in (finding(by_command, "outliers")["advice"])
    )


def test_heavy_tails_excuse_an_outlier():
    result = fitted(outlier=7)
    assert finding(result, "outliers")["flagged"]
    assert not finding(result.assign(nu=2.5), "outliers")["flagged"]


def test_an_area_that_dominates_the_regression_is_named():
    assert "heavily on 1 area (0)" in finding(fitted(far_x=30), "leverage")["finding"]


def test_estimates_far_from_the_direct_ones_fail_the_wald_test():
    result = fitted()
    shifted = finding(result.assign(theta=result["theta"] + 5), "agreement")
    assert shifted["flagged"]
    assert 'compare with method="eblup-reml"' in shifted["advice"]


def test_a_model_with_no_gain_is_flagged():
    result = fitted()
    gain = finding(result.assign(rmse=result["direct_se"]), "gain")
    assert (gain["statistic"], gain["flagged"]) == (1, True)


def test_too_few_areas_are_not_tested():
    result = cb.fit(cb.AreaData.from_arrays([1, 2, 4], se=1.0))
    pairs = pd.DataFrame({"a": [0, 1], "b": [1, 2]})
    findings = cb.diagnose(result, neighbours=pairs).findings.drop(["gain", "leverage"])
    assert list(findings.index)[-1] == "spatial"
    assert findings["finding"].str.startswith("This was not tested").all()


def test_direct_estimates_have_nothing_to_check():
    with pytest.raises(cb.InputError, match="no area-level regression") as caught:
        cb.diagnose(fitted(method="direct"))
    assert caught.value.message.for_command().endswith("Use --method cbp.")


def patterned(**options):
    """Forty areas in a row, whose means follow a wave that the formula misses."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.standard_normal(40), "se": 0.5, "x_se": 0.1})
    table["y"] = table["x"] + 3 * np.sin(np.arange(40) / 3) + rng.normal(0, 0.5, 40)
    return cb.AreaData.from_frame("y ~ x", table, se="se", **options)


def test_a_spatial_model_is_advised_only_in_a_form_that_can_be_fitted():
    chain = pd.DataFrame({"a": range(39), "b": range(1, 40)})

    def advice(result):
        return finding(result, "spatial", neighbours=chain)["advice"]

    assert advice(cb.fit(patterned())).endswith("fit again with neighbours=.")
    fab = cb.bootstrap(patterned(), interval="fab", draws=50, rng=1)
    assert advice(fab).endswith("fit again with neighbours=, and without interval=.")
    other_verb = 'use cb.bootstrap with neighbours= and method="cbp".'
    assert advice(cb.integrate(patterned(), rng=1)).endswith(other_verb)
    assert advice(cb.fit(patterned(), method="cbp-plugin")).endswith(other_verb)
    assert "no spatial form" in advice(cb.fit(patterned(covariate_se={"x": "x_se"})))


def test_fab_is_advised_with_the_verb_that_has_it():
    y = np.append(np.random.default_rng(1).normal(0, 1, 39), 9)
    areas = cb.AreaData.from_arrays(y, se=0.5)
    for result in (cb.integrate(areas, rng=1), cb.fit(areas)):
        assert 'of cb.bootstrap with interval="fab" hold' in finding(result, "outliers")["advice"]


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_a_group_says_if_it_alone_has_noisy_covariates(tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_normal((80, 3)), columns=["x", "z", "w"])
    table = table.assign(g=np.repeat(["a", "b"], 40), area=np.tile(range(40), 2), se=0.5, x_se=0.2)
    table["y"] = 3 * np.where(table["g"] == "a", table["x"], table["z"]) + rng.normal(0, 1, 80)
    options = {"area": "area", "se": "se", "covariate_se": {"x": "x_se"}, "select": True}
    result = cb.estimate_by("y ~ x + z + w", table, by="g", engine="point", **options)
    cb.write_report(result, tmp_path / "mixed.html")
    page = (tmp_path / "mixed.html").read_text(encoding="utf-8")
    assert page.count("Some covariates are survey estimates (x)") == 1
    assert "cbp_model" not in page
    for group, noisy in (("a", True), ("b", False)):
        cb.write_report(result.sel(g=group), tmp_path / "one.html")
        page = (tmp_path / "one.html").read_text(encoding="utf-8")
        assert ("are survey estimates (x)" in page) is noisy
        assert "ach group" not in page
