"""Archives, workbooks, JSON and typed files, and small files that expand."""

import bz2
import gzip
import io
import json
import lzma
import os
import struct
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import cbp_bayes as cb
from cbp_bayes import limits
from cbp_bayes.files import limits as sizes

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")

ROWS = [["area", "y", "se"], ["01", 1.5, 1], ["02", 2.5, 2], ["03", 4.5, 1], ["04", 3.5, 3]]
TABLE = pd.DataFrame(ROWS[1:], columns=ROWS[0])
CSV = TABLE.to_csv(index=False).encode()


def zipped(files):
    whole = io.BytesIO()
    with zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return whole.getvalue()


def xlsx(rows, strays=()):
    book, whole = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for sheet, place in strays:
        (book.active if sheet == 1 else book.create_sheet())[place] = "x"
    book.save(whole)
    return whole.getvalue()


def xls(rows):
    book, whole = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    for at, row in enumerate(rows):
        for place, cell in enumerate(row):
            if cell == "#DIV/0!":
                sheet.row(at).set_cell_error(place, cell)
            else:
                sheet.write(at, place, cell)
    book.save(whole)
    return whole.getvalue()


def ods(rows, repeated=1):
    def cell(value):
        if isinstance(value, str):
            return (
                f'<table:table-cell o:string-value=""><text:p>{value}</text:p></table:table-cell>'
            )
        return f'<table:table-cell o:value-type="float" o:value="{value}"/>'

    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    body = "".join(
        f'<table:table-row table:number-rows-repeated="{repeated}">'
        f"{''.join(map(cell, row))}{padding}</table:table-row>"
        for row in rows
    )
    spaces = " ".join(
        f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for short, name in (("o", "office"), ("table", "table"), ("text", "text"))
    )
    table = f'<table:table table:name="Data">{body}</table:table>'
    return zipped({"content.xml": f"<o:document-content {spaces}>{table}</o:document-content>"})


def xlsb(rows, step=1):
    def record(kind, content=b""):
        head = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
        return bytes([*head, len(content)]) + content

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for at, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", at * step) + bytes(13))
        for place, cell in enumerate(row):
            start = struct.pack("<II", place, 0)
            if cell == "#DIV/0!":
                sheet += record(3, start + b"\x07")
            elif isinstance(cell, str):
                sheet += record(6, start + wide(cell))
            else:
                sheet += record(5, start + struct.pack("<d", cell))
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet"
    link = f'<Relationship Id="rId1" Type="{kind}" Target="worksheets/sheet1.bin"/>'
    listed = record(156, bytes(8) + wide("rId1") + wide("Data"))
    return zipped(
        {
            "xl/workbook.bin": listed + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
            "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
        }
    )


def areas_of(table, formula="y ~ 1"):
    return cb.AreaData.from_frame(formula, table, area="area", se="se")


FORMS = {
    "t.csv.gz": lambda: gzip.compress(CSV),
    "gzip.csv": lambda: gzip.compress(CSV),
    "t.csv.bz2": lambda: bz2.compress(CSV),
    "t.csv.xz": lambda: lzma.compress(CSV),
    "t.zip": lambda: zipped({"d/t.csv": CSV, "t-Metadata.csv": "a", "__MACOSX/._t.csv": "b"}),
    "book.zip": lambda: zipped({"t.xlsx": xlsx(ROWS)}),
    "t.parquet.gz": lambda: gzip.compress(TABLE.to_parquet()),
    "t.xls": lambda: xls(ROWS),
    "new.xls": lambda: xlsx(ROWS),
    "text.xls": lambda: CSV.replace(b",", b"\t"),
    "t.xlsb": lambda: xlsb(ROWS),
    "t.ods": lambda: ods(ROWS),
    "api": lambda: json.dumps([[str(cell) for cell in row] for row in ROWS]),
    "records.json": lambda: f'{{"count": 4, "data": {TABLE.to_json(orient="records")}}}',
    "t.jsonl": lambda: TABLE.to_json(orient="records", lines=True),
    os.fsdecode(b"caf\xe9.xlsx"): lambda: xlsx(ROWS),
    os.fsdecode(b"caf\xe9.parquet"): TABLE.to_parquet,
}


@pytest.mark.parametrize("name", FORMS, ids=ascii)
def test_every_form_gives_the_same_table(saved, name):
    assert cb.read_table(saved(FORMS[name](), name)).to_dict("list") == TABLE.to_dict("list")


def test_a_member_is_picked_by_a_part_of_its_name(saved):
    path = saved(zipped({"Table 1a.csv": CSV, "Table 1b CV.csv": b"area,cv\n01,5\n"}), "t.zip")
    with pytest.raises(cb.InputError, match=r"Table 1a.csv.*Table 1b CV.csv.*member="):
        cb.read_table(path)
    with pytest.raises(cb.InputError, match="more of the name"):
        cb.read_table(path, member="Table")
    with pytest.raises(cb.InputError, match="no member 'able 1a'"):
        cb.read_table(path, member="able 1a")
    assert list(cb.read_table(path, member="cv")["cv"]) == [5]


def test_the_census_api(saved):
    rows = [["NAME", "y", "se", "state"], ["A", "-666666666", "-222222222", "01"]]
    rows += [["B", None, None, "02"], ["C", "5", "1", "04"], ["D", "7", "2", "05"]]
    table = cb.read_table(saved(json.dumps(rows), "acs.json"))
    areas = cb.AreaData.from_frame("y ~ 1", table, area="state", se="se")
    assert list(areas.area[areas.sampled]) == ["04", "05"]


@pytest.mark.parametrize("content", ['{"a": 1}', '[["a", "b"], [1]]', "[" * 100_000, "[1,"])
def test_json_that_is_no_table(saved, content):
    with pytest.raises(cb.InputError, match="JSON"):
        cb.read_table(saved(content, "t.json"))


@pytest.mark.parametrize("write", [xlsx, xls, xlsb, ods])
def test_a_spreadsheet_error_is_refused(saved, write):
    path = saved(write([ROWS[0], ["00", "#DIV/0!", 1], *ROWS[1:]]), f"t.{write.__name__}")
    with pytest.raises(cb.InputError, match=r"\(00\).*#DIV/0!"):
        areas_of(cb.read_table(path))
    assert not areas_of(cb.read_table(path, missing="#DIV/0!")).sampled[0]


def test_stored_numbers_have_no_local_spelling(saved):
    rows = [["area", "y", "se"], ["a", 1.234, "0,5"], ["b", "1.234", "1,5"], ["c", 1e-7, 2]]
    assert list(cb.read_table(saved(xlsx(rows), "t.xlsx"))["y"]) == [1.234, 1234, 1e-7]


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("t.csv.gz", {"sheet": 1}),
        ("t.csv.gz", {"member": "t"}),
        ("t.xls", {"sep": ";"}),
        ("t.xls", {"encoding": "cp1250"}),
        ("t.jsonl", {"sep": ";"}),
        ("t.parquet.gz", {"header": 2}),
        ("t.parquet.gz", {"decimal": ","}),
        ("t.parquet.gz", {"encoding": "cp1250"}),
        ("t.parquet.gz", {"brackets": "flag"}),
    ],
)
def test_an_option_that_a_format_cannot_use_is_refused(saved, name, option):
    with pytest.raises(cb.InputError, match=f"^{next(iter(option))}="):
        cb.read_table(saved(FORMS[name](), name), **option)


@pytest.mark.parametrize("stray", [(1, "Z1048576"), (1, "XFD1048576"), (2, "XFD1048576")])
def test_a_stray_cell_costs_no_memory(saved, stray):
    path = saved(xlsx(ROWS, [stray]), "t.xlsx")
    tracemalloc.start()
    table = cb.read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.to_dict("list") == TABLE.to_dict("list")
    assert peak < 20e6


def test_rows_far_apart_in_a_binary_workbook(saved):
    table = cb.read_table(saved(xlsb(ROWS, step=20_000), "t.xlsb"))
    assert table.to_dict("list") == TABLE.to_dict("list")


EXPANDING = {
    "t.gz": lambda: gzip.compress(CSV * 30_000),
    "t.zip": lambda: zipped({"t.csv": CSV * 30_000}),
    "t.xlsx": lambda: xlsx([["a", "b" * 30_000]] * 50),
    "t.xlsb": lambda: xlsb(ROWS, step=4_000_000),
    "t.ods": lambda: ods(ROWS, repeated=10**9),
    "rows.parquet": lambda: pd.DataFrame({"y": np.zeros(20_000)}).to_parquet(),
    "text.parquet": lambda: pd.DataFrame({"y": ["a" * 10_000] * 200}).to_parquet(),
    "t.csv": lambda: CSV * 5_000,
    "wide.csv": lambda: CSV + b"," * 60_000,
}


@pytest.mark.parametrize("name", EXPANDING)
def test_a_small_file_that_expands_is_refused(saved, monkeypatch, name):
    monkeypatch.setattr(limits, "FILE_BYTES", 10**6)
    monkeypatch.setattr(sizes, "ROWS", 10_000)
    with pytest.raises(cb.InputError, match="limit"):
        cb.read_table(saved(EXPANDING[name](), name))


@pytest.mark.parametrize("sentinel", [-666666666, -999999999, -222222222])
def test_sentinels_in_single_precision(tmp_path, sentinel):
    table = TABLE.assign(x=np.array([0.1, sentinel, 2, 3], np.float32))
    table.to_stata(tmp_path / "t.dta", write_index=False)
    read = cb.read_table(tmp_path / "t.dta")
    assert list(read["x"]) == [0.1, sentinel, 2, 3]
    for frame in (table, read):
        with pytest.raises(cb.InputError, match=r"'x' is missing for 1 area \(02\)"):
            areas_of(frame, "y ~ x")


@pytest.fixture(params=[".dta", ".sav"])
def labelled(request, tmp_path):
    def save(table, labels):
        path = tmp_path / f"t{request.param}"
        if request.param == ".dta":
            pd.DataFrame(table).to_stata(path, write_index=False, value_labels=labels)
        else:
            pyreadstat = pytest.importorskip("pyreadstat")
            pyreadstat.write_sav(pd.DataFrame(table), str(path), variable_value_labels=labels)
        return path

    return save


def test_stored_values_are_the_data_and_labels_are_names(labelled):
    table = {"area": range(1, 9), "y": [1, 4, 2, 8, 5, 7, 3, 6], "se": 1}
    table |= {"x": [0, 1, 3, 5, 6, 7, 9, 10], "zone": [1, 2, 3, 1, 2, 3, 1, 2]}
    names = {code: f"D{code}" for code in range(1, 9)}
    zones = {1: "north", 2: "south", 3: "west"}
    path = labelled(table, {"area": names, "x": {0: "none", 10: "all"}, "zone": zones})
    read = cb.read_table(path)
    areas = areas_of(read, "y ~ x + zone")
    assert list(areas.area) == list("12345678")
    assert list(areas.names["label"]) == list(names.values())
    assert areas.X.shape[1] == 4
    assert list(areas.X[:, areas.coef.index("x")]) == table["x"]
    for codes in (list(names), list(names.values())):
        joined = cb.join_covariates(read, {"area": codes[::-1], "z": range(8)}, area="area")
        assert list(joined["z"]) == list(range(8))[::-1]
    for where in ("zone=west", "zone=3"):
        assert list(cb.read_table(path, where=where)["y"]) == [2, 7]


def test_districts_with_one_label_stay_apart(labelled):
    units = {"area": [1, 1, 1, 2, 2, 2], "y": [1, 1, 0, 0, 0, 1]}
    read = cb.read_table(labelled(units, {"area": {1: "Mid", 2: "Mid"}, "y": {0: "No", 1: "Yes"}}))
    areas = cb.AreaData.from_units("y ~ 1", read, area="area", population={"area": [1, 2]})
    np.testing.assert_allclose(areas.direct, [2 / 3, 1 / 3])


def test_a_value_labelled_as_no_answer(labelled):
    path = labelled({"area": [1, 2, 3], "y": [5, -9, 7]}, {"y": {-9: "Refused"}})
    with pytest.warns(cb.CbpWarning, match=r"y -9 \(Refused\).*missing="):
        cb.read_table(path)
    assert list(cb.read_table(path, missing="Refused")["y"].isna()) == [False, True, False]
