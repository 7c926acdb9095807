"""Forms of file that are seldom met, and the refusals in both interfaces' words."""

import datetime
import io
import re
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

import cbp_bayes as cb
from cbp_bayes.files import read_table as reader
from cbp_bayes.files.formats.table import FORMATS
from cbp_bayes.files.where import LEFT_OUT
from cbp_bayes.files.write import WriteError, check_writable, replacing
from cbp_bayes.options.reading import READING

ROWS = [["area", "y"], ["a", 1.5], ["b", 2.5], ["c", 3.5]]
CSV = "area,y\na,1.5\nb,2.5\nc,3.5\n"


def zipped(parts):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def xlsx(merged=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merged:
            sheet.merge_cells(merged)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def with_sheet_edited(data, pattern, replacement):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    return zipped(parts | {sheet: re.sub(pattern, replacement, parts[sheet])})


def test_the_table_of_formats_is_consistent():
    suffixes = [suffix for row in FORMATS for suffix in row.suffixes]
    assert len(set(suffixes)) == len(suffixes)
    assert {name for row in FORMATS for name in row.options} <= {option.name for option in READING}


@pytest.mark.parametrize(
    ("content", "options", "python", "command"),
    [
        (CSV, {"sep": "::"}, "sep= must be one character", "--sep must be one character"),
        (CSV, {"header": 7}, "Count header= from 1", "Count --header from 1"),
        (CSV, {"sheet": 1}, "sheet= has no use", "--sheet has no use"),
        (CSV, {"member": "a"}, "member= picks a file", "--member picks a file"),
        (CSV, {"where": "area=7"}, "where= has 'area=7'", "--where has 'area=7'"),
        ("1,2\n3,4\n", {"sep": ";", "decimal": ","}, "with header=.", "with --header."),
        ("a;y\nb;1,234\n", {}, 'decimal="." or decimal=","', "--decimal . or --decimal ,"),
        (
            zipped({"all men.csv": CSV, "old men.csv": CSV}),
            {"member": "men"},
            "member='men' fits",
            "--member men fits",
        ),
    ],
    ids=range(8),
)
def test_a_refusal_names_the_argument_or_the_flag(saved, content, options, python, command):
    with pytest.raises(cb.InputError, match=re.escape(python)) as refusal:
        cb.read_table(saved(content), **options)
    assert command in refusal.value.message.for_command()


def test_a_condition_is_not_taken_for_an_option(saved):
    with pytest.warns(cb.CbpWarning) as caught:
        cb.read_table(saved("area,y\n7,1.5\n8,2.5\n"), where="area=7")
    assert caught[0].message.notice.render(command=True).endswith("with area=7.")


def test_an_empty_archive_is_refused(saved):
    with pytest.raises(cb.InputError, match="an archive with no files"):
        cb.read_table(saved(zipped({}), "empty.zip"))


def test_lack_of_memory_is_explained(saved, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(reader, "find_table", exhausted)
    with pytest.raises(cb.InputError, match="not enough memory"):
        cb.read_table(saved(CSV))


def test_a_tab_can_be_named(saved):
    assert cb.read_table(saved(CSV.replace(",", "\t")), sep="tab")["y"].tolist() == [1.5, 2.5, 3.5]


def test_numbers_above_the_names_are_reported(saved):
    with pytest.warns(cb.CbpWarning, match=r"1 row \(1\) above the column names held numbers"):
        cb.read_table(saved("z,1.5,2\narea,y,se\na,1.5,1\nb,2.5,1\n"), area="area")


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_only_areas_that_are_left_out_whole_are_listed(saved):
    path = saved("area,zone,year,y\na,in,1,1\na,in,2,2\nb,out,1,3\nb,out,2,4\nc,in,1,5\n")
    table = cb.read_table(path, area="area", where=["zone=in", "year=2"])
    assert table.attrs[LEFT_OUT]["codes"] == [("b",)]


def test_parquet_cells_may_hold_lists(tmp_path):
    pd.DataFrame({"code": [[1], [2, 3]], "y": [1.5, 2.5]}).to_parquet(tmp_path / "a.parquet")
    assert cb.read_table(tmp_path / "a.parquet")["code"].tolist() == ["[1]", "[2 3]"]


def test_spss_needs_the_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(cb.InputError, match="Install the formats extra"):
        cb.read_table(saved("", "a.sav"))


def test_a_sheet_of_notes_is_passed_over(saved):
    path = saved(xlsx(Notes=ROWS, Data=[*ROWS, ["d", 4.5]]), "a.xlsx")
    with pytest.warns(cb.CbpWarning, match="read sheet 'Data'"):
        assert len(cb.read_table(path)) == 4


def test_cells_without_references_follow_one_another(saved):
    data = with_sheet_edited(xlsx(Data=ROWS), rb' r="\w+"', b"")
    assert cb.read_table(saved(data, "a.xlsx"))["y"].tolist() == [1.5, 2.5, 3.5]


def test_merged_cells_survive_the_closing_up_of_a_sparse_sheet(saved):
    rows = [[None, "zone", "area", "y"], [None, "north", "a", 1.5], [None, None, "b", 2.5]]
    far = b'<row r="900000"><c r="ZZ900000"/></row></sheetData>'
    data = with_sheet_edited(xlsx(merged="B2:B3", Data=rows), rb"</sheetData>", far)
    assert cb.read_table(saved(data, "a.xlsx"))["zone"].tolist() == ["north", "north"]


def test_an_xls_date_is_no_number(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for number, row in enumerate([["day", "y"], [datetime.date(2020, 3, 1), 1.5]]):
        sheet.write(number, 0, row[0], xlwt.easyxf(num_format_str="YYYY-MM-DD"))
        sheet.write(number, 1, row[1])
    book.save(tmp_path / "a.xls")
    assert cb.read_table(tmp_path / "a.xls")["day"].tolist() == ["2020-03-01"]


def test_ods_spaces_truths_and_merged_cells(saved):
    spaces = "".join(
        f' xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("table", "office", "text")
    )
    words = "<table:table-cell {}><text:p>{}</text:p></table:table-cell>".format
    values = '<table:table-cell office:value="{}"/><table:table-cell office:boolean-value="{}"/>'
    zone = 'far<text:s text:c="2"/><text:span>north</text:span><text:tab/>east'
    rows = [
        words("", "zone") + words("", "y") + words("", "urban"),
        words('table:number-rows-spanned="2"', zone) + values.format(1.5, "true"),
        "<table:covered-table-cell/>" + values.format(2.5, "false"),
    ]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = f'<office:body{spaces}><table:table table:name="a">{body}</table:table></office:body>'
    table = cb.read_table(saved(zipped({"content.xml": content}), "a.ods"))
    assert table["zone"].tolist() == ["far  north east"] * 2
    assert table["urban"].tolist() == [True, False]


def test_a_failed_write_leaves_the_old_file(saved):
    path = saved("old")
    with pytest.raises(WriteError, match="no space left on device"), replacing(path):
        raise OSError(28, "full")
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_name_that_is_too_long_is_refused(tmp_path):
    with pytest.raises(WriteError, match="file name too long"):
        check_writable(tmp_path / ("a" * 300))
