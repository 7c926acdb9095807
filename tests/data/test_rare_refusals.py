"""Mistakes in tables and arguments that are seldom made."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes import limits

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"code": list("abcdefghij"), "x": RNG.normal(size=10), "se": 1.0, "e": 0.1})
TABLE["y"] = RNG.normal(10, 2, 10)


def areas_of(table=TABLE, formula="y ~ x", **options):
    return cb.AreaData.from_frame(formula, table, **{"area": "code", "se": "se"} | options)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(y=np.arange(10.0)), {"transform": "sqrt"}, r"'y' is at an end.*size="),
        (
            TABLE,
            {"covariate_se": {"x": "e"}, "covariate_moe": {"x": "e"}},
            "covariate 'x' is given errors twice",
        ),
        (TABLE.assign(code=list("aacdefghij"), x=1.5), {"formula": "y ~ 1"}, "estimate_by"),
        (TABLE.assign(Err=1, ERR=2), {"se": "err"}, r"'err' fits 2 columns \('Err', 'ERR'\)"),
        (TABLE, {"se": TABLE["se"]}, "name of a column.*got a Series"),
        (TABLE, {"percent": "no"}, "True or False; got 'no'"),
    ],
    ids=["root of 0", "errors twice", "repeat", "two spellings", "values for a name", "switch"],
)
def test_tables(table, options, message):
    with pytest.raises(cb.InputError, match=message):
        areas_of(table, **options)


def test_too_many_areas(monkeypatch):
    monkeypatch.setattr(limits, "AREAS", 9)
    with pytest.raises(cb.InputError, match="there are 10 areas and the limit is 9"):
        areas_of()


def test_too_many_cells():
    table = pd.DataFrame({"code": range(60_000), "y": 1.5, "se": 1.0})
    with pytest.raises(cb.InputError, match="60,000 areas by 100 periods, and the limit is"):
        areas_of(table.assign(year=1900 + table["code"] % 100), "y ~ 1", time="year")


def test_a_zero_error_is_not_a_known_one():
    areas = areas_of(TABLE.assign(se=[0.0] + [1.0] * 9, n=5), n="n")
    with pytest.raises(cb.InputError, match=r"zero or missing for 1 area \(a\)"):
        cb.fit(areas, variances="known")


def test_covariates_with_no_column_of_the_codes():
    covariates = pd.DataFrame({"place": list("klmnopqrst"), "z": 1.5})
    with pytest.raises(cb.InputError, match=r"no column 'code'.*Its columns are place(,| and) z"):
        cb.join_covariates(TABLE, covariates, area="code")


def test_covariates_keyed_by_a_label_that_two_codes_share():
    table = TABLE.assign(code_label=["Alder", "Alder", *"CDEFGHIJ"])
    covariates = pd.DataFrame({"code": ["Alder", *"CDEFGHIJ"], "z": 1.5})
    with pytest.raises(cb.InputError, match=r"'Alder' is the label of the codes a(,| and) b "):
        cb.join_covariates(table, covariates, area="code")


def test_an_unknown_option_beside_a_file_of_neighbours():
    with pytest.raises(cb.InputError, match="takes 'key' and 'encoding'; got field"):
        cb.fit(areas_of(), neighbours={"file": "map.geojson", "field": "code"})


@pytest.mark.parametrize(
    ("alpha", "tau", "message"),
    [
        (0.5, [-1, 2], r"tau must be finite and 0 or more; got -1.0 to 2.0"),
        (np.zeros((2, 3)), np.ones(4), r"must broadcast; got shapes \(2, 3\) and \(4,\)"),
    ],
)
def test_the_grid_of_sure(alpha, tau, message):
    with pytest.raises(cb.InputError, match=message):
        cb.sure(areas_of(), alpha, tau)


def test_the_oracle_refuses_a_transform():
    with pytest.raises(cb.InputError, match="needs data with no transform"):
        cb.oracle(areas_of(transform="log"), "y")


def test_select_refuses_a_bare_table():
    with pytest.raises(cb.InputError, match="AreaData"):
        cb.select(TABLE)


def test_an_unknown_keyword_is_refused_as_python_would():
    with pytest.raises(TypeError, match=r"^fit\(\) got an unexpected keyword argument 'metod'"):
        cb.fit(areas_of(), metod="obp")
