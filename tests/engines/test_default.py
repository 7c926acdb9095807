"""What `method="auto"` chooses, and what every method's `sized` interval is."""

import numpy as np
import pytest

import cbp_bayes as cb
from cbp_bayes.engines.table import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
TABLE = cb.datasets.milk()
CHAIN = {code: [after] for code, after in zip(TABLE["area"], TABLE["area"][1:], strict=False)}


def milk(**columns):
    return cb.AreaData.from_frame("y ~ C(major_area)", TABLE, area="area", se="se", **columns)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "cbp-sized"),
        ({"interval": "sized", "guard": True, "variances": "auto"}, "cbp-sized"),
        ({"guard": False}, "cbp"),
        *(({"variances": name}, "cbp") for name in ("known", "shrink", "pool")),
        *(({"interval": name}, "cbp") for name in ("adjusted", "laird-louis", "naive", "fab")),
        ({"neighbours": CHAIN}, "cbp"),
    ],
)
def test_auto_is_the_method_that_it_records(options, method):
    areas = milk(n="n")
    found = cb.bootstrap(areas, **options, draws=40, rng=1).estimates
    assert found.attrs["method"] == method
    assert f"method={method!r}" in found.attrs["code"]
    of_fit = {name: value for name, value in options.items() if name != "interval"}
    np.testing.assert_array_equal(found["theta"], cb.fit(areas, method=method, **of_fit)["theta"])


def test_without_sizes_auto_is_the_papers_cbp():
    assert cb.fit(milk()).attrs["method"] == "cbp"


def test_counts_have_sizes():
    table = TABLE.assign(cases=np.round(TABLE["y"] * TABLE["n"] / 10))
    areas = cb.AreaData.from_frame("rate ~ 1", table, events="cases", n="n")
    assert cb.fit(areas).attrs["method"] == "cbp-sized"


def test_the_size_models_cbp_is_refused_with_neighbours():
    with pytest.raises(cb.InputError, match="neighbours"):
        cb.fit(milk(n="n"), method="cbp-sized", neighbours=CHAIN)


@pytest.mark.parametrize("method", MODELS[0].methods)
def test_every_method_has_the_same_sized_draws(method):
    areas = milk(n="n")
    found, default = (cb.bootstrap(areas, method=m, draws=40, rng=1) for m in (method, "auto"))
    np.testing.assert_array_equal(found.posterior["theta"], default.posterior["theta"])


def test_an_estimate_on_its_limit_has_a_note():
    """The naive draws are so few that some intervals lie wholly to one side."""
    found = cb.bootstrap(milk(), interval="naive", draws=2, rng=1).estimates
    on_limit = (found["theta"] == found["lower"]) | (found["theta"] == found["upper"])
    assert 0 < on_limit.sum() < len(on_limit)
    np.testing.assert_array_equal(found["note"].str.contains("widened"), on_limit)


@pytest.mark.parametrize(
    ("neighbours", "said", "unsaid"),
    [(None, "Laird–Louis bootstrap", "posterior"), (CHAIN, "posterior distribution", "Laird")],
)
def test_the_report_says_where_the_draws_come_from(tmp_path, neighbours, said, unsaid):
    result = cb.bootstrap(milk(n="n"), neighbours=neighbours, draws=40, rng=1)
    cb.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert said in page
    assert unsaid not in page
