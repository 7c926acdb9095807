"""The ends of a map's colour scale, and maps that do not suit the areas."""

import numpy as np
import pytest

import cbp_bayes as cb


def strip(count):
    features = [
        {
            "type": "Feature",
            "properties": {"code": f"a{i}"},
            "geometry": {"type": "Polygon", "coordinates": [[[i, 0], [i + 1, 0], [i, 9], [i, 0]]]},
        }
        for i in range(count)
    ]
    return {"type": "FeatureCollection", "features": features}


def fitted(y, method="direct"):
    codes = [f"a{i}" for i in range(len(y))]
    return cb.fit(cb.AreaData.from_arrays(y, se=1.0, area=codes), method=method)


def test_a_large_map_leaves_one_per_cent_beyond_each_end():
    filled = cb.plot_map(fitted(np.arange(301.0)), strip(301))[0].collections[-1]
    assert filled.get_clim() == pytest.approx((3, 297))
    assert filled.colorbar.extend == "both"


def test_one_far_value_does_not_flatten_the_colours():
    filled = cb.plot_map(fitted([-1e4, *range(29)]), strip(30))[0].collections[-1]
    assert -100 < filled.get_clim()[0] <= 0
    assert filled.colorbar.extend == "min"


def test_a_map_of_points():
    shapes = strip(5)
    shapes["features"][0]["geometry"] = {"type": "Point", "coordinates": [0, 0]}
    with pytest.raises(cb.InputError, match="must hold polygons; it has a Point"):
        cb.plot_map(fitted(np.arange(5.0)), shapes)


def test_an_area_that_the_map_of_neighbours_lacks():
    with pytest.warns(cb.CbpWarning, match=r"the map has no shape for 1 area \(a11\)"):
        cb.diagnose(fitted(np.arange(12.0) % 5, "eblup-reml"), neighbours=strip(11))
