"""Unusual codes, periods and neighbours are read, or refused with a way out."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.data.checks.factor_levels import doubtful_levels
from cbp_bayes.data.checks.total_rows import find_totals
from cbp_bayes.data.neighbours import graph
from cbp_bayes.data.tables.area_codes import area_codes, check_unique, table_codes
from cbp_bayes.data.tables.join_keys import rekeyed
from cbp_bayes.data.time.panel import read_panel
from cbp_bayes.errors import holding_warnings


def panel(periods=(1, 2, 3), **options):
    codes = np.array(["a"] * len(periods), dtype=object)
    return read_panel(codes, pd.Series(periods, name="t"), **options)


def links(neighbours):
    return graph.neighbour_graph(neighbours, list("abcd"))


def frame(**columns):
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("periods", "positions", "step"),
    [
        (["2020-W52", "2020-W53", "2021-W02"], [0, 1, 3], "1 week"),
        (["2010-2012", "2011-2015", "2014-2016"], [0, 1, 2], "2 years"),
        (["Jan", "Mar", "Apr"], [0, 2, 3], "1 month"),
        ([1, 3, 6], [0, 2, 5], "1 period"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*overlap:cbp_bayes.CbpWarning")
def test_positions_of_periods(periods, positions, step):
    assert list(panel(periods).positions) == positions
    assert panel(periods).step == step


def test_stated_correlations():
    matrix = [[1, 0.4, 0], [0.4, 1, 0.4], [0, 0.4, 1]]
    np.testing.assert_allclose(panel(error_correlation=[0.4]).correlation, matrix)
    np.testing.assert_allclose(panel(error_correlation=matrix).correlation, matrix)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: panel([]), "has no rows"),
        (lambda: panel(["98", "99", "00"]), "cannot be told"),
        (lambda: panel(error_correlation="high"), "numbers from -1 to 1"),
        (lambda: panel([0, 1, 2.37], error_correlation=-0.2), "cannot be negative"),
        (lambda: panel(error_correlation=np.eye(2)), "must be 3 by 3"),
        (lambda: panel(error_correlation=np.triu(np.ones((3, 3)))), "must be symmetric"),
        (lambda: panel(time_order="123"), "must list the periods"),
        (lambda: panel(time_order={1: 0, 2: 1, 3: np.inf}), "must be finite numbers"),
        (lambda: panel(time_order=[1, 2, 2, 3]), r"repeats 1 period \(2\)"),
        (lambda: area_codes(["a", "a "], "the index"), r"repeats 1 code \(a\)"),
        (lambda: table_codes(frame(a=[1]), ["a", "a"]), "different columns"),
        (lambda: table_codes(frame(p=["a_b", "a"], q=["c", "b_c"]), ["p", "q"]), "get one code"),
        (lambda: check_unique(frame(a=[1, 1]), np.array([1, 1]), "a", []), "copies of each other"),
        (lambda: rekeyed(frame(a=[1]), frame(a=[]), "a", "the other"), "the other has no rows"),
        (
            lambda: rekeyed(frame(p=["x", "yy"], q=["1", "2"]), frame(c=["x1"]), ["p", "q"], "it"),
            "vary in length",
        ),
        (lambda: links(frame(p=["a", None], q=["b", "c"])), r"no code in 1 data row \(2\)"),
        (lambda: links(3), "got a int that is none of these"),
    ],
)
def test_refusal(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("limit", "message"), [("_MOST_AREAS", "at most 1 areas"), ("_MOST_PAIRS", "the 2 pairs")]
)
def test_limits_of_a_graph(limit, message, monkeypatch):
    monkeypatch.setattr(graph, limit, 1)
    with pytest.raises(cb.InputError, match=message):
        links([("a", "b"), ("c", "d")])


def test_neighbours_that_may_be_misread():
    with holding_warnings() as notices:
        links(frame(a=["b", "c"], b=["c", "d"], km=[1.5, 2.5]))
    assert "column 'km' of the neighbours is not used" in str(notices[0])
    assert "column names (a, b) are area codes" in str(notices[1])


def test_a_level_with_one_area():
    values = pd.Series(["A-", "A-", "A", "A", "B"])
    (message,) = doubtful_levels("grade", values, list("vwxyz"), np.ones(5, dtype=bool))
    assert "1 level ('B') with one sampled area, so 1 area (Zed)" in message.render(
        names={"z": "Zed"}
    )


def test_a_total_at_the_end_of_a_long_table(monkeypatch):
    monkeypatch.setattr("cbp_bayes.data.checks.total_rows._ROWS_READ", 5)
    (totals,) = find_totals(frame(code=[*map("area{}".format, range(100, 130)), "Total"]), ["code"])
    assert list(totals.rows) == [30]
    assert "drop it with --where 'code!=Total' when" in totals.message.for_command()
