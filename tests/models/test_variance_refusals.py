"""Variances that cannot be modelled, and variances taken from a posterior."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.models.variances import resolve
from cbp_bayes.results.container import pack

TABLE = pd.DataFrame({"y": [1.0, 3, 2, 5, 4, 7], "se": [1.0, 2, 1, 3, 2, 1], "n": 10})


def areas_of(table=TABLE, **options):
    return cb.AreaData.from_frame("y ~ 1", table, se="se", **options)


def posterior_of(areas, name="sigma2"):
    """Draws of 1 and 3 times each area's number from 1, with the areas in reverse."""
    values = np.outer([1.0, 3.0], np.arange(1, len(areas) + 1))[None, :, ::-1]
    draws = xr.Dataset({name: (("chain", "draw", "area"), values)}, {"area": areas.area[::-1]})
    return pack({"posterior": draws, "estimates": cb.fit(areas)})


def test_modelled_variances_need_sample_sizes():
    with pytest.raises(cb.InputError, match='variances="pool" needs estimated') as refusal:
        cb.fit(areas_of(), variances="pool")
    assert "Give --n or --df, or use --variances known." in refusal.value.message.for_command()


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_one_variance_can_be_pooled_but_not_shrunk():
    areas = areas_of(TABLE.assign(n=[10, 1, 1, 1, 1, 1]), n="n")
    np.testing.assert_allclose(resolve(areas, "pool").value, [1, 10, 10, 10, 10, 10])
    for variances in ("auto", "shrink"):
        with pytest.raises(cb.InputError, match=r"at least 2 areas .* there are 1"):
            resolve(areas, variances)


def test_a_posterior_is_matched_by_code():
    areas = areas_of(n="n")
    variances = resolve(areas, posterior_of(areas))
    np.testing.assert_allclose(variances.value, 2 * np.arange(1, 7))
    np.testing.assert_allclose(variances.df, 8)
    draws = variances.sampler(np.random.default_rng(1), 4)(slice(1, 2))
    assert sorted(draws[0]) == [2, 2, 6, 6]


def test_a_posterior_needs_variances_on_the_same_scale():
    areas = areas_of(n="n")
    with pytest.raises(cb.InputError, match="has no draws of sigma2"):
        resolve(areas, posterior_of(areas, "theta"))
    logged = posterior_of(areas_of(transform="log"))
    with pytest.raises(cb.InputError, match="Sample it again on the same scale"):
        resolve(areas, logged)


def test_a_posterior_does_not_go_with_time():
    table = pd.concat([TABLE.assign(area=list("abcdef"), year=year) for year in (1, 2, 3)])
    panel = areas_of(table.assign(y=np.arange(18.0) % 7), area="area", time="year")
    with pytest.raises(cb.InputError, match="does not go with time="):
        resolve(panel, posterior_of(areas_of()))


@pytest.mark.parametrize("link", [0.0, 0.5])
def test_a_large_table_is_screened_to_the_same_verdict(link, monkeypatch):
    rng = np.random.default_rng(1)
    error, chance = rng.normal(size=(2, 900))
    se = np.exp(link * error + chance / 4)
    areas = cb.AreaData.from_arrays(error if link else se * error, np.ones((900, 1)), se=se)
    whole = resolve(areas, "auto")
    monkeypatch.setattr("cbp_bayes.models.variances.without_sizes._SCREENED_AREAS", 300)
    screened = resolve(areas, "auto")
    assert screened.skewed == whole.skewed == bool(link)
    np.testing.assert_equal(screened.steadiest.value, whole.steadiest.value)
