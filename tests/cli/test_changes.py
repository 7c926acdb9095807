"""The command's table of changes, and what it says where there can be none."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import BASE, long_table, run

PANEL = f"{BASE} --time year --method eblup-reml --draws 20"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = long_table()
    third = first.query("year == 2021").assign(year=2022, y=lambda t: t["y"] + t["x"] ** 2)
    table = pd.concat([first, third], ignore_index=True)
    table.to_csv("t.csv", index=False)
    return table


def test_the_default_is_the_last_step_with_a_sample(table):
    forecast = table.query("year == 2022").assign(year=2023, y=np.nan, se=np.nan)
    pd.concat([table, forecast]).to_csv("t.csv", index=False)
    run(f"{PANEL} --out a.xlsx")
    sheets = pd.read_excel("a.xlsx", None, engine="calamine")
    theta = sheets["estimates"].pivot(index="area", columns="time", values="theta")
    theta = theta.rename(columns=int)
    np.testing.assert_allclose(sheets["changes"]["theta"], theta[2022] - theta[2021], atol=1e-9)
    assert "theta is the change from 2021 to 2022." in " ".join(sheets["notes"]["note"])


def test_one_period_has_no_changes(table):
    table.query("year == 2020").to_csv("t.csv", index=False)
    assert "--change needs two periods" in run(f"{PANEL} --method direct --change", 2).stderr
    run(f"{PANEL} --method direct --out a.xlsx")
    assert "changes" not in pd.read_excel("a.xlsx", None, engine="calamine")


def test_a_group_that_lacks_a_period_has_no_changes(table):
    short = table.query("year < 2022").assign(sex="M")
    pd.concat([table.assign(sex="F"), short]).to_csv("t.csv", index=False)
    done = run(f"{PANEL} --by sex --change --out a.csv")
    assert "there is no table of changes" in done.stderr
    changes = pd.read_csv("a-changes.csv").dropna(subset="theta")
    assert changes["sex"].tolist() == ["F"] * 10


def test_a_change_from_a_period_to_itself_is_refused():
    assert "must be different periods" in run(f"{PANEL} --change 2021 2021", 2).stderr


def test_the_report_maps_the_changes():
    features = [
        {
            "type": "Feature",
            "properties": {"code": f"{i:03}"},
            "geometry": {"type": "Polygon", "coordinates": [[[i, 0], [i + 1, 0], [i, 1], [i, 0]]]},
        }
        for i in range(10)
    ]
    Path("m.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    run(f"{PANEL} --map m.geojson --ranks --out a.html")
    page = Path("a.html").read_text("utf-8")
    assert "Orange areas fell and purple ones rose" in page
    assert "Rank 1 is the lowest value. In 2022, a typical area" in page
