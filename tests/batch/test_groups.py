import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.batch import workers
from cbp_bayes.record import Record
from cbp_bayes.record.groups import with_group_records
from cbp_bayes.results.container import unpack
from cbp_bayes.results.parts.split import groups_of

MILK = cb.datasets.milk()
LONG = pd.concat([MILK.assign(year=2000 + k, y=MILK["y"] + k) for k in range(4)])
LONG = LONG.sample(frac=0.95, random_state=1)
pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


def by_year(table=LONG, **options):
    return cb.estimate_by(
        "y ~ 1", table, **{"by": "year", "area": "area", "se": "se", "rng": 1} | options
    )


def assert_same(first, second):
    assert all(group.identical(unpack(second)[name]) for name, group in unpack(first).items())


def test_each_group_is_its_own_fit_in_input_order(tmp_path):
    result = by_year(draws=200)
    table = cb.summary(result)
    assert list(table.index) == list(zip(LONG["year"], LONG["area"], strict=True))
    areas = cb.AreaData.from_frame("y ~ 1", LONG[LONG["year"] == 2002], area="area", se="se")
    alone = cb.bootstrap(areas, draws=200, rng=int(result["estimates"]["seed"].sel(year=2002)))
    np.testing.assert_allclose(table.loc[2002, "lower"], alone["estimates"]["lower"])
    fewer = cb.summary(by_year(LONG[LONG["year"] >= 2002], draws=200))
    pd.testing.assert_frame_equal(fewer.loc[2002], table.loc[2002])
    cb.save(result, tmp_path / "stack.nc")
    assert_same(cb.load(tmp_path / "stack.nc"), result)


def test_a_bad_group_is_named_and_the_rest_are_kept():
    bad = LONG.assign(se=LONG["se"].mask((LONG["year"] == 2001) & (LONG["area"] == 7), -1))
    with pytest.warns(cb.CbpWarning, match=r"year 2001 was not fitted.*negative.*\(7\)"):
        result = by_year(bad, engine="point")
    assert set(cb.summary(result).index.get_level_values("year")) == {2000, 2002, 2003}
    assert "negative" in result["error"].sel(year=2001).item()


def test_processes_give_the_same_numbers():
    assert_same(by_year(workers=2), by_year())
    options = {"settings": {"K": 10}, "replications": 6, "rng": 1}
    assert cb.studies.run("oracle", workers=2, **options).identical(
        cb.studies.run("oracle", **options)
    )


@pytest.mark.slow
def test_dask_loses_nothing_when_a_worker_dies():
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    many = pd.concat([MILK.assign(year=k, y=MILK["y"] + k) for k in range(20)])
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, finished_at_kill = psutil.Process(cluster.workers[0].pid), []

        def kill_when_busy():
            for _ in range(6000):
                kinds = list(cluster.scheduler.task_prefixes.values())
                if done := sum(kind.state_counts["memory"] for kind in kinds):
                    victim.kill()
                    finished_at_kill.append(done)
                    return
                time.sleep(0.01)

        killer = threading.Thread(target=kill_when_busy)
        killer.start()
        found = by_year(many, scheduler=client)
        killer.join()
        assert 0 < finished_at_kill[0] < 20
        assert_same(found, by_year(many))
        options = {"settings": {"K": 10}, "replications": 4, "rng": 1}
        spread = cb.studies.run("oracle", scheduler=cluster.scheduler_address, **options)
        assert spread.identical(cb.studies.run("oracle", **options))


def test_a_killed_process_loses_only_its_own_task():
    def task(item):
        return os.kill(os.getpid(), signal.SIGTERM) if item == 2 else item**2

    found = workers.run_tasks(task, range(6), "", 2, None, lost=lambda reason: reason)
    assert found[:2] + found[3:] == [0, 1, 9, 16, 25]
    assert "killed" in found[2]


@pytest.mark.slow
def test_a_scheduler_with_no_workers_and_one_that_stops(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_WARN_AFTER", 0.1)
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster:
        address = cluster.scheduler_address
        with monkeypatch.context() as patch:
            patch.setattr(workers, "_GIVE_UP_AFTER", 2)
            with pytest.warns(cb.CbpWarning, match="Waiting for one"):
                assert "no workers" in workers.run_tasks(abs, [1], "", 1, address, lost=str)[0]
        cluster.scale(1)
        stream = workers._on_dask(time.sleep, [0.1] * 50, address)
        found = [next(stream)]
        cluster.sync(cluster.scheduler.close)
        found += stream
    assert sorted(row for row, _ in found) == list(range(50))
    assert found[0][1] is None
    assert "connection" in found[-1][1].reason


def test_several_columns_name_the_groups(tmp_path):
    table = pd.concat([LONG.assign(sex="F"), LONG.assign(sex="M", y=2 * LONG["y"])])
    table["name"] = "Area " + table["area"].astype(str)
    result = by_year(table, by=["sex", "year"], engine="point")
    found = cb.summary(result).reset_index()
    assert list(found.columns[:5]) == ["sex", "year", "area", "label", "theta"]
    for ours, theirs in (("sex", "sex"), ("year", "year"), ("label", "name"), ("direct", "y")):
        assert list(found[ours]) == list(table[theirs])
    scope = {"cb": cb, "TABLE": table}
    exec(result.attrs["code"], scope)
    cb.save(result, tmp_path / "stack.nc")
    assert scope["result"].identical(result)
    assert cb.load(tmp_path / "stack.nc").identical(result)


def test_names_and_seeds():
    two = LONG[LONG["year"] < 2002]
    composed = two["year"].map({2000: "\u00e9t\u00e9", 2001: "hiver"})
    mixed = composed.mask((composed != "hiver") & (two["area"] % 2 == 0), "e\u0301te\u0301")
    first = by_year(two.assign(year=composed), draws=50)["estimates"]
    second = by_year(two.assign(year=mixed), draws=50, rng=None, random_seed=1)["estimates"]
    np.testing.assert_array_equal(first["lower"], second["lower"])
    with pytest.warns(cb.CbpWarning, match="'age/sex' cannot be a name.*called 'group'"):
        assert (
            "group"
            in by_year(two.rename(columns={"year": "age/sex"}), by="age/sex", engine="point").dims
        )


def test_attributes_that_differ_become_variables():
    own = [
        Record(max_rhat=1.0, divergences=0),
        None,
        Record(max_rhat=1.2, divergences=3, guarded=1),
    ]
    found = with_group_records(xr.Dataset(coords={"g": list("abc")}), own, "g")
    np.testing.assert_array_equal(found["max_rhat"], [1.0, np.nan, 1.2])
    assert (found.attrs["max_rhat"], found.attrs["divergences"]) == (1.2, 3)
    assert "guarded" in found
    assert "guarded" not in found.attrs


def test_each_group_takes_its_own_variances():
    table = pd.concat([MILK.assign(year=k, y=MILK["y"] * k, se=MILK["se"] * k) for k in (1, 100)])
    posterior = by_year(table, n="n", variances="shrink", draws=400)
    se = by_year(table, variances=posterior, engine="point")["model_se"]
    np.testing.assert_allclose(se.sel(year=100), 100 * se.sel(year=1), rtol=0.05)
    np.testing.assert_allclose(se.sel(year=1), MILK["se"], rtol=0.3)


def test_each_group_chooses_its_own_terms():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(120, 3)), columns=["a", "b", "y"])
    table = table.assign(area=np.arange(120) % 60, g=np.repeat(["a", "b"], 60), se=0.7)
    table["y"] += 4 * table["a"].where(table["g"] == "a", table["b"])
    found = cb.estimate_by(
        "y ~ a + b", table, by="g", area="area", se="se", select="bic", engine="point"
    )
    assert list(found["selected"]) == ["a", "b"]
    assert found.attrs["formula"] == "y ~ a + b"
    own = dict(groups_of(found))["g b"]["estimates"]
    assert (own.attrs["formula"], list(own["coef"])) == ("y ~ b", ["Intercept", "b"])


def test_groups_of_respondents_are_domains_of_the_design():
    pytest.importorskip("svy")
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"area": np.arange(240) // 30, "psu": np.arange(240) // 5, "w": 2.0})
    units = units.assign(y=rng.normal(size=240), sex=np.where(rng.random(240) < 0.3, "F", "M"))
    options = {"area": "area", "population": pd.DataFrame({"area": range(9)}), "weights": "w"}
    found = cb.estimate_by(
        "y ~ 1", units, by="sex", psu="psu", strata="area", engine="point", **options
    )
    women = (units["sex"] == "F").astype(float)
    mean = (women * units["y"]).groupby(units["area"]).sum() / women.groupby(units["area"]).sum()
    scores = (
        women
        * (units["y"] - units["area"].map(mean))
        / women.groupby(units["area"]).transform("sum")
    )
    totals = scores.groupby([units["area"], units["psu"]]).sum()
    table = cb.summary(found).loc["F"]
    np.testing.assert_allclose(table["direct_se"][:8], np.sqrt(6 * totals.groupby("area").var()))
    assert {"n", "df", "deff", "effective_n"} <= set(table)
    assert not table["sampled"][8]


def test_groups_with_their_own_areas_take_room_for_their_rows_alone(tmp_path, monkeypatch):
    table = pd.concat(
        [MILK[:10].assign(year=k, area=MILK["area"][:10] + 10 * k) for k in range(12)]
    )
    table = table.sample(frac=1, random_state=1)
    options = {"method": "direct", "draws": 300}
    dense = by_year(table, **options)
    monkeypatch.setattr("cbp_bayes.results.parts.ragged._WORTHWHILE", 0)
    result = by_year(table, **options)
    cb.save(result, tmp_path / "a.nc")
    assert (tmp_path / "a.nc").stat().st_size < 2 * 120 * 300 * 8
    loaded = cb.load(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(cb.summary(loaded), cb.summary(dense))
    assert cb.ranks(loaded).identical(cb.ranks(dense))
    assert_same(cb.benchmark(loaded, 1.0), cb.benchmark(dense, 1.0))
    picked = {"year": [3, 1], "area": [35, 12, 77]}
    assert loaded["posterior"].sel(picked).identical(dense["posterior"].sel(picked))
    assert_same(loaded, dense)


def test_a_column_of_the_population_goes_with_its_own_rows():
    cells = pd.MultiIndex.from_product([range(5), ["M", "F"]], names=["area", "sex"])
    population = cells.to_frame(index=False).assign(size=range(1, 11))
    units = population.loc[population.index.repeat(4)[::-1]].assign(y=np.arange(40) ** 2 % 7)
    found = cb.estimate_by(
        "y ~ 1", units, by="sex", area="area", population=population, engine="point"
    )
    assert list(cb.summary(found).index) == list(cells.swaplevel())
    expected = np.average(found["theta"].sel(sex="F"), weights=[2, 4, 6, 8, 10])
    means = cb.aggregate(found, weights=population["size"])["theta"]
    assert means.sel(sex="F")[0] == pytest.approx(expected)


def test_one_matrix_of_neighbours_serves_groups_that_lack_areas():
    table = pd.concat([MILK[:12].assign(year=1), MILK[1:12][::-1].assign(year=2)])
    chain = np.eye(12, k=1) + np.eye(12, k=-1)
    options = {"engine": "point", "method": "eblup-reml"}
    found = cb.summary(by_year(table, neighbours=chain, **options)).loc[2]
    areas = cb.AreaData.from_frame("y ~ 1", MILK[1:12], area="area", se="se")
    alone = cb.fit(areas, neighbours=chain[1:, 1:], method="eblup-reml")
    np.testing.assert_allclose(found["theta"][::-1], alone["theta"], rtol=1e-5)
