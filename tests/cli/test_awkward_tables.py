"""What `inspect` makes of unusual tables, and how `estimate` reads those beside its own."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import ONE, long_table, run

TABLE = pd.DataFrame(
    {"code": [f"E{i:02}" for i in range(12)], "y": 20.5 + np.arange(12), "se": 1.5}
)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspected(table):
    table.to_csv("t.csv", index=False)
    return run("inspect t.csv").stdout


def zipped(**tables):
    with zipfile.ZipFile("t.zip", "w") as archive:
        for name, table in tables.items():
            archive.writestr(f"{name}.csv", table.to_csv(index=False))


def kind_of(column, shown):
    return next(line.split()[1] for line in shown.splitlines() if line.split()[:1] == [column])


@pytest.mark.parametrize(
    ("table", "flags", "check"),
    [
        (TABLE.assign(n=range(30, 42)), "--n n", "'y' with --se 'se'"),
        (TABLE.assign(y=TABLE["y"] - 20), "--bounds 0,", "0 is taken for the least possible"),
        (
            TABLE[["code"]].assign(p=np.linspace(0.2, 0.75, 12), n=range(30, 42)),
            "--transform arcsine",
            "taken as proportions of n respondents",
        ),
        (TABLE.assign(lower=TABLE["y"] - 3), "--se se", "'y' with --se 'se'"),
        (
            TABLE[["code"]].assign(incomes=TABLE["y"], age=TABLE["y"] + 9, income_se=1.5),
            "'incomes ~ 1'",
            "'incomes' with --se 'income_se'",
        ),
        (
            TABLE.assign(code=["E00", *TABLE["code"][:-1]], sex=["F", *"FM" * 5, "F"]),
            "--area code",
            "The command below still needs a change",
        ),
    ],
    ids=["sizes", "near 0", "shares", "one limit", "like names", "repeat"],
)
def test_proposals(table, flags, check):
    shown = inspected(table)
    assert flags in shown.splitlines()[-1]
    assert check in shown


def test_a_negative_outcome_gets_no_range_or_scale():
    last = inspected(TABLE.assign(y=TABLE["y"] - 25)).splitlines()[-1]
    assert last == "cbp-bayes estimate t.csv --formula 'y ~ 1' --area code --se se"


def test_a_column_of_places_is_preferred_to_one_of_remarks():
    places = [f"Place {letter}" for letter in "ABCDEF" * 2]
    table = TABLE[["y", "se"]].assign(district=places, remark=[f"seen {c}" for c in "abcdefghijkl"])
    assert "--area district" in inspected(table).splitlines()[-1]


def test_a_wide_table_is_shown_in_part():
    columns = {f"q{i}{end}": TABLE[c] for i in range(22) for end, c in (("", "y"), ("_se", "se"))}
    shown = inspected(TABLE[["code"]].assign(**columns))
    assert f"... and {45 - 40} more, up to 'q21_se'" in shown
    assert f"  ... and {22 - 8} more\n" in shown


def test_a_column_of_one_mark():
    assert kind_of("other", inspected(TABLE.assign(other="(X)"))) == "marks"


def test_a_column_of_lists():
    TABLE.assign(tags=[["a", "b"], ["c"]] * 6).to_parquet("t.parquet")
    assert run("inspect t.parquet").stdout.endswith("--area code --se se\n")


def test_an_archive_with_one_table_needs_no_member():
    zipped(rates=TABLE)
    shown = run("inspect t.zip").stdout
    assert "Members: 'rates.csv'" in shown
    assert "--member" not in shown


def test_the_member_that_is_asked_for_is_shown():
    zipped(adults=TABLE, children=TABLE[:7])
    shown = run("inspect t.zip --member children").stdout
    assert "Showing 'children.csv'" in shown
    assert "7 rows and 3 columns" in shown


def test_a_table_of_errors_that_lacks_areas():
    zipped(rates=TABLE[["code", "y"]], rates_se=TABLE[["code"]].assign(y=1.5)[:7])
    assert "The table that may hold the errors does not fit" in run("inspect t.zip").stdout


def test_the_encoding_serves_a_further_table_that_needs_it():
    table = long_table().query("year == 2020")
    table.drop(columns="x").to_csv("t.csv", index=False, encoding="cp500")
    table[["code", "x"]].to_csv("c.csv", index=False, encoding="cp500")
    run(f"{ONE} --covariates c.csv --encoding cp500 --out joined.csv")
    table.to_csv("t.csv", index=False)
    run(f"{ONE} --out whole.csv")
    assert Path("joined.csv").read_text() == Path("whole.csv").read_text()


def test_regions_beside_a_part_of_the_code_that_is_called_region():
    table = long_table().query("year == 2020").assign(region=list("NNNNNSSSSS"))
    table.to_csv("t.csv", index=False)
    run(f"{ONE} --area region --regions zone --out a.csv")
    areas = pd.read_csv("a.csv")
    assert areas["region_code"].tolist() == table["region"].tolist()
    means = areas["theta"].groupby(table["zone"]).mean()
    np.testing.assert_allclose(pd.read_csv("a-regions.csv")["theta"], means, rtol=1e-5)
