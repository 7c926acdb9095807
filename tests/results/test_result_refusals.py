"""What cannot be done with a result is refused, in the words of each interface."""

import re

import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.errors import holding_warnings
from cbp_bayes.results.draws import warn_of_few_draws


def estimates(*theta, area="abc"):
    variables = {"theta": theta, "direct": theta, "direct_se": [1.0] * 3}
    columns = {name: ("area", list(map(float, values))) for name, values in variables.items()}
    return xr.Dataset(columns, {"area": list(area)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: cb.benchmark(r, 1, method="mse"), "^--benchmark-method mse needs an rmse"),
        (lambda r: cb.benchmark(r, 1, exact=True), "^--benchmark-exact needs draws"),
        (lambda r: cb.benchmark(r, -1, method="ratio"), "too low to reach by a ratio"),
        (lambda r: cb.benchmark(-r, 1, method="ratio"), "negative for 3 areas"),
        (lambda r: cb.benchmark(0 * r, 1), r"no area can move in 1 region \(all\)"),
        (lambda r: cb.ranks(r), r"^--ranks needs .* or --engine bootstrap\.$"),
        (lambda r: cb.summary(r, caution=16, suppress=33), "got --caution 16 and --suppress 33"),
        (lambda r: cb.aggregate(r.where(r["theta"] > 1)), r"no estimate for 1 area \(a\)"),
        (lambda r: cb.compare([r]), "needs a dict of results"),
        (lambda r: cb.compare({"p": r, "q": estimates(1, 2, 3, area="xyz")}), "no area in common"),
        (lambda r: cb.load("absent.nc"), "no file"),
    ],
)
def test_refusal(call, message):
    with pytest.raises(cb.InputError) as caught:
        call(estimates(1, 2, 3))
    assert re.search(message, caught.value.message.for_command())


def test_a_netcdf_3_file_is_not_ours(tmp_path):
    (tmp_path / "a.nc").write_bytes(b"CDF\x01")
    with pytest.raises(cb.InputError, match=r"not written by cb\.save"):
        cb.load(tmp_path / "a.nc")


def test_too_few_draws():
    with holding_warnings() as notices:
        warn_of_few_draws(39, 0.95)
        warn_of_few_draws(38, 0.95)
    assert [notice.render(command=True) for notice in notices] == [
        "coverage: 38 draws cannot reach --ci-prob 0.95. Use --draws 39 or more."
    ]
