"""What `inspect` assumes of awkward cells, and asks its user to check."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import run

ROWS = "".join(f"E{i:02},{20 + i}.5,1.{i}\n" for i in range(8))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("heading", "row", "flag", "check"),
    [
        ("code,y,se", "E10,(25.5),1.2", "--brackets flag", "--brackets negative is the other"),
        ("code,y,se", "E10,25.5,", "--missing-error unsampled", "use --missing-error exact."),
        ("code,y,se", "E10,25.5,0", "--zero-variance exact", "tiny samples, give --n or"),
        ("code,y,se", "E10,pending,1.2", "--missing pending", "among the numbers: 'pending' (1)"),
        ("code,y,se", ",25.5,1.2\nE11,24,1", "--where 'code!='", "Likely codes: 'code'"),
        ("code,y,moe", "E10,25.5,1.2", "--moe-level 0.9", "so check --moe-level."),
        ("code,y,cv", "E10,25.5,1.2", "--rse cv", "a fraction for --cv, and in per cent for --rse"),
    ],
)
def test_assumptions(heading, row, flag, check):
    Path("t.csv").write_text(f"{heading}\n{row}\n{ROWS}")
    shown = run("inspect t.csv").stdout
    assert flag in shown.splitlines()[-1]
    assert check in shown


def test_a_file_whose_name_looks_like_a_flag():
    Path("-t.csv").write_text(f"code,y,se\n{ROWS}")
    last = run("inspect -- -t.csv").stdout.splitlines()[-1]
    assert last == "cbp-bayes estimate ./-t.csv --formula 'y ~ 1' --area code --se se"


def test_a_file_with_no_codes():
    Path("t.csv").write_text("y,se\n1.5,0.1\n2.5,0.2\n")
    assert "Name it with --area." in run("inspect t.csv", 2).stderr


def test_a_population_is_proposed_and_zeros_are_kept():
    rows = "".join(f"E{i:02},{2 + i}.5,1.{i},{900 - 50 * i}\n" for i in range(8))
    Path("t.csv").write_text(
        f"code,y,se,Total population\nE10,0,0,80\nE11,0,,60\nE12,3,0,70\nE13,4,,75\n{rows}"
    )
    last = run("inspect t.csv").stdout.splitlines()[-1]
    assert "--size 'Total population'" in last
    assert "--zero-variance" not in last
    assert "--missing-error" not in last
    run(last.removeprefix("cbp-bayes ") + " --out a.csv --out a.html --seed 1")
    assert pd.read_csv("a.csv")["sampled"].all()
    assert "the area&#39;s population" in Path("a.html").read_text()

    table = pd.read_csv("t.csv")
    table.iloc[:, :3].to_csv("bare.csv", index=False)
    table.iloc[::-1, [0, 3]].to_csv("sizes.csv", index=False)
    beside = last.removeprefix("cbp-bayes ").replace("t.csv", "bare.csv")
    run(beside + " --covariates sizes.csv --out b.csv --seed 1")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()

    run(last.removeprefix("cbp-bayes ") + " --benchmark 5 --out c.csv --seed 1")
    assert np.average(
        pd.read_csv("c.csv")["theta"], weights=table["Total population"]
    ) == pytest.approx(5)

    compared = run(
        "compare t.csv --formula 'y ~ 1' --area code --se se --percent --transform logit"
    )
    assert "eblup-reml" in compared.stdout


def test_with_a_population_no_error_of_zero_is_taken_as_exact():
    rows = "".join(f"E{i:02},{2 + i}.5,1.{i},{900 - 50 * i}\n" for i in range(8))
    Path("t.csv").write_text(f"code,y,se,population\nE12,3,0,70\nE13,4,,75\n{rows}")
    last = run("inspect t.csv").stdout.splitlines()[-1]
    assert "--size population" in last
    assert "--zero-variance" not in last
    assert "--missing-error" not in last
