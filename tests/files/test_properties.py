"""A table reads back the same from any form, and any bytes give a table or our own error."""

import csv
import gzip
import io
import json
import zipfile
from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.files.formats import csv_json

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
quick = settings(
    max_examples=60, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)

CODES = st.one_of(
    st.text("0123456789", min_size=1, max_size=9),
    st.text("Aö1E,;' \"", max_size=6).map(lambda middle: f"Ł{middle}z"),
    st.sampled_from(["NA", "1E5", "x", "None"]),
)
NUMBERS = st.one_of(st.integers(-(10**9), 10**9), st.floats(-1e12, 1e12, allow_subnormal=False))


@st.composite
def tables(draw):
    codes = draw(st.lists(CODES, min_size=3, max_size=8, unique=True))
    size = {"min_size": len(codes), "max_size": len(codes)}
    y = draw(st.lists(st.one_of(NUMBERS, st.just(np.nan)), **size))
    se = [value / 16 for value in draw(st.lists(st.integers(1, 9999), **size))]
    return pd.DataFrame({"area": codes, "y": np.array(y, float), "se": se})


def as_text(sep=",", decimal=".", encoding="utf-8", above="", below="", **options):
    def write(table):
        body = table.to_csv(index=False, sep=sep, decimal=decimal, **options)
        return (above + body + below).encode(encoding)

    return write


def as_file(method, **options):
    def write(table):
        whole = io.BytesIO()
        getattr(table, method)(whole, **options)
        return whole.getvalue()

    return write


def as_zip(table):
    whole = io.BytesIO()
    with zipfile.ZipFile(whole, "w") as archive:
        archive.writestr("table.csv", as_text()(table))
    return whole.getvalue()


def as_rows(table):
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return json.dumps([list(table), *rows]).encode()


WRITERS = {
    "plain.csv": as_text(),
    "quoted.csv": as_text(quoting=csv.QUOTE_ALL, lineterminator="\r\n", encoding="utf-8-sig"),
    "comma.csv": as_text(";", ","),
    "wide.txt": as_text("\t", encoding="utf-16", na_rep="NA"),
    "titled.csv": as_text(above="Table 1: made up\n\n", below="\nSource: nobody\n"),
    "t.csv.gz": lambda table: gzip.compress(as_text()(table)),
    "t.zip": as_zip,
    "t.json": as_rows,
    "t.xlsx": as_file("to_excel", index=False, engine="xlsxwriter", startrow=2, startcol=1),
    "t.parquet": as_file("to_parquet"),
    "t.dta": as_file("to_stata", write_index=False, version=118),
}


@quick
@given(tables(), st.sampled_from(list(WRITERS)), st.sampled_from([8, csv_json.PIECE]))
def test_a_table_reads_back_the_same(saved, table, name, piece):
    options = {"decimal": ","} if name == "comma.csv" else {"decimal": "."} if "txt" in name else {}
    with mock.patch.object(csv_json, "PIECE", piece):
        read = cb.read_table(saved(WRITERS[name](table), name), area="area", **options)
    assert list(read["area"]) == list(table["area"])
    for column in ("y", "se"):  # a workbook keeps 16 digits
        np.testing.assert_allclose(read[column].astype(float), table[column], rtol=1e-15)


def test_spaces_count_inside_quotes_and_not_after_them(saved):
    table = cb.read_table(saved('area,y\n"a"" ,z" ,1\n "b" , 2\n'))
    assert table.to_dict("list") == {"area": ['a" ,z', "b"], "y": [1, 2]}


PARTS = [*',,,;\t\n\n\n\r" .-%()*±', "area", "y", "1", "2020", "0.5", "1,5", "07", "E", "Note:"]
SOUP = st.lists(st.sampled_from(PARTS), max_size=60).map(lambda parts: "".join(parts).encode())


def outcome(path):
    try:
        return cb.read_table(path).astype(str).fillna("").to_dict("list")
    except cb.InputError:
        return None


@quick
@given(SOUP, st.sampled_from([b"", b"area,y,se\na,1,2\nb,3,4\n"]))
def test_large_files_are_read_by_the_rules_of_small_ones(saved, soup, start):
    path = saved(start + soup)
    whole = outcome(path)
    with mock.patch.object(csv_json, "PIECE", 4):
        assert outcome(path) == whole


@quick
@given(st.one_of(st.binary(max_size=80), SOUP), st.sampled_from([*WRITERS, "t.xls", "t.ods"]))
@example(b"", "t.xls")
def test_any_bytes_give_a_table_or_our_error(saved, content, name):
    with suppress(cb.InputError):
        assert cb.read_table(saved(content, name)).columns.is_unique


@quick
@given(st.sampled_from(list(WRITERS)), st.floats(0, 1), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_file_gives_a_table_or_our_error(saved, name, where, new, cut):
    content = WRITERS[name](pd.DataFrame({"area": list("abc"), "y": [1.5, 2, 3], "se": 1}))
    at = int(where * len(content))
    with suppress(cb.InputError):
        assert cb.read_table(
            saved(content[:at] + new + content[at + cut :], name)
        ).columns.is_unique
