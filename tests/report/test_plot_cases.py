"""Plots over time, plots of many areas, and what each plot refuses."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from tests.literal import six
from tests.report.made import RESULT, squares

YEARS = pd.concat([six(year=year).assign(y=lambda t, up=year: t["y"] + up) for year in (0, 1, 4)])
PANEL_AREAS = cb.AreaData.from_frame("y ~ x + year", YEARS, area="area", se="se", time="year")


@pytest.fixture(scope="module")
def panel():
    return cb.bootstrap(PANEL_AREAS, interval="naive", draws=50, rng=1)


@pytest.fixture(scope="module")
def many():
    y = np.random.default_rng(1).normal(0, 3, 2100)
    return cb.fit(cb.AreaData.from_arrays(y, se=np.geomspace(0.05, 2, len(y))))


def test_trends_of_a_named_area_keep_the_gaps_between_periods(panel):
    code = six()["area"][2]
    for given in (None, plt.subplots()[1]):
        (ax,) = cb.plot_trends(panel, code, ax=given)
        assert ax.get_title("left") == code
        x, theta = ax.lines[0].get_data()
        assert (x[2] - x[1]) / (x[1] - x[0]) == 3
        np.testing.assert_array_equal(theta, panel["estimates"]["theta"].sel(area=code))


def test_a_relative_change_is_drawn_in_per_cent_beside_zero(panel):
    ax = cb.plot_change(cb.change(panel, 0, 4, relative=True))
    assert ax.xaxis.get_major_formatter()(0.25, 0) == "25%"
    assert ax.get_xlim()[0] < 0


def test_many_areas_are_thinned_on_a_log_axis(many):
    ax = cb.plot_shrinkage(many)
    assert ax.get_xlabel().endswith("(1 in 2 drawn)")
    assert ax.get_xscale() == "log"


def test_many_areas_are_compared_by_their_differences(many):
    ax = cb.plot_compare({"first": many, "second": many.assign(theta=many["theta"] + 1)})
    assert ax.get_xlabel() == "Estimate less that of first"
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], 1)


def test_the_largest_residual_is_named(many):
    residual = many["residual"].copy()
    residual[7] = 9
    assert cb.plot_residuals(many.assign(residual=residual)).texts[0].get_text() == "7"


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
def test_plots_refuse_what_they_cannot_show(panel):
    areas = cb.AreaData.from_frame("y ~ x", six(), area="area", se="se")
    direct = cb.fit(areas, method="direct")
    refusals = {
        "Give the periods as time=": lambda: cb.plot_trends(RESULT),
        "from 1 to 60 areas; got 0": lambda: cb.plot_trends(panel, []),
        r"lacks 1 area \(nowhere\)": lambda: cb.plot_trends(panel, "nowhere"),
        "needs 6 axes in ax=; got 1": lambda: cb.plot_trends(panel, ax=plt.subplots()[1]),
        "takes what cb.change gives": lambda: cb.plot_change(panel),
        "needs a result of cb.compare": lambda: cb.plot_compare(direct),
        "Leave out time=": lambda: cb.plot_sure(PANEL_AREAS),
        "or the result of a model": lambda: cb.plot_sure(direct),
        'no regression weights to plot. Use method="cbp"': lambda: cb.plot_weights(direct),
        "with key=": lambda: cb.plot_map(direct, squares(["y", "z"]), key="name"),
    }
    for message, plot in refusals.items():
        with pytest.raises(cb.InputError, match=message):
            plot()
