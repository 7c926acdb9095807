"""Direct estimates and their errors against R's survey package, read through $CBP_REFERENCE."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.data.surveys import precision

FOLDER = Path(os.environ.get("CBP_REFERENCE", "absent"))
pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="CBP_REFERENCE is not set"),
    pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning"),
]
pytest.importorskip("svy")


def replicated(stem, method, centre="mean", **more):
    return {
        "replicates": f"{stem}[0-9]+",
        "replicate_method": method,
        "replicate_centre": centre,
        "replicate_factors": True,
    } | more


NESTED, DISTRICTS = {"strata": "stratum", "psu": "psu"}, {"psu": "district"}
ACS = {"weights": "PWGTP", "replicates": "PWGTP[0-9]+", "replicate_method": "acs"}
TWO_STAGE = {"psu": ["district", "school"], "fpc": ["fpc1", "fpc2"], "weights": None}
#: For each file, the arguments for the results whose names start in each way.
DESIGNS = {
    "acs_pums": {"age_by_race_replicate_mean": ACS | {"replicate_centre": "mean"}, "": ACS},
    "apiclus1": {
        "fpc": DISTRICTS | {"fpc": "fpc"},
        "no_fpc": DISTRICTS,
        "jk1_mse": replicated("jk", "jk1", "estimate"),
        "jk1": replicated("jk", "jk1"),
        "bootstrap_mse": replicated("boot", "bootstrap", "estimate"),
        "bootstrap": replicated("boot", "bootstrap"),
    },
    "apiclus2": {
        "two_stage": TWO_STAGE,
        "first_stage": DISTRICTS | {"fpc": "fpc1"},
        "no_fpc": {"psu": ["district", "school"]},
    },
    "apistrat": {
        "fpc": {"strata": "stype", "fpc": "fpc"},
        "no_fpc": {"strata": "stype"},
        "weights_only": {"psu": "school"},
        "districts": DISTRICTS | {"strata": "stype"},
        "jkn": replicated("jk", "jkn", strata="stype", fpc="fpc"),
    },
    "dhs_model": {"": NESTED | {"psu": ["psu", "household"]}},
    "king_brfss": {"": {"strata": "stratum"}},
    "nhanes": {
        "by": NESTED,
        **{f"lonely_{r}": NESTED | {"lonely_psu": r} for r in precision._LONELY},
        **{
            stem + end: replicated(stem[:4].rstrip("n"), stem, centre, **more)
            for stem, more in (("jkn", {}), ("brr", {}), ("fay", {"fay": 0.3}), ("bootstrap", {}))
            for end, centre in (("_mse", "estimate"), ("", "mean"))
        },
    },
    "scd": {"by_stratum": NESTED, "brr_by_stratum": replicated("brr", "brr")},
}


def respondents(found, name):
    table = pd.read_csv(FOLDER / "data" / found["data"])
    if "factors" in found:
        factors = pd.read_csv(FOLDER / "data" / found["factors"])
        table = table.merge(factors, on=[c for c in factors if c in table], how="left")
    if name.startswith("lonely"):
        table = table[~(table["stratum"].isin([75, 80]) & (table["psu"] == 2))]
    if name.startswith("jkn_fpc"):
        same = table["stype"].to_numpy() == table["stype"].to_numpy()[:, None]
        factors = np.where(same, same.sum(0) / (same.sum(0) - 1), 1) * (1 - np.eye(len(table)))
        table = table.join(pd.DataFrame(factors).add_prefix("jk"))
    return table[table["year"] == 2013] if name.endswith("2013") else table


def results(file):
    found = json.loads((FOLDER / "expected" / f"survey_{file}.json").read_text())
    for name, wanted in found.get("results", found).items():
        design = next((d for start, d in DESIGNS[file].items() if name.startswith(start)), None)
        if isinstance(wanted, dict) and design is not None:
            table, by = respondents(found, name), wanted["by"]
            population = pd.DataFrame({by: np.atleast_1d(wanted["area"])})
            options = {"area": by, "population": population, "weights": "weight"} | design
            yield name, wanted, cb.AreaData.from_units(f"{wanted['outcome']} ~ 1", table, **options)


@pytest.mark.parametrize("limit", [np.inf, 0], ids=["svy", "own"])
@pytest.mark.parametrize("file", DESIGNS)
def test_estimates_errors_and_df_match(file, limit, monkeypatch):
    monkeypatch.setattr(precision, "_SVY_SCORES", limit)
    found = list(results(file))
    assert found
    for name, wanted, areas in found:
        y, se = (np.array(wanted[key], dtype=float) for key in ("y", "se"))
        np.testing.assert_allclose(areas.direct, y, rtol=1e-9, err_msg=name)
        np.testing.assert_allclose(areas.direct_se, se, rtol=1e-8, atol=1e-9, err_msg=name)
        assert not areas.exact.any()
        if "n_psu" in wanted:
            np.testing.assert_array_equal(areas.df, wanted["df"], err_msg=name)


def test_replicates_reveal_no_more_df_than_the_design_has():
    found = {name: areas.df for name, _, areas in results("nhanes")}
    for name in ("jkn", "brr", "fay", "bootstrap"):
        assert (found[name] <= found["by_area"]).all()
        assert (found[name] >= found["by_area"] - 1).all()
