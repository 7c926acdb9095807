"""Respondent rows and survey designs, on simulated surveys."""

import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import hadamard

import cbp_bayes as cb
from cbp_bayes.data.surveys import precision

svy, pl = pytest.importorskip("svy"), pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
DESIGN = {"weights": "w", "strata": "stratum", "psu": "psu"}


def survey(rng, psus=(1, 2, 3, 6) * 5, rho=0.3, take=6):
    """Each area has its number of PSUs, which are paired at random into strata. The truth is 0."""
    area = rng.permutation(np.repeat(np.arange(len(psus)), psus))
    psu = np.repeat(np.arange(len(area)), take)
    y = np.sqrt(rho) * rng.normal(size=len(area))[psu] + np.sqrt(1 - rho) * rng.normal(
        size=len(psu)
    )
    columns = {"area": area[psu], "stratum": psu // 2, "psu": psu % 2, "y": y}
    return pd.DataFrame(columns).assign(w=rng.uniform(1, 3, len(psu)))


def read(units, formula="y ~ 1", count=20, **options):
    options = {"area": "area", "population": {"area": np.arange(count)}} | options
    return cb.AreaData.from_units(formula, units, **options)


def with_fay(units, rho=0.5):
    signs = hadamard(32)[:, 1:].T[units["stratum"]] * (2 * units[["psu"]].to_numpy() - 1)
    weights = units[["w"]].to_numpy() * (1 + (1 - rho) * signs)
    return units.join(pd.DataFrame(weights, columns=[f"w{r + 1}" for r in range(32)]))


UNITS = with_fay(survey(np.random.default_rng(1)))
FAY = {"weights": "w", "replicates": "w[0-9]+", "replicate_method": "fay", "fay": 0.5}


def literal_variance(scores, table, clusters, sizes):
    """The textbook recursion over stages, for one stratum."""
    if not clusters:
        return 0
    groups = table.groupby(clusters[0])
    totals = np.array([scores[rows.index].sum() for _, rows in groups])
    f = len(totals) / table[sizes[0]].iloc[0]
    later = sum(literal_variance(scores, rows, clusters[1:], sizes[1:]) for _, rows in groups)
    return (1 - f) * len(totals) * totals.var(ddof=1) + f * later


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 3))
def test_stages_match_the_textbook_recursion(seed, depth):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(np.indices((2, 3, 2, 2)).reshape(4, -1).T, columns=list("sabc"))
    table = table.assign(area=rng.permutation(24) % 3, y=rng.normal(size=24), A=7, B=5, C=4)
    table["w"], clusters, sizes = rng.uniform(1, 3, 24), list("abc")[:depth], list("ABC")[:depth]
    areas = read(table, count=3, weights="w", strata="s", psu=clusters, fpc=sizes)
    for area in range(3):
        w = table["w"] * (table["area"] == area)
        scores = w * (table["y"] - np.average(table["y"], weights=w)) / w.sum()
        wanted = sum(
            literal_variance(scores, rows, clusters, sizes) for _, rows in table.groupby("s")
        )
        assert areas.direct_se[area] ** 2 == pytest.approx(wanted)


@pytest.mark.parametrize("options", [DESIGN, FAY], ids=["linearised", "replicates"])
def test_modelled_variances_are_right_even_within_one_psu(options, monkeypatch):
    monkeypatch.setattr(precision, "_SVY_SCORES", 0)
    rng, used, true = np.random.default_rng(2), [], []
    for _ in range(25):
        units = survey(rng)
        used.append(cb.fit(read(with_fay(units), **options))["model_se"] ** 2)
        share = units["w"] / units.groupby("area")["w"].transform("sum")
        psus = share.groupby([units["area"], units["stratum"], units["psu"]]).sum()
        true.append(
            0.3 * (psus**2).groupby("area").sum() + 0.7 * (share**2).groupby(units["area"]).sum()
        )
    by_psus = np.reshape(used, (-1, 4)).mean(axis=0) / np.reshape(true, (-1, 4)).mean(axis=0)
    np.testing.assert_allclose(by_psus, 1, atol=0.2)


def test_an_area_within_one_psu_is_named_and_not_exact():
    with pytest.warns(cb.CbpWarning, match=r"within one PSU for 5 areas \(0, 4"):
        areas = read(UNITS, **DESIGN)
    found = cb.bootstrap(areas, draws=200, rng=1)["estimates"].sel(area=0)
    assert (found["direct_se"], found["df"], found["n_psu"]) == (0, 0, 1)
    assert found["upper"] > found["lower"]
    assert found["deff"] == pytest.approx(6 / found["effective_n"])
    assert found["deff"] > 1.5


def test_replicates_reveal_the_design():
    linearised, replicated = read(UNITS, **DESIGN), read(UNITS, **FAY)
    np.testing.assert_array_equal(replicated.df, linearised.df)
    np.testing.assert_array_equal(replicated.extras["n_psu"], linearised.extras["n_psu"])
    with pytest.warns(cb.CbpWarning, match="0.25 times the variance"):
        read(UNITS, **FAY | {"replicate_method": "brr", "fay": None})


def test_a_ready_sample_brings_its_design():
    data = pl.from_pandas(UNITS)
    for design, options in (
        (svy.Design(stratum="stratum", psu="psu", wgt="w"), DESIGN),
        (svy.Design(wgt="w", rep_wgts=svy.BrrWgts(prefix="w", n_reps=32, fay_coef=0.5)), FAY),
    ):
        sample = svy.Sample(data, design)
        assert cb.fit(read(sample)).equals(cb.fit(read(UNITS, **options)))
    with pytest.raises(cb.InputError, match="own design, so psu="):
        read(sample, psu="psu")


def test_a_ready_samples_calibration_counts():
    data = pl.from_pandas(UNITS[["area", "stratum", "psu", "y", "w"]].assign(high=UNITS["y"] > 0))
    sample = svy.Sample(data, svy.Design(stratum="stratum", psu="psu", wgt="w"))
    sample = sample.weighting.poststratify({True: 500, False: 400}, cells="high")
    theirs = {e.by_level[0]: e.se for e in sample.estimation.mean("y", by="area").estimates}
    np.testing.assert_allclose(read(sample).direct_se, pd.Series(theirs).sort_index(), atol=1e-9)


def test_a_domain_keeps_the_whole_design():
    inside = (UNITS["y"] > 0).to_numpy()
    domain = read(UNITS, **DESIGN, domain=inside)
    unweighted = read(UNITS.assign(w=UNITS["w"] * inside), **DESIGN)
    np.testing.assert_allclose(domain.direct_se, unweighted.direct_se)


def test_shared_psus_are_noticed():
    assert not any("share PSUs" in text for text in read(UNITS, **DESIGN).warnings)
    crossing = UNITS.assign(area=np.arange(len(UNITS)) % 6)
    with pytest.warns(cb.CbpWarning, match="share PSUs"):
        read(crossing, count=6, **DESIGN)
    independent = crossing.assign(y=np.random.default_rng(3).normal(size=len(UNITS)))
    assert not any("share PSUs" in text for text in read(independent, count=6, **DESIGN).warnings)


def test_a_lone_psu_gets_a_stated_rule():
    with pytest.warns(cb.CbpWarning, match=r'one PSU in 1 stratum \(0\).*lonely_psu="adjust"'):
        read(UNITS[6:], **DESIGN)


def test_a_stratum_that_was_counted_in_full_is_exact():
    areas = read(UNITS.assign(N=np.where(UNITS["area"] == 3, 36, 500)), strata="area", fpc="N")
    assert list(np.flatnonzero(areas.exact)) == [3]


def test_proportions_get_effective_counts():
    areas = read(UNITS.assign(y=UNITS["y"] > 0), **DESIGN, transform="arcsine", percent=True)
    np.testing.assert_allclose(areas.counts.size, areas.extras["effective_n"])
    np.testing.assert_allclose(100 * areas.counts.events / areas.counts.size, areas.direct)
    np.testing.assert_allclose(areas.variance, 1 / (4 * areas.counts.size))
    assert (areas.counts.size < areas.n).all()


def first(name, value):
    return {name: UNITS[name].astype(float).mask(UNITS.index == 0, value)}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (first("w", -1), DESIGN, "'w' is missing or negative for 1 of"),
        (first("w", np.nan), DESIGN, "'w' is missing or negative"),
        (first("stratum", np.nan), DESIGN, r"'stratum', given as strata=, has no code.*\(1\)"),
        (first("psu", np.nan), DESIGN, "'psu', given as psu="),
        ({"N": 1}, DESIGN | {"fpc": "N"}, "below the sample size in 30 strata"),
        ({}, DESIGN | {"fpc": "w"}, "varies within"),
        ({}, DESIGN | {"size": "N"}, "fpc="),
        ({}, {"psu": "area"}, "no area has respondents in two PSUs"),
        ({}, FAY | {"replicates": "rep.*"}, "matches no column"),
        ({}, FAY | {"replicates": "w.*"}, "'w', which is the main weight"),
        ({}, FAY | {"fay": None}, "fay=0.5"),
        ({}, FAY | {"replicate_method": None}, "needs replicate_method="),
        ({"w": UNITS["w"] * 100}, FAY, "replicate_factors=True"),
        (first("w7", np.nan), FAY, "'w7' is missing"),
        ({}, DESIGN | {"fay": 0.5}, "fay= has no meaning without replicates="),
    ],
)
def test_bad_designs_are_named(columns, options, message):
    with pytest.raises(cb.InputError, match=message):
        read(UNITS.assign(**columns), **options)


def test_only_a_design_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "svy", None)
    assert read(UNITS, weights="w").sampled.all()
    with pytest.raises(cb.InputError, match=r"pip install.*\[survey\]"):
        read(UNITS, **DESIGN)


@pytest.mark.parametrize(("name", "value"), [("w", 0), ("y", np.nan)])
def test_respondents_with_no_weight_or_answer_are_counted_out(name, value):
    with pytest.warns(cb.CbpWarning, match="left out of the means: 1 with"):
        areas = read(UNITS.assign(**first(name, value)), weights="w")
    assert cb.fit(areas).equals(cb.fit(read(UNITS[1:], weights="w")))


def test_true_and_false_are_one_and_zero():
    high = UNITS["y"] > 0
    areas = read(UNITS.assign(y=high.map({True: "TRUE", False: "FALSE"})))
    np.testing.assert_allclose(areas.direct, high.groupby(UNITS["area"]).mean())


def test_a_census_ignores_its_weights():
    units = pd.DataFrame({"area": [0, 0, 1, 1, 2, 2], "y": [0, 10, 1, 3, 2, 7], "w": [1, 9] * 3})
    areas = read(units, population={"area": [0, 1, 2], "N": [2, 9, 9]}, size="N", weights="w")
    assert cb.fit(areas)["theta"][0] == 5


def test_population_sizes_count_on_the_arcsine_scale():
    units = pd.DataFrame({"area": np.repeat([0, 1, 2], 45), "y": np.arange(135) % 2})
    areas = read(units, population={"area": [0, 1, 2], "N": 50}, size="N", transform="arcsine")
    np.testing.assert_allclose(np.sqrt(areas.variance), np.sqrt(5 / 49 / 180))


def test_each_period_has_its_own_direct_estimates():
    units = UNITS.assign(year=2020 + np.arange(len(UNITS)) % 3)
    areas = read(units, weights="w", time="year")
    for at, (_, rows) in enumerate(units.groupby("year")):
        wanted = read(rows, weights="w").direct_se
        np.testing.assert_allclose(areas.panel.grid(areas.direct_se)[at], wanted)


def test_a_jackknife_finds_its_scales_and_strata_outside_the_domain():
    own = (2 * UNITS["stratum"] + UNITS["psu"]).to_numpy()[:, None]
    factors = np.where(own // 2 == np.arange(60) // 2, 2.0 * (own != np.arange(60)), 1)
    units = UNITS.join(pd.DataFrame(factors).add_prefix("jk"))
    options = {"weights": "w", "replicates": "jk", "replicate_method": "jkn"}
    options |= {
        "replicate_factors": True,
        "domain": (UNITS["area"] % 8 != 0).to_numpy() & (own[:, 0] % 5 > 0),
    }
    stated = read(units, **options | DESIGN, replicate_scale=0.5)
    for more in ({}, {"strata": "stratum"}):
        found = read(units, **options | more)
        np.testing.assert_allclose([found.direct_se, found.df], [stated.direct_se, stated.df])
