import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

import cbp_bayes as cb
from cbp_bayes.cli.app import app
from tests.literal import six

MILK = "milk.csv --formula 'y ~ C(major_area)' --area area --se se"
SIX = "six.csv --formula 'y ~ x' --area area --se se"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cb.datasets.milk().to_csv("milk.csv", index=False)
    six().to_csv("six.csv", index=False)


def run(line, code=0):
    done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


def test_demo():
    printed = run("demo").stdout
    assert all(text in printed for text in ("95% intervals", "Alameda", "eblup-reml", "Arora"))


def test_estimate_is_the_library_and_records_its_command():
    done = run(f"estimate {MILK} --n n --out a.csv --out a.nc --out a.html --out a.xlsx")
    attrs = cb.load("a.nc")["estimates"].attrs
    areas = cb.AreaData.from_frame("y ~ C(major_area)", cb.datasets.milk(), se="se", n="n")
    expected = cb.bootstrap(areas, rng=attrs["seed"])["estimates"]
    np.testing.assert_allclose(pd.read_csv("a.csv")["upper"], expected["upper"])
    assert len(done.stdout.splitlines()) == 44
    assert run(attrs["command"].removeprefix("cbp-bayes")).stdout == done.stdout


def test_codes_keep_their_zeros():
    codes = ["01003", "01005", "10001", "02013", "04001", "06075"]
    six(area=codes).to_csv("six.csv", index=False)
    assert "01003" in run(f"estimate {SIX} --out a.nc --out a.parquet").stdout
    assert (
        list(cb.summary(cb.load("a.nc")).index)
        == list(pd.read_parquet("a.parquet")["area"])
        == codes
    )


def test_a_pair_lost_to_the_header_is_reported():
    chain = pd.DataFrame({"from": list("abcde"), "to": list("bcdef")})
    for header in (True, False):
        chain.to_csv("pairs.csv", index=False, header=header)
        done = run(f"estimate {SIX} --formula 'y ~ x' --neighbours pairs.csv --draws 50")
        assert ("column names (a, b) are area codes" in done.stderr) != header


def test_covariates_neighbours_and_respondents():
    pd.DataFrame({"area": list("gfedcba"), "z": range(7)}).to_csv("z.csv", index=False)
    pd.DataFrame({"from": list("abcdef"), "to": list("bcdefg")}).to_csv("pairs.csv", index=False)
    done = run(
        f"estimate {SIX} --formula 'y ~ z' --covariates z.csv --neighbours pairs.csv --draws 50"
    )
    assert "(g) with no sample" in done.stderr
    assert "rho" in done.stderr
    pd.DataFrame({"area": list("aabbccdd"), "y": [1, 2, 4, 7, 3, 5, 8, 9]}).to_csv(
        "units.csv", index=False
    )
    run(
        "estimate units.csv --formula 'y ~ z' --area area --population z.csv --interval fab "
        "--out a.csv"
    )
    assert list(pd.read_csv("a.csv")["direct"][3:]) == [8.5, 4, 5.5, 1.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--se sd", "no column 'sd'"),
        ("--out six.csv", "would overwrite an input"),
        ("--out a.docx", ".xlsx"),
        ("--out nowhere/a.csv", "folder does not exist"),
        ("--effects student-t", "needs --engine pymc"),
        ("--workers 2", "Add --by"),
        ("--covariates none.csv", "no file none.csv"),
    ],
)
def test_bad_input_exits_with_2(options, message):
    done = run(f"estimate {SIX} {options}", 2)
    assert message in done.stderr
    assert done.stdout == ""
    assert pd.read_csv("six.csv").equals(six())


def test_one_bad_group_shows_in_the_exit_code():
    pd.concat([six(year="2020"), six(year="2021", se=-1), six(year="2022")]).to_csv(
        "six.csv", index=False
    )
    done = run(f"estimate {SIX} --by year --out a.csv --out a.html --out a.xlsx --out a.nc", 2)
    assert "year 2021 was not fitted" in done.stderr
    assert list(pd.read_csv("a.csv")["year"]) == [2020] * 6 + [2022] * 6


@pytest.mark.slow
def test_compare_and_pymc():
    quick = "--draws 100 --tune 100 --chains 1 --seed 1"
    done = run(
        f"compare {SIX} --method cbp,pymc --truth y {quick} --out a.csv --out a.png --out a.nc"
    )
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["method", "cbp", "pymc"]
    run(f"estimate {SIX} --engine pymc {quick} --out b.csv")
    np.testing.assert_allclose(pd.read_csv("b.csv")["theta"], pd.read_csv("a.csv")["theta"][6:])


@pytest.mark.parametrize(
    ("flags", "sized"),
    [("--n n", True), ("", False), ("--n n --variances known", False), ("--n n --no-guard", False)],
)
def test_compare_includes_the_method_that_estimate_would_choose(flags, sized):
    printed = run(f"compare {MILK} {flags} --draws 100").stdout
    assert ("cbp-sized" in printed) == sized


def test_study():
    assert "latent-groups" in run("study").stdout
    run(
        "study oracle --replications 4 --method cbp --method obp --seed 1 --out a.csv --out "
        "a.svg --out a.nc"
    )
    assert (
        list(pd.read_csv("a.csv")["method"][:2])
        == list(cb.load("a.nc")["method"])
        == ["cbp", "obp"]
    )


@pytest.mark.parametrize(
    ("line", "unwanted"), [("--help", "pandas"), (f"estimate {MILK} --out a.csv", "pymc")]
)
@pytest.mark.slow
def test_heavy_imports_wait(line, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "cbp_bayes", *shlex.split(line)]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {entry.split("|")[-1].strip() for entry in log.splitlines()}
    assert "typer" in imported
    assert unwanted not in imported


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_stops_cleanly(tmp_path):
    command = [
        sys.executable,
        "-m",
        "cbp_bayes",
        "study",
        "coverage",
        "--workers",
        "2",
        "--out",
        "a.csv",
    ]
    process = psutil.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    while len(process.children()) < 3 and process.poll() is None:
        time.sleep(0.01)  # until the workers are just starting
    family = [process, *process.children()]
    for member in family:  # as a terminal does
        member.send_signal(signal.SIGINT)
    messages = process.communicate(timeout=60)[1]
    assert (process.returncode, messages.strip()) == (130, "interrupted; existing files are whole")
    assert not (tmp_path / "a.csv").exists()
    assert all(p.status() == "zombie" for p in psutil.wait_procs(family[1:], timeout=3)[1])
