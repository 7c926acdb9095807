"""What the page and the workbook say of each thing that a result may hold or lack."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.record import ModelSpec, Record, annotated, to_attrs
from cbp_bayes.report.html import sections
from cbp_bayes.report.indicators import indicators
from cbp_bayes.report.text.method_note import method_note, particulars
from cbp_bayes.report.write_table import write_frame
from cbp_bayes.results.container import unpack
from tests.literal import six
from tests.report.made import NAMES, RESULT, squares, words

ESTIMATES = unpack(RESULT)["estimates"]


@pytest.fixture
def page(tmp_path, no_plots):
    def text(result, **options):
        cb.write_report(result, tmp_path / "out.html", **options)
        return words(tmp_path / "out.html")

    return text


def unit_level(*dropped):
    """Two indicators with estimates, intervals and direct estimates, and no regression."""
    theta = np.array([[0.2, 0.3, 0.4], [31.0, 35.0, 42.0]])
    direct = theta * [1.1, 0.9, np.nan]
    values = {"theta": theta, "rmse": theta / 10, "lower": 0.8 * theta, "upper": 1.2 * theta}
    values |= {"direct": direct, "direct_se": direct / 5, "sampled": np.isfinite(direct)}
    record = Record(formula="income ~ x", method="ebp", model_spec=ModelSpec(unit_level=True))
    return xr.Dataset(
        {name: (("indicator", "area"), v) for name, v in values.items() if name not in dropped},
        {"indicator": ["headcount", "gini"], "area": list("abc")},
        to_attrs(record),
    )


@pytest.mark.parametrize("dropped", [(), ("rmse",)])
def test_indicators_with_no_regression_get_a_page_and_a_workbook(tmp_path, dropped):
    result = unit_level(*dropped)
    cb.write_report(result, tmp_path / "out.html")
    text = words(tmp_path / "out.html")
    assert "indicator headcount" in text
    assert "run from 31.0 (a) to 42.0 (c)" in text
    assert text.count("The areas, in order of their estimates.") == 2
    assert "Checks of the model" not in text
    cb.write_table(result, tmp_path / "out.xlsx")
    sheets = pd.read_excel(tmp_path / "out.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets["estimates"]["indicator"]) == ["headcount"] * 3 + ["gini"] * 3
    np.testing.assert_allclose(sheets["estimates"]["upper"], result["upper"].to_numpy().ravel())
    assert {"theta", "direct", "Model", "Intervals"} <= set(sheets["notes"]["item"])


def test_a_new_section_is_one_function_and_one_entry(page, monkeypatch):
    def median(fit):
        return sections.Section("Median", f"It is {fit.table['direct'].median():,.0f}.")

    monkeypatch.setattr(sections, "SECTIONS", [*sections.SECTIONS, median, lambda fit: None])
    text = page(RESULT)
    assert "Median Method note" in text
    assert "Median It is 1,400." in text


@pytest.mark.parametrize(
    ("record", "sentence"),
    [
        (Record(regions="zone"), "the mean of its areas, with equal weights"),
        (
            Record(regions="zone", region_weights="pop", region_totals=1),
            "the sum of its areas, weighted by “pop”",
        ),
    ],
)
def test_regions_say_how_they_were_made(page, record, sentence):
    regions = cb.aggregate(RESULT, by=list("NNNSSS"))
    assert sentence in page({"estimates": annotated(ESTIMATES, record), "regions": regions})


def test_a_relative_change_is_shown_in_per_cent(page):
    values = {"start": 10, "end": 12.5, "theta": 0.25, "rmse": 0.02, "lower": 0.2, "upper": 0.3}
    values |= {"direct": 0.27, "prob_rise": 1}
    changes = xr.Dataset(
        {name: ("area", np.full(6, float(value))) for name, value in values.items()},
        {"area": NAMES},
        to_attrs(Record(start="2020", end="2021", change="relative")),
    )
    text = page({"estimates": ESTIMATES, "changes": changes})
    assert "Change from 2020 to 2021 Of 6 areas, 6 clearly rose" in text
    assert "Change, % Lower Upper Error Chance of a rise Direct change" in text
    assert "007 25.0 20.0 30.0 2.0 >99% 27.0" in text


def test_noted_areas_are_listed_from_the_commonest_note(page):
    noted = ESTIMATES.assign(note=("area", ["rare", "", "odd", "odd", "", ""]))
    assert "odd (2): 007, NA rare (1): =1+1" in page(noted)


def test_map_options_are_refused_in_either_interface(page):
    with pytest.raises(cb.InputError, match="key= names a field") as caught:
        page(RESULT, key="name")
    assert caught.value.message.for_command().startswith("--map-key names a field")
    with pytest.raises(cb.InputError, match="there are 1") as caught:
        page(RESULT, shapes=squares(NAMES))
    assert caught.value.message.for_command().endswith("or leave out --map.")
    with pytest.raises(cb.InputError, match="dict of results is empty"):
        page({})


@pytest.mark.parametrize(
    ("record", "heading", "words"),
    [
        (Record(source="The census."), "Data", "Source: The census."),
        (Record(outcome_label="Estimate!!Total:!!Male:"), "Data", "“Total: Male”"),
        (Record(survey="Two stages."), "Design", "Two stages."),
        (Record(respondents=1), "Design", "computed from respondent records"),
        (Record(columns={"moe": "m"}), "Design", "read as 90% margins"),
        (Record(candidates="y ~ x", criterion="bic"), "Covariates", "from y ~ x by BIC"),
        (Record(noisy_covariates="x"), "Covariates", "survey estimates (x)"),
        (Record(variances_note="Smoothed."), "Sampling variances", "Smoothed."),
        (Record(guarded=2), "Safeguard", "For 2 of the estimates"),
        (Record(interval="fab"), "Intervals", "even if the regression is wrong"),
    ],
)
def test_the_method_note_states_what_the_record_holds(record, heading, words):
    (indicator,) = indicators(annotated(ESTIMATES, record), 0.2, 0.3)
    assert words in method_note(indicator, 0.2, 0.3).paragraphs[heading]


def test_a_group_says_only_what_the_stack_does_not():
    group = Record(selection="Chosen.", variances_note="Smoothed.")
    assert particulars(group, Record(variances_note="Smoothed.")) == ["Chosen."]


def test_a_workbook_keeps_dates_long_codes_and_infinities(tmp_path):
    table = pd.DataFrame({"day": [datetime(2020, 3, 1)], "code": [10**15 + 1], "cv": [np.inf]})
    write_frame(table, tmp_path / "out.xlsx", {"sheet": table})
    row = openpyxl.load_workbook(tmp_path / "out.xlsx")["sheet"][2]
    assert [cell.value for cell in row] == [datetime(2020, 3, 1), "1000000000000001", "inf"]


def test_a_table_too_long_for_excel_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("cbp_bayes.report.write_table._SHEET_ROWS", 5)
    with pytest.raises(cb.InputError, match="an Excel sheet holds 5 rows"):
        write_frame(six(), tmp_path / "out.xlsx", {"sheet": six()})
