from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb

PAPER = Path(__file__).parents[2] / "examples" / "paper_table_1.csv"
SE = np.linspace(0.5, 1.5, 12)


def scenario(rng, tau=1.0):
    truth = rng.normal(0, tau, 12)
    return cb.AreaData.from_arrays(rng.normal(truth, SE), se=SE), truth


@pytest.mark.slow
def test_scores_match_theory_within_their_errors():
    methods = {"direct": {"method": "direct", "draws": 50}, "half": lambda areas, rng: areas.y / 2}
    study = cb.studies.run(scenario, methods, settings={"tau": [1, 2]}, replications=150, rng=1)
    direct, half = study.isel(method=0), study.isel(method=1)
    assert direct["mspe"][0] == pytest.approx(float(direct["mspe"][1]))  # common random numbers
    assert (abs(direct["mspe"] - SE @ SE) < 4 * direct["mspe_se"]).all()
    np.testing.assert_allclose(direct["mspe_se"], np.sqrt(2 * np.sum(SE**4) / 150), rtol=0.35)
    assert (abs(half["mspe"] - (SE @ SE + 12 * study["tau"] ** 2) / 4) < 4 * half["mspe_se"]).all()
    assert (abs(direct["coverage"] - 0.95) < 4 * direct["coverage_se"]).all()
    np.testing.assert_allclose(direct["width"], 2 * 1.959964 * SE.mean())
    assert half["coverage"].isnull().all()


def test_a_batch_fitted_at_once_agrees_with_single_fits():
    methods = {name: name for name in ("cbp", "cbp-plugin", "obp")}
    methods |= {f"{n} alone": lambda areas, rng, n=n: cb.fit(areas, method=n) for n in methods}
    study = cb.studies.run("ignored-size", methods, settings={"rho": 0.5}, replications=60, rng=1)
    np.testing.assert_allclose(study["mspe"][0, :3], study["mspe"][0, 3:], rtol=2e-3)


@pytest.mark.parametrize("row", [(10, 1, 0.0), (50, 4, 0.5)])
@pytest.mark.slow
def test_rows_of_table_1(row):
    setting = dict(zip(("K", "sigma2", "rho"), row, strict=True))
    study = cb.studies.run("population-mean", settings=[setting], rng=1)
    printed = pd.read_csv(PAPER, comment="#", index_col=[0, 1, 2]).loc[row]
    np.testing.assert_allclose(study["relative_mspe"][0], printed, rtol=0.1)


def test_the_gap_to_the_oracle_closes():
    study = cb.studies.run(
        "oracle", ["cbp", "oracle"], settings={"K": [10, 50, 400]}, replications=300, rng=1
    )
    gap = study["excess_mse"].sel({"method": "cbp"}).to_numpy()
    assert gap[0] > 2 * gap[1] > 4 * gap[2] > 0
    assert cb.studies.plot(study).get_xlabel() == "K"


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("name", cb.studies.NAMES)
def test_every_built_in_study_runs_and_plots(name):
    from cbp_bayes.studies.catalogue import STUDIES

    study = cb.studies.run(name, settings=STUDIES[name].settings[-1:], replications=2, rng=1)
    assert (study["mspe"] > 0).all()
    assert len(cb.studies.plot(study).get_legend().get_texts()) == study.sizes["method"]


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.slow
def test_pymc_is_a_method():
    methods = {"pymc": {"engine": "pymc", "draws": 100, "tune": 100, "chains": 1}, "cbp": "cbp"}
    study = cb.studies.run(scenario, methods, replications=2, rng=1)
    assert (study["width_ratio"] < 1).all()
