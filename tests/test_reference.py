"""Comparisons with R packages' results and real Census files.

These files are not part of the project. Set CBP_REFERENCE to the folder that holds them.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cbp_bayes as cb
from cbp_bayes.cli.app import app
from cbp_bayes.core.fay_herriot.mse import eblup_mse

ROOT = Path(os.environ.get("CBP_REFERENCE", ""))
pytestmark = pytest.mark.skipif("CBP_REFERENCE" not in os.environ, reason="no reference data")

MODELS = (
    "milk milk_intercept grapes hospital_linear hospital_cubic hospital_quadratic_outlier "
    "eight_schools state_income_1979 eusilc"
)
PEERS = {
    "cbp": ["cbp_global"],
    "cbp-plugin": ["plugin_global"],
    "obp": ["obp_global", "obpsae_obp"],
    "eblup-reml": ["sae_reml", "metafor_reml", "eblup_reml_global"],
    "eblup-ml": ["sae_ml", "metafor_ml", "eblup_ml_global"],
    "eblup-fh": ["sae_fh", "metafor_pm"],
    "eblup-ure": ["eblup_ure_global"],
    "eblup-adjusted": ["emdi_amrl"],
}


def load(name):
    expected = json.loads((ROOT / "expected" / f"{name}.json").read_text(encoding="utf-8"))
    return expected, pd.read_csv(ROOT / "data" / expected["data"])


def assert_within_se(found, expected, se):
    assert np.abs((np.asarray(found) - expected) / se).max() < 1e-3


@pytest.mark.parametrize("name", MODELS.split())
def test_area_level_models(name):
    expected, data = load(name)
    areas = cb.AreaData.from_frame(expected["formula"], data, area="area", se="se")
    for method, keys in PEERS.items():
        found = cb.fit(areas, method=method)
        assert "guarded" not in found.attrs
        for peer in (expected[key] for key in keys if key in expected):
            assert peer["status"] in ("reference", "derived")
            if "theta" not in peer:
                assert found["tau"] ** 2 == pytest.approx(peer["tau2"], rel=1e-5)
                continue
            assert_within_se(found["theta"], peer["theta"], data["se"])
            if method == "eblup-adjusted":
                # This MSE is a difference that can be near or below zero, which magnifies the
                # 2e-6 by which emdi's search stops short. So it is compared at emdi's own tau.
                ours, mse = eblup_mse(method, areas.X, areas.variance, peer["tau2"]), peer["mse"]
                positive = np.array(mse) > 0
                np.testing.assert_allclose(ours[positive], np.array(mse)[positive], rtol=1e-4)
            elif "mse" in peer:
                np.testing.assert_allclose(found["rmse"] ** 2, peer["mse"], rtol=1e-4)
    points, total = expected["shrinkcbp_sure_points"], areas.variance.sum()
    ours = cb.sure(areas, points["alpha"], np.sqrt(points["tau2"]))
    np.testing.assert_allclose(ours, points["sure"], atol=1e-7 * total)
    best = expected["multitau_best_found"]["sure"]
    assert cb.fit(areas, method="cbp-multitau")["sure"] <= best + 1e-7 * total


def test_shrunken_variances():
    expected, data = load("milk_variances")
    found = cb.fit(cb.AreaData.from_frame("y ~ 1", data, se="se", n="n"), variances="shrink")
    np.testing.assert_allclose(
        found["model_se"] ** 2 * data["n"], expected["limma_squeezevar"]["var_post"]
    )


@pytest.mark.parametrize("name", ["milk", "hospital"])
def test_population_mean(name):
    expected, data = load(f"{name}_population_mean")
    found = cb.population_mean(
        cb.AreaData.from_arrays(data["y"], se=expected["sigma"] / data["n"] ** 0.5)
    )
    peer = expected["compromise_global"]
    assert found["mean"] == pytest.approx(peer["estimate"], rel=1e-7)
    assert found["sure"] == pytest.approx(peer["objective"] + expected["omitted_constant"])
    assert found["alpha"] == pytest.approx(peer["alpha"], abs=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_spatial(method):
    expected, data = load("grapes_spatial")
    areas = cb.AreaData.from_frame(expected["formula"], data, area="area", se="se")
    found = cb.fit(
        areas, method=f"eblup-{method}", neighbours=pd.read_csv(ROOT / "data" / expected["edges"])
    )
    assert_within_se(found["theta"], expected[f"sae_{method}"]["theta"], data["se"])


@pytest.mark.parametrize("crop", ["corn", "soy"])
@pytest.mark.parametrize("rows", ["", "_without_row_33"])
def test_nested(crop, rows):
    expected, data = load("cornsoybean")
    options = {"population": pd.read_csv(ROOT / "data" / expected["means"]), "method": "eblup-reml"}
    for size, key in (("n_pop", "theta"), (None, "theta_infinite_population")):
        units, formula = data.drop(32) if rows else data, f"{crop}_hec ~ corn_pix + soy_pix"
        found = cb.fit_nested(formula, units, area="area", size=size, **options)
        np.testing.assert_allclose(found["theta"], expected[f"sae_{crop}{rows}"][key], rtol=1e-6)


def eusilc(outcome, method="eblup-reml", **options):
    expected, data = load("eusilc_out_of_sample")
    data[outcome] = data[outcome].where(data["in_sample"] == 1)
    areas = cb.AreaData.from_frame(
        f"{outcome} ~ eqsize + cash + self_empl", data, area="area", **options
    )
    return expected, data, cb.fit(areas, method=method)


def test_out_of_sample_and_benchmarking():
    expected, data, found = eusilc("y", var="var")
    assert_within_se(found["theta"], expected["emdi_reml"]["theta"], data["se"])
    seen = data["in_sample"].to_numpy() == 1
    mse = np.array(expected["emdi_reml"]["mse"], dtype=float)
    np.testing.assert_allclose(found["rmse"][seen] ** 2, mse[seen], rtol=1e-4)
    peer = expected["emdi_benchmark"]
    for ours, theirs in (("additive", "raking"), ("ratio", "ratio"), ("mse", "mse_adj")):
        moved = cb.benchmark(found, peer["target"], data["share"], method=ours)
        np.testing.assert_allclose(moved["theta"], peer[theirs], rtol=1e-6)


def test_transforms():
    expected, data, found = eusilc("y", var="var", transform="log")
    peer = expected["emdi_log_reml_bc_crude"]
    np.testing.assert_allclose(found["theta"], peer["theta"], rtol=1e-4)
    np.testing.assert_allclose(found["rmse"] ** 2, peer["mse"], rtol=1e-3)
    expected, data, found = eusilc("p", n="n", transform="arcsine")
    peer = expected["emdi_arcsin_reml_bc"]
    # emdi does not correct unsampled areas, and loses mass above pi / 2 in the unreliable ones.
    sound = ((data["in_sample"] == 1) & ~data["area"].isin(peer["unreliable_areas"])).to_numpy()
    np.testing.assert_allclose(found["theta"][sound], np.array(peer["theta"])[sound], rtol=1e-4)


@pytest.mark.parametrize(
    ("file", "area", "y", "moe", "rows", "censored"),
    [
        ("ACS_17_5YR_B19013_with_ann.csv", "GEO.id", "HD01_VD01", "HD02_VD01", 288, 3),
        ("ACSDT5Y2020.B19013-Data.csv", "GEO_ID", "B19013_001E", "B19013_001M", 4002, 32),
        ("ACSST1Y2022.S1701-Data.csv", "GEO_ID", "S1701_C03_001E", "S1701_C03_001M", 52, 0),
    ],
)
def test_census_files_run_as_they_are(tmp_path, file, area, y, moe, rows, censored):
    source, out = ROOT / "wild" / file, tmp_path / "out.csv"
    options = ["--formula", f"{y} ~ 1", "--area", area, "--moe", moe, "--out", str(out)]
    assert CliRunner().invoke(app, ["estimate", str(source), *options]).exit_code == 0
    table, raw = pd.read_csv(out), pd.read_csv(source, skiprows=[1], encoding="utf-8-sig")
    assert list(table["area"]) == list(raw[area])
    assert (len(table), table["theta"].isna().sum()) == (rows, censored)
    np.testing.assert_array_equal(table["direct"], pd.to_numeric(raw[y], errors="coerce"))


def test_saipe_loads():
    table = cb.read_table(ROOT / "wild" / "saipe_est19all.csv")
    assert table.shape == (3194, 31)
    assert table.columns.is_unique
    assert table["County FIPS Code"][2] == "001"
