"""Results that do not have the groups which they are used with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from tests.cli.running import long_table

TABLE = long_table().assign(n=10)


def by_year(table=TABLE, **options):
    columns = {"by": "year", "area": "code", "se": "se", "n": "n"}
    return cb.estimate_by("y ~ x", table, engine="point", **columns, **options)


def test_compare_names_the_result_that_lacks_a_group():
    with pytest.raises(cb.InputError, match="groups or periods of 'short' are not those of 'all'"):
        cb.compare({"all": by_year(), "short": by_year(TABLE[:10])})


def test_variances_that_lack_a_group():
    with pytest.raises(cb.InputError, match=r"variances= has no fit for .*2021"):
        by_year(variances=by_year(TABLE[:10]))


def test_one_posterior_gives_every_group_its_variances():
    areas = cb.AreaData.from_frame("y ~ x", TABLE[:10], area="code", se="se", n="n")
    sd = np.linspace(0.5, 2, 10)
    sigma2 = [[0.9 * sd**2, 1.1 * sd**2]]
    draws = xr.DataArray(sigma2, dims=("chain", "draw", "area"), coords={"area": areas.area})
    groups = {"estimates": cb.fit(areas), "posterior": xr.Dataset({"sigma2": draws})}
    with pytest.warns(cb.CbpWarning, match="every group takes its variances from the one fit"):
        result = by_year(variances=xr.DataTree.from_dict(groups))
    np.testing.assert_allclose(result["model_se"], [sd, sd])


def test_a_group_that_failed_cannot_be_used():
    failed = TABLE[:10].assign(year=2022, se=-1.0)
    with pytest.warns(cb.CbpWarning, match="2022"):
        result = by_year(pd.concat([TABLE, failed], ignore_index=True))
    with pytest.raises(cb.InputError, match="this group was not fitted"):
        cb.aggregate(result.isel(year=-1))


def test_a_map_is_of_one_group():
    with pytest.raises(cb.InputError, match=r"\.sel"):
        cb.plot_map(by_year(), {"type": "FeatureCollection", "features": []})
