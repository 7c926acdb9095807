"""Tables of errors, covariates and benchmarks beside the main one, and what the command adds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from tests.cli.running import BASE, ONE, long_table, run


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table().to_csv("t.csv", index=False)
    return long_table()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariates t.csv --covariates-sheet a", "error: --covariates-sheet has no use"),
        ("--covariates t.csv --covariates-where year=1", "--covariates-where has 'year=1'"),
        ("--covariates t.csv --covariates-area none", "no column 'none'"),
        ("--errors t.csv --errors-member a", "error: --errors-member picks a file from a zip"),
        ("--map t.csv", "Add --out report.html"),
        ("--write-recipe r.txt", "ends in .toml"),
        ("--benchmark inf", "--benchmark must be a number or a file"),
        ("--population t.csv", "--se has no meaning"),
        ("--select aic --criterion bic", "--select and --criterion name different criteria"),
        ("--by code", "--by and --area name the same column. Leave out --by."),
        ("--by year --by year", "--by must name one or more different columns"),
    ],
)
def test_refusals_name_the_right_flag(flags, message):
    assert message in run(f"{ONE} {flags}", 2).stderr


def test_respondents_have_no_table_of_errors():
    line = ONE.replace("--se se", "--errors t.csv --population t.csv")
    assert "Leave out --errors" in run(line, 2).stderr


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("a,b\n1,2\n", "", "cannot tell which column of b.csv holds the figures"),
        ("year,target\n2020,9\n", "--by year --by zone", "needs a column for each of year, zone"),
        ("year,target\n2020,9\n2020,8\n", "--by year", "needs one for each value of year, in"),
    ],
)
def test_a_bad_file_of_benchmarks(text, flags, message):
    Path("b.csv").write_text(text)
    assert message in run(f"{ONE} {flags} --benchmark b.csv", 2).stderr


def test_the_decimal_mark_may_be_meant_for_the_covariates_alone(table):
    table[:10].drop(columns="x").to_parquet("t.parquet")
    table[:10][["code", "x"]].to_csv("x.csv", sep=";", decimal=",", index=False)
    line = ONE.replace("t.csv", "t.parquet")
    assert run(f"{line} --covariates x.csv --decimal ,").stdout == run(ONE).stdout


def test_the_rerun_code_finds_regions_and_weights_among_the_covariates(table):
    covariates = table[:10][["code", "zone"]].assign(size=np.arange(1, 11))
    covariates.to_csv("c.csv", index=False)
    table.drop(columns="zone").to_csv("t.csv", index=False)
    Path("b.csv").write_text("zone,target\nz0,9\nz1,11\n")
    added = "--regions zone --region-weights size --benchmark b.csv"
    run(f"{BASE} --by year --covariates c.csv {added} --out a.nc")
    saved = cb.load("a.nc")["estimates"]
    assert "by=COVARIATES.set_index('code')['zone']," in saved.attrs["code"]
    scope = {"cb": cb, "TABLE": table.drop(columns="zone"), "COVARIATES": covariates}
    with pytest.warns(cb.CbpWarning, match="one set of targets"):
        exec(saved.attrs["code"], scope)
    np.testing.assert_allclose(scope["result"]["estimates"]["theta"], saved["theta"])


def test_regions_leave_out_an_area_with_no_estimate(table):
    table[:10].assign(y=["250,000+", *table["y"][1:10]]).to_csv("t.csv", index=False)
    run(f"{BASE} --regions zone --out a.csv")
    means = pd.read_csv("a.csv").groupby(table["zone"][:10])["theta"].mean()
    regions = pd.read_csv("a-regions.csv", index_col="region")["theta"]
    np.testing.assert_allclose(regions[means.index], means)


def test_a_long_table_is_printed_in_part_once_a_file_has_it(table):
    many = pd.concat([table] * 6).assign(code=np.arange(120))
    many.to_csv("t.csv", index=False)
    assert len(run(BASE).stdout.splitlines()) == 121
    done = run(f"{BASE} --out a.csv")
    assert len(done.stdout.splitlines()) == 21
    assert "... and 100 more rows" in done.stderr


def test_compare_prints_each_method_and_records_its_seed():
    line = ONE.replace("estimate", "compare")
    done = run(f"{line} --method cbp,direct --engine quadrature --truth y --out a.nc")
    names = [row.split()[0] for row in done.stdout.splitlines()]
    assert names == ["method", "cbp", "direct", "quadrature"]
    assert cb.load("a.nc").attrs["seed"] == "1"


@pytest.mark.parametrize(
    ("error", "message"),
    [(MemoryError, "error: memory ran out"), (PermissionError("denied"), "error: denied")],
)
def test_the_systems_errors_give_no_traceback(error, message, monkeypatch):
    def fail(_):
        raise error

    monkeypatch.setattr("cbp_bayes.cli.job.job.Job.read", fail)
    assert message in run(ONE, 2).stderr
