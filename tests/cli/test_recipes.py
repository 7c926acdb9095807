"""What the keys of a recipe may hold, and how its indicators share files."""

from pathlib import Path

import pandas as pd
import pytest

from cbp_bayes.cli.job.recipes import command_line, read_recipe, recipe_text
from tests.cli.running import long_table, run

TOP = 'file = "t.csv"\narea = "code"\nse = "se"\nseed = 1\ndraws = 50\nwhere = "year=2020"\n'
ENTRY = '[[estimate]]\nformula = "y ~ x"\n'


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table().to_csv("t.csv", index=False)
    return long_table()


def flags_of(text):
    Path("r.toml").write_text(text)
    return read_recipe(Path("r.toml")).estimates["y"]


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("select = true", "select", "auto"),
        ("no-guard = true", "guard", False),
        ("covariate_se = {x = 'x_se'}", "covariate_se", ["x=x_se"]),
        ("bounds = [0, 10]", "bounds", "0,10"),
        ("time_order = ['May, 2020', 'June, 2020']", "time_order", "May, 2020;June, 2020"),
        ("where = 'year=2021'", "where", ["year=2021"]),
        ("where = 'year!=2021'", "where", ["year=2020", "year!=2021"]),
        ("se = false", "se", None),
    ],
)
def test_keys_become_flags(line, name, value):
    assert flags_of(f"{TOP}{ENTRY}{line}").get(name) == value


def test_a_written_recipe_and_command_have_every_kind_of_value():
    flags = flags_of(f"{TOP}{ENTRY}by = ['a b', 'é']\nguard = false\nranks = true\nci_prob = 0.9")
    assert flags_of(recipe_text(flags, None)) == flags
    assert command_line(flags, None) == (
        "cbp-bayes estimate t.csv --formula 'y ~ x' --area code --se se --where year=2020 "
        "--ci-prob 0.9 --no-guard --draws 50 --seed 1 --by 'a b' --by 'é' --ranks"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TOP}[[estimate]]", "estimate 1: the key 'formula' is missing"),
        (f"{TOP}[estimate]", "start each indicator with the line [[estimate]]"),
        (f"{TOP}estimate = []", "start each indicator with the line [[estimate]]"),
        (f"{TOP}{ENTRY}ci-prob = 0.9\nci_prob = 0.8", "the key 'ci_prob' stands twice"),
        (f"{TOP}{ENTRY}ci_prob = 95", "estimate 1: --ci-prob must be between"),
        (f"{TOP}{ENTRY}workers = 2\n{ENTRY}", "hold for the whole recipe"),
        (f"{TOP}out = 'a.csv'\n{ENTRY}caution = 0.1\n{ENTRY}", "and so need one --caution"),
        pytest.param("#" * (2**20 + 1), "is over 1 MB", id="large"),
    ],
)
def test_a_bad_recipe_is_refused(text, message):
    Path("r.toml").write_text(text)
    assert message in run("run r.toml", 2).stderr


def test_a_recipe_that_is_not_there():
    assert "there is no file r.toml" in run("run r.toml", 2).stderr


def test_an_indicator_with_no_output_is_printed_and_needs_no_map():
    Path("m.geojson").touch()
    Path("r.toml").write_text(f"{TOP}map = 'm.geojson'\nmap_key = 'id'\n{ENTRY}")
    lines = run("run r.toml").stdout.splitlines()
    assert lines[0] == "y"
    assert len(lines) == 13


def test_indicators_that_fail_in_reading_in_fitting_and_in_one_group(table):
    table.assign(bad=[1.0] * 10 + [-1.0] * 10).to_csv("t.csv", index=False)
    grouped = f"{ENTRY}where = false\nby = 'year'\n"
    entries = [
        f"{ENTRY}title = 'unread'\nsheet = 'a'\nout = 'unread.csv'\n",
        f"{grouped}title = 'unfitted'\nse = 'none'\n",
        f"{grouped}title = 'half'\nse = 'bad'\nout = 'half.csv'\n",
    ]
    Path("r.toml").write_text(TOP + "".join(entries))
    errors = run("run r.toml", 2).stderr
    assert "error: unread: --sheet has no use" in errors
    assert "error: unfitted: no group could be fitted" in errors
    assert "error: half: 1 group (2021) could not be fitted" in errors
    assert errors.endswith("3 indicators (unread, unfitted, half) failed.\n")
    assert set(pd.read_csv("half.csv")["year"]) == {2020}
    assert not Path("unread.csv").exists()
