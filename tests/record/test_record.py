"""A result's record: how it is stored, and how those of earlier releases are read."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.errors import Notice
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.record import ModelSpec, Record, annotated, record_of
from cbp_bayes.results.container import estimates_of

SAVED = Path(__file__).parents[1] / "results"
NOTICE = Notice(named_areas(["a", "b"]) + phrase(" lack {n=}."), "areas", ("sex F",))


def test_a_record_comes_back_from_a_file_with_both_wordings(tmp_path):
    spec = ModelSpec(spatial=True, spread="~ x")
    record = Record(model_spec=spec, columns={"n": "size"}, by_columns=["a"], warnings=(NOTICE,))
    cb.save(annotated(xr.Dataset(attrs={"mine": 1}), record), tmp_path / "record.nc")
    loaded = cb.load(tmp_path / "record.nc")
    assert (record_of(loaded).spec, record_of(loaded).columns) == (spec, {"n": "size"})
    assert loaded.attrs["warnings"] == "areas: sex F: 2 areas (a, b) lack n=."
    by_command = annotated(loaded, Record(command="cbp-bayes estimate"))
    assert by_command.attrs["warnings"] == "areas: sex F: 2 areas (a, b) lack --n."
    assert by_command.attrs["mine"] == 1


def test_warnings_that_a_user_has_edited_are_read_as_they_stand():
    edited = annotated(xr.Dataset(), Record(warnings=(NOTICE,))).assign_attrs(warnings="Mine.")
    assert list(map(str, record_of(edited).warnings)) == ["Mine."]


def test_only_the_record_knows_the_attributes():
    package = Path(cb.__file__).parent
    by_key = re.compile(r"\.attrs(\[|\.get\(|\.keys\()|in \S*\.attrs\b|assign_attrs\(")
    # These use the attributes of a pandas frame, the file's root, one variable, or PyMC's group.
    keys = "[\"'](labels|scale|source|flags)[\"']"
    others = re.compile(rf"record/|files/|datasets/|storage\.py|{keys}|stats\.attrs\.items")
    lines = [
        f"{file.relative_to(package).as_posix()}: {line.strip()}"
        for file in package.rglob("*.py")
        for line in file.read_text("utf-8").splitlines()
        if by_key.search(line)
    ]
    assert lines
    assert [line for line in lines if not others.search(line)] == []


@pytest.mark.parametrize("name", ["format_version_1.nc", "earlier_pymc.nc", "earlier_groups.nc"])
def test_an_earlier_result_has_a_table_plots_and_a_report(name, tmp_path):
    result = cb.load(SAVED / name)
    assert "cbp_model_spec" not in estimates_of(result, stacked=True).attrs
    assert cb.summary(result)["theta"].notna().all()
    cb.write_report(result, tmp_path / "old.html")
    page = (tmp_path / "old.html").read_text(encoding="utf-8")
    assert "This is a Fay–Herriot model with the formula y ~ x" in page
    assert "data:image" in page


def test_an_earlier_pymc_result_gets_its_whole_model():
    # cb.sample on six made-up areas with n= and covariate_se=, by the release 9106df1
    record = record_of(cb.load(SAVED / "earlier_pymc.nc")["estimates"])
    assert record.spec == ModelSpec(noisy_covariates=True, size_spread=True, size_trend=True)
    assert record.noisy_covariates == "x"


def test_an_earlier_warning_still_names_its_areas(tmp_path):
    # cbp-bayes estimate --by sex on made-up areas with labels, by the release 9106df1
    cb.write_table(cb.load(SAVED / "earlier_groups.nc"), tmp_path / "old.xlsx")
    notes = pd.read_excel(tmp_path / "old.xlsx", "notes", engine="calamine")
    assert re.search(r"Sex f: .*1 area \(Place c\)", " ".join(notes["note"]))


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("sizes", [{"n": "n"}, {}], ids=["sizes", "errors alone"])
def test_integrate_is_advised_only_where_it_allows_for_size(sizes):
    rng = np.random.default_rng(1)
    n = rng.integers(10, 300, 80)
    se = 3 / np.sqrt(n)
    table = pd.DataFrame({"y": rng.normal(np.log(n), 0.3 + se), "se": se, "n": n})
    table.loc[0, "y"] = np.nan
    areas = cb.AreaData.from_frame("y ~ 1", table, se="se", **sizes)
    trend = cb.diagnose(cb.fit(areas, method="cbp")).findings.loc["mean_trend"]
    assert trend["flagged"]
    assert ("cb.integrate" in trend["advice"]) == bool(sizes)
    assert record_of(cb.integrate(areas, rng=1)["estimates"]).spec.size_trend == bool(sizes)


def test_a_users_own_attributes_are_never_taken_for_the_record(milk, tmp_path):
    mine = {"model": "B", "model_spec": "v2", "respondents": 1200, "notices": "Crown copyright"}
    plain = cb.fit(milk)
    assert record_of(plain.assign_attrs(mine)) == record_of(plain)
    cb.write_table(plain.assign_attrs(mine), tmp_path / "mine.xlsx")
    sheets = pd.read_excel(tmp_path / "mine.xlsx", None, engine="calamine", dtype=str)
    cells = {cell for sheet in sheets.values() for cell in sheet.to_numpy().ravel()}
    assert {"B", "v2", "1200", "Crown copyright"} <= cells


def test_a_model_of_a_later_release_is_refused_by_name(milk):
    later = cb.fit(milk).assign_attrs(cbp_model_spec='{"link": "log"}')
    with pytest.raises(cb.InputError, match=r"later release, whose model has link\. Upgrade"):
        cb.summary(later)


@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_an_earlier_size_model_has_a_trend_only_if_it_was_free(slope):
    old = xr.Dataset({"size_power": 0.5, "size_slope": slope}, attrs={"method": "hierarchical"})
    assert record_of(old).spec == ModelSpec(size_spread=True, size_trend=slope != 0)


def test_the_data_show_their_facts_as_attributes():
    table = pd.DataFrame({"k": [3, 5, 9, 4, 6], "n": 20})
    areas = cb.AreaData.from_frame("k ~ 1", table, events="k", n="n")
    assert areas.attrs == {"counts": "binomial"}
