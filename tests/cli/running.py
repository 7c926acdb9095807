"""Run the command in this process, on a small long table."""

import shlex

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from cbp_bayes.cli.app import app

BASE = "estimate t.csv --formula 'y ~ x' --area code --se se --seed 1 --draws 50"
ONE = f"{BASE} --where year=2020"


def run(line, code=0):
    done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done


def long_table():
    """Ten areas in two zones, over two years."""
    rng = np.random.default_rng(0)
    rows = [(year, f"{area:03}", f"z{area % 2}") for year in (2020, 2021) for area in range(10)]
    table = pd.DataFrame(rows, columns=["year", "code", "zone"])
    table["x"] = rng.normal(size=20)
    return table.assign(y=10 + table["x"] + rng.normal(0, 2, 20), se=1.0)
