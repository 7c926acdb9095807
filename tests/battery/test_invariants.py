"""What every model and engine must do, in any combination with the other options."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.engines.table import MODELS, model_of
from cbp_bayes.record import record_of
from cbp_bayes.report.indicators import indicators
from cbp_bayes.report.text.method_note import method_note
from cbp_bayes.results.container import unpack
from tests.battery.cases import (
    CASES,
    CODES,
    EXACT,
    FEATURES,
    NESTED,
    OVERLAPPING,
    PAIRS,
    PRECISE,
    REFUSED,
    SAMPLED,
    Case,
    rows_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


EVERY = CASES + NESTED + OVERLAPPING + SAMPLED


def over(cases):
    """One sampled case is in the quick run, and the others are slow."""
    marked = [
        pytest.param(c, marks=[pytest.mark.slow] if c in SAMPLED and c != SAMPLED[3] else [])
        for c in cases
    ]
    return pytest.mark.parametrize("case", marked, ids=str)


@cache
def fitted(case):
    return case.run(*case.tables())


def rows(result):
    """The summary, in an order that does not depend on the input's."""
    table = cb.summary(result).reset_index()
    return table.sort_values([c for c in ("sex", "time", "area") if c in table], ignore_index=True)


@over(EVERY)
def test_the_numbers_hold_together(case):
    table = rows(fitted(case))
    table = table[table["sampled"]] if case.method == "direct" else table
    assert table["theta"].between(0, 100).all()
    exact = (table["area"] == EXACT) & (case.gaps in ("exact", "both"))
    np.testing.assert_allclose(table["theta"][exact], table["direct"][exact])
    if case.engine != "point":
        steps = np.diff(table[["lower", "theta", "upper"]], prepend=0, append=100)
        assert (steps >= 0).all()
        width = table["upper"] - table["lower"]
        assert (width[exact] == 0).all()
        # Normal draws give 3.92 about their centre, and 1.78 about an end of their interval.
        assert (width / table["rmse"])[~exact].between(1.75, 6).all()
    if not case.benchmark:
        precise = table[table["area"] == PRECISE]
        near = (precise["theta"] - precise["direct"]).abs() < 2 * precise["direct_se"]
        if case.method == "eblup-fh" and "note" in precise:
            # Ybarra and Lohr's moments can give tau = 0 beside two precise areas, and must say so.
            near |= precise["note"].str.contains("the model does not fit here")
        assert near.all()
    assert table["theta"].between(table["direct"].min() - 4, table["direct"].max() + 4).all()


@over(CASES)
@pytest.mark.slow
def test_order_names_and_units_change_nothing(case):
    table, population = case.tables()
    names = dict(zip(CODES, [f"área {k}" for k in range(90, 10, -5)], strict=True))
    # A count has no units, and under the log the units only move the intercept.
    unit = 1 if case.model == "counts" else 0.01 if case.transform in ("logit", "arcsine") else 1e4
    table = table.sample(frac=1, random_state=1).replace({"area": names})
    table = table.assign(**{name: table[name] * unit for name in ("y", "se") if name in table})
    if population is not None:
        population = population[::-1].replace({"area": names})
    other = cb.summary(case.run(table, population, PAIRS.replace(names), unit)).reset_index()
    other["area"] = other["area"].map({new: old for old, new in names.items()})
    expected = rows(fitted(case))
    keys = [name for name in ("sex", "time", "area") if name in expected]
    found = expected[keys].merge(other, how="left")
    np.testing.assert_allclose(found["theta"] / unit, expected["theta"], atol=0.01)


@over([case for case in CASES if case.groups])
def test_a_group_in_a_stack_equals_that_group_alone(case):
    table, population = case.tables()
    stack = unpack(fitted(case))["estimates"]
    seed = int(stack["seed"].sel(sex="women")) if "seed" in stack else None
    alone = Case(**vars(case) | {"groups": False})
    expected = rows(alone.run(table[table["sex"] == "women"], population, seed=seed))
    found = rows(fitted(case)).query("sex == 'women'")
    # In a survey a group is a domain, whose variance also counts the other groups' clusters.
    names = [name for name in ("theta", "rmse", "lower", "upper") if name in found]
    rtol = 0.02 if case.model == "clustered" else 1e-7
    np.testing.assert_allclose(found[names], expected[names], rtol=rtol)


@over(EVERY)
def test_saving_loses_nothing(case, tmp_path):
    cb.save(fitted(case), tmp_path / "result.nc")
    before, after = unpack(fitted(case)), unpack(cb.load(tmp_path / "result.nc"))
    assert before.keys() == after.keys()
    for name, group in before.items():
        xr.testing.assert_identical(after[name], group)


@over(CASES)
@pytest.mark.slow
def test_the_rerun_code_gives_the_same_numbers(case):
    table, population = case.tables()
    scope = {"cb": cb, "TABLE": table, "UNITS": table, "POPULATION": population}
    exec(unpack(fitted(case))["estimates"].attrs["code"], scope := scope | {"NEIGHBOURS": PAIRS})
    pd.testing.assert_frame_equal(rows(scope["result"]), rows(fitted(case)))


@over(REFUSED)
def test_what_cannot_be_combined_is_refused_by_name(case):
    with pytest.raises(cb.InputError, match=case.refusal):
        case.run(*case.tables())


#: What the method note says of each feature, and of no model without it.
WORDS = {
    "unit_level": "nested-error model",
    "spatial": "borrow from their neighbours",
    "temporal": "fades from period to period",
    "correlated_errors": "were taken as correlated",
    "noisy_covariates": "Some are survey estimates (x)",
    "heavy_tails": "heavy tails",
    "likelihood": "binomial model",
    "spread": "follows ~ log(se)",
    "size_spread": "spread of the area effects may",
    "size_trend": "The level and the spread",
}


def features_of(case):
    """Those that it asks for, and the size model where that is the engine's default."""
    if case.method == "direct":
        return set()
    by_default = case.variances in ("auto", "pool") and "spread" not in case.features
    sized = case.engine == "quadrature" or (case.engine == "pymc" and by_default)
    if case.engine in ("point", "bootstrap"):
        auto = case.method is None and case.variances == "auto"
        sized = case.method == "cbp-sized" or (auto and case.features <= {"noisy_covariates"})
    return case.features | ({"size_spread", "size_trend"} if sized else set())


def test_the_cases_reach_every_model_and_feature():
    assert WORDS.keys() == FEATURES == set().union(*map(features_of, EVERY))
    assert set(rows_of("pymc")[0].allows) <= set().union(*(case.features for case in SAMPLED))
    quick = [unpack(fitted(case))["estimates"] for case in [*CASES, *NESTED, SAMPLED[3]]]
    assert {model_of(record_of(one)).name for one in quick} == {row.name for row in MODELS}


@over(EVERY)
def test_the_method_note_names_each_feature_and_no_other(case):
    note = method_note(indicators(fitted(case), 0.165, 0.333)[0], 0.165, 0.333)
    text = " ".join(note.paragraphs.values())
    assert {feature for feature, words in WORDS.items() if words in text} == features_of(case)
    assert ("PyMC" in text) == (case.engine == "pymc")
    assert ("No model was used" in text) == (case.method == "direct")
    assert ("Ybarra" in " ".join(note.references)) == ("noisy_covariates" in features_of(case))


@over(EVERY)
def test_the_checks_run_and_advise_no_model_that_is_in_use(case):
    if case.method == "direct":
        with pytest.raises(cb.InputError, match="no area-level regression"):
            cb.diagnose(fitted(case))
        return
    findings = cb.diagnose(fitted(case), neighbours=PAIRS).findings.reset_index()
    checks = {"gain", "agreement", "outliers", "mean_trend", "spread_trend", "spatial"}
    assert checks <= set(findings["check"])
    assert findings.loc[findings["check"] == "outliers", "p_value"].between(0, 1).all()
    advice = " ".join(findings["advice"])
    assert "size_trend" not in features_of(case) or "cb.integrate" not in advice
    assert "spatial" not in case.features or "fit again with neighbours=" not in advice
