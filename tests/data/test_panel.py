import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import cbp_bayes as cb
from cbp_bayes.cli.app import app
from cbp_bayes.data.time.panel import read_panel
from cbp_bayes.data.time.periods import period_names


def panel(periods, **options):
    return read_panel(np.ones(len(periods)), pd.Series(periods, name="when"), **options)


@pytest.mark.parametrize(
    ("periods", "positions", "step"),
    [
        ([2010, 2012, 2015], [0, 2, 5], "1 year"),
        (["2000", "2010", "2020"], [0, 1, 2], "10 years"),
        (["1998-99", "1999-00", "2001-02"], [0, 1, 3], "1 year"),
        (["2018/2019", "2019/2020"], [0, 1], "1 year"),
        ([201819, 201920, 202021], [0, 1, 2], "1 year"),
        (["2011-11", "2011-12", "2012-01"], [0, 1, 2], "1 month"),
        ([201912, 202001, 202003], [0, 1, 3], "1 month"),
        (["Dec 2019", "January 2020", "Apr 2020"], [0, 1, 4], "1 month"),
        (["2019M12", "2020M01"], [0, 1], "1 month"),
        (["2019Q4", "2020Q1", "2020Q3"], [0, 1, 3], "1 quarter"),
        (["Q4 2019", "Q1 2020"], [0, 1], "1 quarter"),
        (["2019 H2", "2020 H1"], [0, 1], "1 half-year"),
        (["2020-W53", "2021-W01"], [0, 1], "1 week"),
        (["2020-01-31", "2020-02-29", "2020-04-30"], [0, 1, 3], "1 month"),
        (["31/12/2019", "31/03/2020", "30/06/2020"], [0, 1, 2], "1 quarter"),
        (["11/01/2019", "12/01/2019", "01/01/2020"], [0, 1, 2], "1 month"),
        (list(pd.to_datetime(["2019-07-01", "2020-07-01"])), [0, 1], "1 year"),
        (list(pd.period_range("2019Q4", periods=3, freq="Q")), [0, 1, 2], "1 quarter"),
        (["wave 9", "wave 10", "wave 12"], [0, 1, 3], "1 period"),
        (["Mar", "Apr", "Jun"], [0, 1, 3], "1 month"),
    ],
    ids=str,
)
def test_periods_are_placed_whatever_the_rows_order(periods, positions, step):
    found = panel(periods[::-1])
    assert period_names(found.periods) == period_names(np.array(periods, dtype=object))
    assert (found.positions.tolist(), found.step) == (positions, step)
    assert found.period_index.tolist() == [*range(len(periods))][::-1]


@pytest.mark.parametrize(
    "periods",
    [["spring", "autumn"], ["Nov", "Dec", "Jan"], ["01/02/2020", "02/01/2020"], ["99", "00"]],
    ids=str,
)
def test_an_order_that_cannot_be_told_is_asked_for(periods):
    with pytest.raises(cb.InputError, match=r"column 'when' cannot be told.*time_order="):
        panel(periods)
    assert panel(periods[::-1], time_order=periods).periods.tolist() == periods


def test_an_order_may_leave_gaps_or_give_positions_or_be_the_columns_own():
    assert panel(["c", "a", "b"], time_order=list("abxc")).positions.tolist() == [0, 1, 3]
    assert panel(["b", "a", "c"], time_order={"a": 0, "b": 2, "c": 5}).positions.tolist() == [
        0,
        2,
        5,
    ]
    ordered = pd.Categorical(["late", "early"], ["early", "late"], ordered=True)
    assert panel(ordered).periods.tolist() == ["early", "late"]


@pytest.mark.parametrize(
    ("options", "first_row"),
    [
        ({"window": 5}, [1, 0.8, 0.6, 0]),
        ({"error_correlation": 0.5}, [1, 0.5, 0.25, 0.5**6]),
        ({"error_correlation": [0.4]}, [1, 0.4, 0, 0]),
    ],
)
def test_the_errors_correlation(options, first_row):
    assert panel([2010, 2011, 2012, 2016], **options).correlation[0] == pytest.approx(first_row)


def test_a_window_is_in_years_whatever_the_step_and_is_read_from_overlapping_labels():
    assert not panel([2010, 2015, 2020], window=5).correlated
    assert not panel(["2010-2014", "2015-2019"]).correlated
    with pytest.warns(cb.CbpWarning, match="window=5"):
        assert panel(["2015-2019", "2016-2020"]).correlation[0, 1] == pytest.approx(0.8)


def in_order(labels, way, **options):
    """The panel of these labels, in reversed rows, with their order given in one of the ways."""
    if way == "categorical":
        return panel(pd.Categorical(labels[::-1], labels, ordered=True), **options)
    order = labels if way == "list" else {label: 10 * at for at, label in enumerate(labels)}
    return panel(labels[::-1], time_order=order, **options)


@pytest.mark.parametrize("way", ["list", "dict", "categorical"])
@pytest.mark.parametrize(
    ("form", "spans"),
    [
        ("{}-{}", [(2010, 2014), (2011, 2015), (2014, 2018), (2019, 2023)]),
        ("ACS5 {} to {} (5-year)", [(2010, 2014), (2011, 2015), (2014, 2018)]),
        ("{}/{}", [(2010, 2012), (2010, 2014), (2013, 2017)]),
    ],
)
def test_any_way_of_giving_an_order_keeps_the_labels_overlap(way, form, spans):
    labels = [form.format(*span) for span in spans]
    averages = np.array([[first <= y <= last for y in range(2010, 2024)] for first, last in spans])
    averages = averages / np.sqrt(averages.sum(axis=1, keepdims=True))
    with pytest.warns(cb.CbpWarning, match="overlap"):
        found = in_order(labels, way)
    assert found.stated
    assert found.correlation == pytest.approx(averages @ averages.T)
    assert not in_order(labels, way, window=1).correlated


@pytest.mark.parametrize("way", ["list", "dict", "categorical"])
def test_a_window_stays_in_the_labels_units_when_an_order_is_given(way):
    for labels in ([2010, 2012, 2015], ["2006-10", "2008-12", "2011-15"]):
        assert in_order(labels, way, window=5).correlation[0] == pytest.approx([1, 0.6, 0])


@pytest.mark.parametrize(
    "labels",
    [["2018-19", "2019-20"], ["2001-03", "2001-04"], ["2001-05-03", "2002-06-03"], ["a", "b"]],
    ids=str,
)
def test_split_years_months_and_dates_are_not_taken_to_overlap(labels):
    assert not in_order(labels, "list").stated


def test_the_commands_order_keeps_the_labels_overlap(tmp_path):
    labels = ["2015-2019", "2016-2020", "2017-2021"]
    table = pd.DataFrame({"area": np.repeat(range(12), 3), "when": labels * 12, "se": 1.0})
    table["y"] = np.random.default_rng(1).normal(0, 2, len(table))
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = ["--formula", "y ~ 1", "--area", "area", "--se", "se", "--time", "when"]
    flags += ["--time-order", ",".join(labels), "--draws", "50", "--out", str(tmp_path / "out.csv")]
    found = CliRunner().invoke(app, ["estimate", str(tmp_path / "in.csv"), *flags])
    assert found.exit_code == 0
    assert "as with --window 5" in " ".join(found.stderr.split())


@pytest.mark.parametrize(
    ("periods", "options", "message"),
    [
        ([1, 2, 2], {}, r"repeats 1 cell \(1 in 2\)"),
        ([1, None], {}, "no period in 1 data row"),
        (["2020Q1", "2020-q1"], {}, "the same time"),
        (["a", "b"], {"time_order": ["a"]}, r"lacks 1 period \(b\)"),
        ([1, 2, 3], {"window": 2, "error_correlation": 0.5}, "not both"),
        ([1, 2, 3], {"error_correlation": 50}, "from -1 to 1"),
        ([1, 2, 3], {"error_correlation": [0.9]}, "no sampling errors can have"),
        (["2010-2012", "2013-2015", "2010-2015"], {}, "made up of the others' years"),
        (range(500), {}, "the limit is"),
    ],
)
def test_refusals(periods, options, message):
    with pytest.raises(cb.InputError, match=message):
        panel(periods, **options)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, unique=True))
def test_every_row_reaches_its_cell_with_the_right_correlation(cells):
    area, time = np.array(cells).T
    found = read_panel(area, pd.Series(time), error_correlation=0.5)
    grid = found.grid(np.arange(len(cells)))
    assert (grid >= 0).sum() == len(cells)
    for t, k in zip(*np.nonzero(grid >= 0), strict=True):
        assert cells[grid[t, k]] == (found.codes[k], found.periods[t])
    root, at = found.correlate(np.eye(len(cells))), found.positions[found.period_index]
    assert root @ root.T == pytest.approx((area[:, None] == area) * 0.5 ** abs(at[:, None] - at))


@pytest.mark.parametrize(
    ("labels", "warned"),
    [
        (["2015/16-2017/18", "2016/17-2018/19", "2017/18-2019/20"], True),
        (["Jan 2015-Dec 2017", "Jan 2016-Dec 2018", "Jan 2017-Dec 2019"], True),
        (["Jan 2015-Dec 2016", "Jan 2016-Dec 2017", "Jan 2017-Dec 2018"], True),
        (["Jan 15-Dec 17", "Jan 17-Dec 19", "Jan 19-Dec 21"], True),
        (["2015/16-17/18", "2017/18-19/20", "2019/20-21/22"], True),
        (["Nov-Jan 2020", "Dec-Feb 2020", "Jan-Mar 2020"], True),
        (["2015Q1-2016Q4", "2015Q2-2017Q1", "2015Q3-2017Q2"], True),
        (["Q1-Q4 2015", "Q2 2015-Q1 2016", "Q3 2015-Q2 2016"], True),
        (["2015Q3-2016Q2", "2016Q3-2017Q2", "2017Q3-2018Q2"], False),
        (["1Q2019-4Q2019", "2Q2019-1Q2020", "3Q2019-2Q2020"], True),
        ([f"Quarter {q} 2019 to Quarter {q - 1} 2020" for q in (2, 3, 4)], True),
        ([f"{year}-01-01 to {year + 1}-12-31" for year in (2015, 2016, 2017)], True),
        (["2019-10/2020-09", "2020-01/2020-12", "2020-04/2021-03"], True),
        (["2015-16 to 2016-17", "2016-17 to 2017-18", "2017-18 to 2018-19"], True),
        (["Oct-Nov-Dec 2019", "Nov-Dec-Jan 2020", "Dec-Jan-Feb 2020"], True),
        (["Jun 1 - Jun 13, 2022", "Jun 29 - Jul 11, 2022", "Jul 27 - Aug 8, 2022"], False),
        (["15 Jan - 14 Feb 2020", "15 Feb - 14 Mar 2020", "15 Mar - 14 Apr 2020"], False),
        (["1 Jan 2019 - 28 Feb 2019", "1 Feb 2019 - 31 Mar 2019", "1 Mar - 30 Apr 2019"], True),
        ([f"20{y}/{y + 1}-20{y + 1}/{y + 2} pooled" for y in (15, 16, 17)], True),
        ([f"2020-0{month}-15 to 2020-0{month + 1}-14" for month in (1, 2, 3)], False),
        (["Q1 2019/2020", "Q2 2019/2020", "Q3 2019/2020"], False),
        ([f"6 Apr {year}-5 Apr {year + 1}" for year in (2015, 2016, 2017)], False),
        ([f"{year} (2020 prices)" for year in (2015, 2016, 2017)], False),
        (["Jan-Mar 2020", "Apr-Jun 2020", "Jul-Sep 2020"], False),
        (["2015/16-17/18", "2018/19-20/21", "2021/22-23/24"], False),
        (["Jul 2015-Jun 2016", "Jul 2016-Jun 2017", "Jul 2017-Jun 2018"], False),
    ],
)
def test_spans_that_cannot_be_read_get_a_warning_if_they_seem_to_overlap(labels, warned, recwarn):
    table = pd.DataFrame({"area": np.repeat(list("abcd"), 3), "t": labels * 4, "y": range(12)})
    table["se"] = 1
    cb.AreaData.from_frame("y ~ 1", table, area="area", time="t", time_order=labels, se="se")
    assert any("seem to overlap" in str(one.message) for one in recwarn) == warned


@pytest.mark.parametrize(
    ("labels", "wrong", "right", "correlation"),
    [
        (["Jan 2019-Dec 2019", "Apr 2019-Mar 2020", "Jul 2019-Jun 2020"], 12, 4, 9 / 12),
        (["Jan 2019-Dec 2019", "Apr 2019-Mar 2020", "Jul 2019-Jun 2020"], 1, 4, 9 / 12),
        (["2015Q1-2016Q4", "2016Q1-2017Q4", "2017Q1-2018Q4"], 8, 2, 4 / 8),
        (["Jul 2011-Jun 2016", "Jul 2013-Jun 2018", "Jul 2015-Jun 2020"], 5, 2.5, 3 / 5),
        (["2011-06 to 2012-05", "2011-12 to 2012-11", "2012-06 to 2013-05"], 12, 2, 6 / 12),
        ([f"20{y}/{y + 1}-20{y + 2}/{y + 3} average" for y in (15, 16, 17)], 2, 3, 2 / 3),
        ([f"Labour market Jul {y}-Jun {y + 3}" for y in (2015, 2016, 2017)], 36, 3, 2 / 3),
        (["2011-2015", "2013-2017", "2015-2019"], 2.5, 5, 3 / 5),
    ],
)
def test_a_window_in_other_units_is_told_the_right_one(labels, wrong, right, correlation):
    table = pd.DataFrame({"area": np.repeat(list("abcd"), 3), "t": labels * 4, "y": range(12)})
    table["se"] = 1
    options = {"area": "area", "time": "t", "time_order": labels, "se": "se"}
    with pytest.warns(cb.CbpWarning, match=rf"window={right}\b"):
        cb.AreaData.from_frame("y ~ 1", table, **options)
    with pytest.warns(cb.CbpWarning, match=rf"pools about {right}\."):
        cb.AreaData.from_frame("y ~ 1", table, **options, window=wrong)
    with warnings.catch_warnings(action="error"):
        areas = cb.AreaData.from_frame("y ~ 1", table, **options, window=right)
    assert areas.panel.correlation[0, 1] == pytest.approx(correlation)


@pytest.mark.parametrize(
    "labels",
    [
        ["1 Jan 2019 - 31 Mar 2019", "1 Feb 2019 - 30 Apr 2019", "1 Mar 2019 - 31 May 2019"],
        ["Jan 15 - Apr 14 2020", "Feb 15 - May 14 2020", "Mar 15 - Jun 14 2020"],
        ["15 Jan-14 Mar", "15 Feb-14 Apr", "15 Mar-14 May"],
        [f"Jun-Aug {year} to Jun-Aug {year + 2}" for year in (2015, 2016, 2017)],
        ["FY2015-FY2017", "FY2016-FY2018", "FY2017-FY2019"],
        ["Apr 2009-Mar 2012", "Apr 2010-Mar 2013", "Apr 2012-Mar 2015"],
    ],
)
def test_no_window_is_named_or_disputed_unless_the_labels_give_it(labels):
    table = pd.DataFrame({"area": np.repeat(list("abcd"), 3), "t": labels * 4, "y": range(12)})
    table["se"] = 1
    options = {"area": "area", "time": "t", "time_order": labels, "se": "se"}
    with pytest.warns(cb.CbpWarning, match="evenly spaced"):
        cb.AreaData.from_frame("y ~ 1", table, **options)
    with warnings.catch_warnings(action="error"):
        cb.AreaData.from_frame("y ~ 1", table, **options, window=3)
