import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes import limits
from cbp_bayes.files.cells.numerals import to_number

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")

TABLE = pd.DataFrame(
    {
        "area": ["007", "7", "NA", "1E5", "Mödling"],
        "y": [1234.5, 980.25, np.nan, 2500.0, 1100.75],
        "se": [10.5, 20.0, np.nan, 30.25, 12.0],
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
SEMICOLONS = TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
SAVED = {
    "plain": CSV.encode(),
    "mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CSV.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.replace("1234,5", "1.234,5").encode(),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "currency": CSV.replace("1234.5", '"$1,234.50"').replace("2500.0", '"$2,500"').encode(),
    "spaces": SEMICOLONS.replace("1234,5", "1\u202f234,5 €").encode(),
    "titles": (
        f"Table 3: Income, 2020\nEuros,,\n\n{CSV}\nSource: an office\n(1) Made up, all of it\n"
    ).encode(),
    "margins": "".join(f",{line},\n,,,,\n" for line in CSV.splitlines()).encode(),
    "names": CSV.replace("area,y,se", " AREA , Y,Se ").encode(),
    "labels": CSV.replace("se\n", "se\nGeography,Estimate,Standard error\n").encode(),
}


def check(path, **options):
    areas = cb.AreaData.from_frame("y ~ 1", cb.read_table(path, **options), area="area", se="se")
    assert list(areas.area) == list(TABLE["area"])
    np.testing.assert_array_equal(areas.direct, TABLE["y"])
    np.testing.assert_array_equal(areas.direct_se, TABLE["se"])


@pytest.mark.parametrize("options", [{}, {"area": "area"}])
@pytest.mark.parametrize("kind", SAVED)
def test_text_files_as_people_save_them(saved, kind, options):
    check(saved(SAVED[kind]), **options)


@pytest.mark.parametrize("suffix", [".parquet", ".dta", ".sav", ".xpt"])
def test_typed_formats(tmp_path, suffix):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / f"table{suffix}"
    {
        ".parquet": lambda: TABLE.set_index("area").to_parquet(path),
        ".dta": lambda: TABLE.to_stata(path, write_index=False, version=118),
        ".sav": lambda: pyreadstat.write_sav(TABLE, str(path)),
        ".xpt": lambda: pyreadstat.write_xport(TABLE, str(path)),
    }[suffix]()
    check(path)


def test_excel_on_any_sheet_and_not_at_a1(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["Made-up data"]}).to_excel(book, sheet_name="Read me", index=False)
        TABLE.to_excel(book, sheet_name="2020", startrow=3, startcol=2, index=False)
    check(path)
    with pd.ExcelWriter(path, engine="openpyxl", mode="a") as book:
        TABLE.assign(y=1).to_excel(book, sheet_name="2021", index=False)
    with pytest.raises(cb.InputError, match=r"2020, 2021.*sheet="):
        cb.read_table(path)
    check(path, sheet="2020")


def test_percent_signs_keep_the_number_as_written(saved):
    assert list(cb.read_table(saved("area,y\na,12.5%\nb,7%\n"))["y"]) == [12.5, 7]


def test_repeated_names_are_told_apart(saved):
    table = cb.read_table(saved("Title,,,,\narea,All,Lower,Young,Lower\na,1,2,3,4\nb,5,6,.,.\n"))
    assert list(table.columns) == ["area", "All", "Lower (All)", "Young", "Lower (Young)"]


def test_an_unsampled_last_row_is_no_footnote(saved):
    table = cb.read_table(saved("area,y,se\na,1,1\nb,2,1\nc,3,1\nSan Luis Obispo,,\n"))
    assert list(table["area"]) == ["a", "b", "c", "San Luis Obispo"]


def test_rows_set_aside_are_reported(saved):
    with pytest.warns(cb.CbpWarning, match=r"2 rows \(11, 12\).*Source"):
        cb.read_table(saved(SAVED["titles"]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("area;y\na;1.234\nb;2.500\n", r"ambiguous.*'1.234'.*decimal=", {"decimal": ","}),
        ("area;y\na;1.5\nb;2,5\n", r"two ways.*decimal=", None),
        (
            "area,y\nМосква,1234\nТверь,2500\n".encode("cp1251"),
            r"line 2.*encoding=",
            {"encoding": "cp1251"},
        ),
        ("area,y\na,1,234\nb,2\nc,3\n", r"more cells.*1 row \(2\)", None),
        ("area,y,se\na,1,2\nb,2\nc,3,1\n", r"fewer cells.*1 row \(3\)", None),
        ('area,y\na,1\n"b,2\nc,3\n', r"line 3.*quotation", None),
        ("area,y\na,12%\nb,0.2\n", r"percent signs.*\(3\)", None),
        ("1,2\n3,4\n5,6\n", "no row of column names", None),
        ("", "no table", None),
        (b"PK\x03\x04\0\0", "as a zip archive", None),
        (b"%PDF-1.4", "not a text table", None),
        ("<html><table>", "web page", None),
    ],
)
def test_what_is_unclear_is_refused(saved, content, message, options):
    with pytest.raises(cb.InputError, match=message):
        cb.read_table(saved(content))
    if options:
        assert list(cb.read_table(saved(content), **options)["y"]) == [1234, 2500]


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.dta", "a.sav", "a.sas7bdat"])
def test_damaged_files(saved, name):
    with pytest.raises(cb.InputError, match=name):
        cb.read_table(saved(CSV, name))


def test_a_huge_file_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(cb.InputError, match="limit"):
        cb.read_table(saved(CSV))


def test_text_from_a_file_is_never_evaluated(saved):
    rows = "".join(f"{k},{k},1,{('1/0', 'exit()')[k % 2]}\n" for k in range(6))
    areas = cb.AreaData.from_frame(
        "y ~ zone", cb.read_table(saved(f"area,y,se,zone\n{rows}")), se="se"
    )
    assert areas.coef == ("Intercept", "zone[T.exit()]")


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_survive_any_spelling(value, marks):
    text = f"{value:,.2f}".translate(str.maketrans(",.", marks))
    assert to_number(text, marks[1]) == float(f"{value:.2f}")


def test_two_encodings_in_one_file_are_refused(saved):
    with pytest.raises(cb.InputError, match="except on line 7"):
        cb.read_table(saved(CSV.encode() + "Zürich,1,2\n".encode("cp1252")))
