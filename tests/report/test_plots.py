import matplotlib.pyplot as plt
import numpy as np
import pytest

import cbp_bayes as cb
from tests import literal

NAMES = ["$a^", r"$\x$", "=1+1", "<b>x</b>", "e", "f"]
ODD = cb.bootstrap(
    cb.AreaData.from_frame("y ~ x", literal.six(area=NAMES), area="area", se="se"), rng=1
)


def squares(codes):
    def ring(x):
        return [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]]

    features = [
        {
            "type": "Feature",
            "properties": {"name": code},
            "geometry": {"type": "Polygon", "coordinates": ring(x)},
        }
        for x, code in enumerate(codes)
    ]
    return {"type": "FeatureCollection", "features": features}


@pytest.mark.parametrize("name", ["intervals", "shrinkage", "sure", "weights", "residuals"])
def test_plots_take_and_return_axes(name, boot):
    for result in (ODD, boot):
        figure, ax = plt.subplots()
        assert getattr(cb, f"plot_{name}")(result, ax=ax) is ax
        figure.canvas.draw()
        assert ax.get_xlabel()


def test_intervals_are_drawn_where_they_lie():
    segments = np.array(cb.plot_intervals(ODD).collections[0].get_segments())
    np.testing.assert_allclose(
        segments[:, :, 0], cb.summary(ODD).sort_values("theta")[["lower", "upper"]]
    )


def test_the_surface_marks_the_cbp(milk):
    star = next(c for c in cb.plot_sure(milk).collections if c.get_label().startswith("CBP"))
    found = cb.fit(milk)
    np.testing.assert_allclose(star.get_offsets()[0], [found["alpha"], found["tau"]])


def test_compare_shows_each_method(schools, boot):
    ax = cb.plot_compare({"$cbp": boot, "obp": cb.fit(schools, method="obp")})
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2


def test_maps_match_shapes_by_code():
    geopandas, shapes = pytest.importorskip("geopandas"), squares([*NAMES[::-1], "sea"])
    for source in (shapes, geopandas.GeoDataFrame.from_features(shapes)):
        for ax, name in zip(cb.plot_map(ODD, source), ("theta", "rmse"), strict=True):
            np.testing.assert_array_equal(
                ax.collections[1].get_array(), ODD["estimates"][name][::-1]
            )
    with pytest.warns(cb.CbpWarning, match=r"no shape for 1 area \(f\)"):
        cb.plot_map(ODD, squares(NAMES[:5]))


@pytest.mark.parametrize("value", [np.nan, np.inf, None, "n/a", []])
def test_a_broken_shape_is_named(value):
    shapes = squares(NAMES)
    shapes["features"][4]["geometry"]["coordinates"][0][1][0] = value
    with pytest.raises(cb.InputError, match=r"invalid coordinates for 1 shape \(e\)"):
        cb.plot_map(ODD, shapes)


def diagnosis(seed, slope=0.0, power=0.0):
    rng, se = np.random.default_rng(seed), np.geomspace(0.2, 2, 200)
    y = slope * np.log(se) + rng.normal(0, np.hypot(se**power, se))
    return cb.diagnose(cb.fit(cb.AreaData.from_arrays(y, se=se))).findings


def test_diagnose_finds_trends_with_advice():
    assert diagnosis(1, slope=1).loc["mean_trend", "flagged"]
    spread = diagnosis(1, power=1.5).loc["spread_trend"]
    assert spread["flagged"]
    assert 'interval="fab"' in spread["advice"]


def test_diagnose_rarely_flags_a_correct_model():
    rates = np.mean(
        [
            diagnosis(seed)["flagged"][["mean_trend", "spread_trend", "outliers"]]
            for seed in range(100)
        ],
        axis=0,
    )
    assert rates.max() < 0.12
