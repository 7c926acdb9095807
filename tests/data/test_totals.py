"""Rows that sum up the others are named, with a filter that drops them. The tables are made up."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbp_bayes as cb
from cbp_bayes.data.checks.total_rows import find_totals

PLAIN = [f"d{j}" for j in range(12)]
TRACTS = [f"1400000US12086{j:06}" for j in range(12)]


def table(totals, parts, **more):
    """The totals first, each far more precise than the parts."""
    rng, count = np.random.default_rng(0), len(totals) + len(parts)
    se = np.r_[np.full(len(totals), 0.01), rng.uniform(1, 2, len(parts))]
    return pd.DataFrame({"code": totals + parts, "y": rng.uniform(5, 15, count), "se": se, **more})


def found(frame, columns=("code",)):
    return find_totals(frame, columns, y=frame["y"], se=frame["se"])


@pytest.mark.parametrize(
    ("totals", "parts"),
    [
        (["0400000US12"], TRACTS),
        (["E92000001", "E12000001", "E12000002", "K02000001"], [f"E0600{j:04}" for j in range(9)]),
        (["AT", "AT1", "AT2", "AT3"], ["AT11", "AT12", "AT13", "AT21", "AT22", "AT31", "AT32"]),
        (["19000"], [str(19001 + 2 * j) for j in range(12)]),
        (["19"], [str(19001 + 2 * j) for j in range(12)]),
        (["Median of States"], PLAIN),
        (["TOTAL"], PLAIN),
        (["England"], PLAIN),
        (["Ohio"], [f"County {j}, Ohio" for j in range(5)]),
    ],
)
def test_the_filter_drops_just_the_totals(totals, parts, tmp_path):
    frame = table(totals, parts)
    (finding,) = found(frame)
    assert list(finding.rows) == list(range(len(totals)))
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert list(cb.read_table(tmp_path / "t.csv", where=finding.where)["code"]) == parts


@pytest.mark.parametrize(
    "codes",
    [
        [str(j) for j in range(1, 40)],
        [f"d{j}" for j in range(1, 30)],
        [str(j) for j in range(1000, 1030)],
        [f"{100 * j:06}" for j in range(10)],
        ["England", "France", "Germany", *PLAIN],
        ["ALL", "SUM", "ADA", "BUT", "CLA"],
        ["W92000004", *(f"E1200000{j}" for j in range(1, 10))],
        ["Allegheny", "Totnes", "Summit", "National City", "Union", "Total Wreck Hill Mine"],
    ],
)
def test_ordinary_codes_raise_no_alarm(codes):
    assert not found(table([], codes))


def test_one_big_area_at_the_head_of_a_list_is_no_total():
    assert not found(table(["c00"], [f"c{j:02}" for j in range(1, 30)]))


def test_a_total_is_found_by_its_value_alone():
    counts = table([], PLAIN)
    counts.loc[11, "y"] = counts["y"][:11].sum()
    rates = table([], PLAIN)
    weights = rates["se"][1:] ** -2
    rates.loc[0, ["y", "se"]] = np.average(rates["y"][1:], weights=weights), weights.sum() ** -0.5
    sizes = table([], PLAIN, n=[*range(20, 26), 249, *range(21, 25), 24])
    assert [found(frame)[0].where for frame in (counts, rates, sizes)] == [
        ("code!=d11",),
        ("code!=d0",),
        ("code!=d6",),
    ]


def test_from_frame_warns_and_the_result_keeps_it():
    frame = table(["T"], PLAIN, name=["Whole country", *(f"District {c}" for c in PLAIN)])
    with pytest.warns(cb.CbpWarning, match="totals: 'Whole country' .T.*where=\"code!=T\""):
        areas = cb.AreaData.from_frame("y ~ 1", frame, area="code", se="se")
    assert "Whole country" in cb.fit(areas, guard=False).attrs["warnings"]


def test_every_period_of_a_total_is_found():
    frame = pd.concat([table(["Total"], PLAIN)] * 2)
    assert list(found(frame)[0].rows) == [0, 13]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.text(max_size=9) | st.sampled_from(["Total", "00", "US"]), max_size=12))
def test_any_codes_leave_most_rows_alone(codes):
    findings = found(table([], codes))
    assert all(0 < len(finding.rows) < len(codes) for finding in findings)


@pytest.mark.skipif("CBP_REFERENCE" not in os.environ, reason="needs the reference data")
@pytest.mark.parametrize(
    ("name", "column", "count"),
    [
        ("acs_B19013_miami.csv", "GEO_ID", 1),
        ("cdc_diabetes_states.csv", "State", 1),
        ("nci_incd_iowa.csv", "FIPS", 2),
        ("ons_subnational_smokers.csv", "Area Code", 0),
        ("ACS_17_5YR_B19013_with_ann.csv", "GEO.id2", 0),
    ],
)
@pytest.mark.filterwarnings("ignore::cbp_bayes.errors.CbpWarning")
def test_published_tables(name, column, count):
    frame = cb.read_table(Path(os.environ["CBP_REFERENCE"], "wild", name), area=column)
    assert sum(len(finding.rows) for finding in find_totals(frame, [column])) == count
