"""Ranks, regions, benchmarks and recipes from the command, and files that stay whole."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cbp_bayes as cb
from cbp_bayes.cli.app import app

BASE = "estimate t.csv --formula 'y ~ x' --area code --se se --seed 1 --draws 100"
ONE = f"{BASE} --where sex=F --where year=2020"
TOP = 'file = "t.csv"\narea = "code"\nse = "se"\nseed = 1\ndraws = 100\nwhere = "sex=F"\n'
ENTRY = '[[estimate]]\nformula = "y ~ x"\nwhere = "year=2020"\n'


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [
        (s, y, f"{a:03}", f"0{a % 2}") for s in "FM" for y in (2019, 2020, 2021) for a in range(10)
    ]
    found = pd.DataFrame(rows, columns=["sex", "year", "code", "zone"])
    found = found.assign(x=rng.normal(size=60), se=1.0, pop=rng.integers(1, 9, 60))
    found["y"] = 10 + found["x"] + rng.normal(0, 2, 60)
    found.to_csv("t.csv", index=False)
    return found


def run(line, code=0):
    done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


@pytest.mark.parametrize("engine", ["bootstrap", "quadrature"])
def test_the_flags_are_the_library(table, engine):
    added = "--ranks --descending --exceeds 10 --benchmark 11 --region-weights pop --regions zone"
    done = run(f"{ONE} --engine {engine} {added} --out a.csv --out a.nc --no-draws")
    own = table.query("sex == 'F' and year == 2020").reset_index(drop=True)
    saved, scope = cb.load("a.nc"), {"cb": cb, "TABLE": own}
    exec(saved["estimates"].attrs["code"], scope)
    result, found = scope["result"], pd.read_csv("a.csv")
    assert np.average(found["theta"], weights=own["pop"]) == pytest.approx(11)
    np.testing.assert_allclose(found["rank"], cb.ranks(result, descending=True)["rank"])
    np.testing.assert_allclose(found["exceedance"], cb.exceedance(result, 10))
    regions = cb.aggregate(result, own["zone"], own["pop"])
    np.testing.assert_allclose(pd.read_csv("a-regions.csv")["upper"], regions["upper"])
    assert list(saved["regions"]["region"]) == ["00", "01"]
    assert "theta" not in saved["posterior"]
    assert "\nregions\n" in done.stdout


@pytest.mark.parametrize(
    "layers", ["--by sex --by year", "--by sex --time year --change 2019 2021"]
)
def test_a_file_of_benchmarks_by_group_period_and_region(table, layers):
    targets = table.groupby(["zone", "year", "sex"])["y"].mean()
    targets[::-1].to_csv("b.csv")
    run(f"{BASE} {layers} --regions zone --region-weights pop --benchmark b.csv --out a.csv")
    found = table.assign(theta=pd.read_csv("a.csv")["theta"])
    sums = found.assign(y=found["theta"] * found["pop"]).groupby(targets.index.names).sum()
    np.testing.assert_allclose(sums["y"] / sums["pop"], targets)
    if "--change" in layers:
        theta = found.pivot(index=["sex", "code"], columns="year", values="theta")
        np.testing.assert_allclose(pd.read_csv("a-changes.csv")["theta"], theta[2021] - theta[2019])


def test_a_censored_area_is_left_out_of_the_benchmark(table):
    own = table[:10].assign(y=["250,000+", *table["y"][1:10]])
    own.to_csv("t.csv", index=False)
    done = run(f"{BASE} --benchmark 9 --region-weights pop --out a.nc")
    assert "leave out 1 area (000)" in done.stderr
    saved, scope = cb.load("a.nc")["estimates"], {"cb": cb, "TABLE": own}
    assert np.average(saved["theta"][1:], weights=own["pop"][1:]) == pytest.approx(9)
    exec(saved.attrs["code"], scope)
    np.testing.assert_allclose(scope["result"]["estimates"]["upper"], saved["upper"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--region-weights pop", "needs --regions or --benchmark"),
        ("--change", "needs --time"),
        ("--regions county", "no column 'county'"),
        ("--regions zone --region-weights x", "below 0"),
        ("--benchmark t.csv", "add --regions"),
        ("--exceeds nan", "--exceeds must be a number"),
        ("--keep x", "--keep needs --select"),
        ("--select cic", "--select must be one of"),
        ("--engine quadrature --method obp", "--method needs --engine bootstrap"),
        ("--weights w", "--weights describes respondent rows, which need --population"),
        ("--ci-prob 95", "--ci-prob must be between"),
    ],
)
def test_refusals_name_flags(flags, message):
    assert message in run(f"{ONE} {flags}", 2).stderr


def test_a_written_recipe_gives_the_same_from_any_folder(monkeypatch):
    Path("in").mkdir()
    flags = "--select --keep x --bounds 0, --no-guard --ranks --benchmark 9 --title 'é \"\\'"
    run(f"{ONE.replace('--seed 1', '')} {flags} --out a.csv --write-recipe in/r.toml")
    first = Path("a.csv").rename("first.csv").read_text()
    monkeypatch.chdir("in")
    run("run r.toml")
    assert Path("../a.csv").read_text() == first


def test_one_failing_indicator_keeps_the_others():
    run(f"{ONE} --out flags.csv")
    bad = ENTRY.replace("y ~ x", "z ~ x")
    grouped = '[[estimate]]\nformula = "x ~ 1"\nby = "year"\n'
    Path("r.toml").write_text(f'{TOP}out = "all.csv"\n{bad}{ENTRY}out = "y.csv"\n{grouped}')
    assert "error: z: the table has no column 'z'" in run("run r.toml", 2).stderr
    assert Path("y.csv").read_text() == Path("flags.csv").read_text()
    assert pd.read_csv("all.csv")["indicator"].value_counts().to_dict() == {"x": 30, "y": 10}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tranform = 'log'", "estimate 2: there is no key 'tranform'. Did you mean 'transform'?"),
        ("draws = 'many'", "'draws' must be a whole number"),
        ("ranks = 'yes'", "true or false"),
        ("method = 'cpb'", "Did you mean 'cbp'?"),
        ("variances = 'shrunk'", "Did you mean 'shrink'?"),
        ("covariates = 'none.csv'", "no file none.csv"),
        ("out = 'a.nc'", "can hold one result"),
        ("out = 't.csv'", "overwrite an input"),
        ("out = ", "not a recipe in TOML"),
    ],
)
def test_a_recipe_is_checked_before_any_fit(line, message, monkeypatch):
    monkeypatch.setattr("cbp_bayes.cli.job.job.Job.read", None)
    Path("r.toml").write_text(f"{TOP}{ENTRY}out = 'a.nc'\n{ENTRY}{line}\n")
    assert message in run("run r.toml", 2).stderr


def test_the_example_recipe():
    shutil.copytree(Path(__file__).parents[2] / "examples", "examples")
    run("run examples/recipe.toml")
    assert {"rank", "exceedance", "label"} <= set(pd.read_csv("examples/income.csv"))
    assert {"estimates", "regions"} <= set(pd.read_excel("examples/income.xlsx", None))
    assert "Income, by the Bayesian model" in Path("examples/income.html").read_text("utf-8")


def test_the_example_in_help_runs():
    lines = re.findall(r"^ *cbp-bayes (.*)", run("estimate --help").stdout, re.MULTILINE)
    assert "Alameda" in [run(line) for line in lines][1].stdout


def test_an_interrupted_write_changes_no_file(monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cbp_bayes.cli.outputs.save", interrupt)
    Path("a.csv").write_text("old")
    assert "files are whole" in run(f"{ONE} --out a.csv --out a.nc", 130).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "t.csv"]
    assert Path("a.csv").read_text() == "old"


@pytest.mark.slow
def test_a_full_disk_changes_no_file(tmp_path):
    resource = pytest.importorskip("resource")
    Path("a.csv").write_text("old")
    done = subprocess.run(
        [sys.executable, "-B", "-m", "cbp_bayes", *shlex.split(f"{ONE} --out a.csv --out a.nc")],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)),
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    assert done.returncode == 2
    assert done.stderr.endswith(
        "error: cannot write a.nc: file too large. Existing files are whole.\n"
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "t.csv"]
    assert Path("a.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("file", "flags"),
    [
        ("'~/t.csv'", "--out t.csv"),
        ("t.csv", "--out '~/t.csv'"),
        ("t.csv", "--out link.csv"),
        ("link.csv", "--out folder/../t.csv"),
        ("t.csv", "--covariates '~/r-regions.csv' --regions zone --out r.csv"),
        ("'~/t.toml'", "--write-recipe t.toml"),
    ],
)
def test_no_spelling_of_a_path_overwrites_an_input(file, flags, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("folder").mkdir()
    Path("link.csv").symlink_to("t.csv")
    copies = [shutil.copy("t.csv", name) for name in ("r-regions.csv", "t.toml")]
    before = Path("t.csv").read_bytes()
    assert "would overwrite an input" in run(f"{ONE.replace('t.csv', file)} {flags}", 2).stderr
    assert all(Path(name).read_bytes() == before for name in ("t.csv", *copies))


def test_a_side_file_is_checked_under_the_name_that_it_is_written_to():
    shutil.copy("t.csv", "o-regions.csv")
    Path("k.csv").symlink_to("o.csv")
    entries = f'{ENTRY}out = "o.csv"\n{ENTRY}regions = "zone"\nout = "k.csv"\n'
    Path("r.toml").write_text(TOP.replace("t.csv", "o-regions.csv") + entries)
    assert "would overwrite an input" in run("run r.toml", 2).stderr
    assert Path("o-regions.csv").read_bytes() == Path("t.csv").read_bytes()


def test_a_side_file_does_not_replace_its_own_main_file():
    Path("s-regions.csv").symlink_to("s.csv")
    assert "are the same file" in run(f"{ONE} --regions zone --out s.csv", 2).stderr
    assert not Path("s.csv").exists()


def test_a_written_recipe_replaces_no_output():
    Path("r.toml").symlink_to("o.csv")
    assert "would replace a file of" in run(f"{ONE} --out o.csv --write-recipe r.toml", 2).stderr
    assert not Path("o.csv").exists()


@pytest.mark.parametrize("other", ["c-regions.csv", "folder/../c-regions.csv", "link.tsv"])
def test_no_output_replaces_another(other):
    Path("folder").mkdir()
    Path("link.tsv").symlink_to("c.csv")
    first, second = f'{ENTRY}out = "{other}"\n', f'{ENTRY}regions = "zone"\nout = "c.csv"\n'
    Path("r.toml").write_text(TOP + first + second)
    assert "are the same file" in run("run r.toml", 2).stderr
    assert "are the same file" in run(f"{ONE} --regions zone --out c.csv --out {other}", 2).stderr
    assert not list(Path().glob("c*"))
