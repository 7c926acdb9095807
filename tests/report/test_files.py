import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.plots.numbers import shown
from cbp_bayes.results.container import pack, unpack
from tests.literal import six
from tests.report.made import NAMES, RESULT


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_tables_come_back_as_they_went(tmp_path, suffix):
    cb.write_table(RESULT, tmp_path / f"out{suffix}")
    table = cb.read_table(tmp_path / f"out{suffix}")
    assert list(table["area"]) == NAMES
    np.testing.assert_allclose(table["lower"], RESULT["estimates"]["lower"])


def test_no_cell_is_a_formula(tmp_path):
    cb.write_table(RESULT, tmp_path / "out.xlsx")
    cb.write_table(RESULT, tmp_path / "out.csv")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == ["estimates", "model", "notes"]
    assert (book["estimates"]["A2"].value, book["estimates"]["A2"].data_type) == ("=1+1", "s")
    assert pd.read_csv(tmp_path / "out.csv")["area"][0] == "'=1+1"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_, path, **__):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        cb.write_table(RESULT, tmp_path / "out.csv")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_a_carriage_return_splits_no_row(tmp_path, suffix):
    codes = ["a\rb", "c\nd", "e", "f", "g", "h"]
    result = cb.fit(cb.AreaData.from_frame("y ~ x", six(area=codes), area="area", se="se"))
    cb.write_table(result, tmp_path / f"out{suffix}")
    table = pd.read_csv(tmp_path / f"out{suffix}", sep="," if suffix == ".csv" else "\t")
    assert list(table["area"]) == codes
    np.testing.assert_allclose(table["theta"], result["theta"])


def test_indicators_and_regions_get_their_tables(tmp_path):
    regions = cb.aggregate(RESULT, by=list("NNNSSS"))
    numbered = cb.fit(cb.AreaData.from_arrays(six()["y"], se=six()["se"]))
    both = {"first": pack(unpack(RESULT) | {"regions": regions}), "second": numbered}
    for suffix in (".xlsx", ".csv", ".parquet"):
        cb.write_table(both, tmp_path / f"out{suffix}")
    sheets = pd.read_excel(tmp_path / "out.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets) == ["estimates", "regions", "model", "notes"]
    assert list(tmp_path.glob("out-*.csv")) == [tmp_path / "out-regions.csv"]
    for table in (sheets["regions"], pd.read_csv(tmp_path / "out-regions.csv")):
        np.testing.assert_allclose(table["upper"], regions["upper"])
    table = pd.read_parquet(tmp_path / "out.parquet")
    assert list(table["indicator"]) == ["first"] * 6 + ["second"] * 6
    assert list(table["area"]) == [*NAMES, *"012345"]
    assert "Intervals" in set(sheets["notes"]["item"])


def test_numbers_have_the_precision_of_their_errors():
    table = pd.DataFrame(
        {
            "theta": [54811.3, 61234.9, 1234567.0, 67917.0, np.nan],
            "rmse": [4321.0, 9876.0, 456789.0, 0.0, np.nan],
            "direct_se": [157.0, 12345.0, np.nan, 0.0, np.nan],
            "exceedance": [0.0, 0.456, 1.0, 1.0, np.nan],
        }
    )
    text = shown(table, tens=True)
    assert list(text["theta"]) == ["54,800", "61,200", "1,235,000", "67,917", ""]
    assert list(text["direct_se"]) == ["200", "12,300", "", "0", ""]
    assert list(text["exceedance"]) == ["<1%", "46%", ">99%", ">99%", ""]


@given(st.lists(st.tuples(st.floats(-1e9, 1e9), st.floats(1e-6, 1e8)), min_size=1, max_size=8))
def test_rounding_stays_within_the_error(rows):
    table = pd.DataFrame(rows, columns=["theta", "rmse"])
    back = shown(table, tens=True).map(lambda text: float(text.replace(",", "")))
    assert (back["rmse"] > 0).all()
    assert ((back["theta"] - table["theta"]).abs() <= 0.6 * table["rmse"]).all()
