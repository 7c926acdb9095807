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
        'try transform="log". The intervals of interval="fab"'
        in (finding(result, "outliers")["advice"])
    )
    by_command = annotated(result, Record(command="cbp-bayes estimate"))
    assert (
        "try --transform log. The intervals of --interval fab"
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
