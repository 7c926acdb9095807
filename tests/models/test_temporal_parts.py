"""The parts of the model over time, each on its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import cbp_bayes as cb
from cbp_bayes.core.spatial.sar import Autoregression
from cbp_bayes.core.spatial.sparse_factor import LARGEST_DENSE
from cbp_bayes.core.temporal import search
from cbp_bayes.core.temporal.area_effects import SpatialAreaEffects
from cbp_bayes.core.temporal.grid import Parameters
from cbp_bayes.errors import holding_warnings
from cbp_bayes.models.protocol import Settings
from cbp_bayes.models.temporal import design as temporal_design
from cbp_bayes.models.temporal.design import PanelDesign, check_panel
from cbp_bayes.models.temporal.draws import TemporalRefits, draw_cells
from cbp_bayes.models.temporal.model import Predictor, Temporal
from cbp_bayes.models.temporal.overlap import warn_of_overlap
from cbp_bayes.models.temporal.variances import at_period_levels
from cbp_bayes.models.variances import resolve
from cbp_bayes.randomness import Streams
from tests.panels import data, simulated

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")


def design_of(table, **options):
    areas = data(table, **options)
    return PanelDesign.of(areas, areas.panel, resolve(areas, "known"))


def test_a_large_maps_weighted_trace_is_that_of_the_whole_inverse():
    count = LARGEST_DENSE + 10
    step = np.roll(np.eye(count), 1, axis=0)
    W = (step + step.T) / 2
    added, weights = np.random.default_rng(1).gamma(2, 1e3, (2, count))
    root = np.eye(count) - 0.7 * W
    expected = np.linalg.inv(root.T @ root + np.diag(added)).diagonal() @ weights
    effects = SpatialAreaEffects(added, Autoregression(sparse.csc_array(W)), 0.7)
    assert effects.trace(weights) == pytest.approx(expected)
    assert effects.trace(0 * weights) == 0


def test_the_quicker_searches_come_close_to_the_least_risk(monkeypatch):
    design = design_of(simulated(1, 40))
    reml = search.fit_likelihood(design.problem)
    least = Predictor(design, search.fit_risk(design.problem, "cbp", reml)).sure
    monkeypatch.setattr(search, "_SMALL_PANEL", 0)
    for thorough in (True, False):
        fit = search.fit_risk(design.problem, "cbp", reml, thorough)
        assert Predictor(design, fit).sure == pytest.approx(least, rel=1e-3)


def test_the_guards_fallback_is_remls_own_fit():
    table = simulated(2)
    table.loc[3, ["y", "se"]] = np.nan
    fallback = Temporal.fit(data(table), Settings("cbp")).by_likelihood()
    reml = Temporal.fit(data(table), Settings("eblup-reml"))
    assert fallback.prediction.mean == pytest.approx(reml.prediction.mean)
    assert fallback.prediction.scalars == pytest.approx(reml.prediction.scalars)


def test_variances_that_rise_with_the_level_widen_only_the_high_cells():
    design = design_of(simulated(3))
    refits = TemporalRefits(design, 200, [Parameters(0.5, 0.4, 0.5)], [0.0])

    def theta(slope):
        random = Streams(np.random.default_rng(1))
        drawn = draw_cells(replace(refits, slope=slope), design.areas.y, random)
        return drawn.areas(slice(None))["theta"]

    plain = theta(0)
    widened = theta(0.5)
    ratio = widened.std(axis=1) / plain.std(axis=1)
    effect = plain.mean(axis=1) - design.areas.X @ design.to_beta @ design.rough
    assert widened.mean(axis=1) == pytest.approx(plain.mean(axis=1))
    assert ratio[effect < -0.3] == pytest.approx(1)
    assert ratio[effect > 0.3].min() > 1.02


def test_a_panel_that_does_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(temporal_design, "_SMALL_FIT", 0)
    monkeypatch.setattr(temporal_design, "free_bytes", lambda: 0)
    areas = data(simulated(1))
    with pytest.raises(cb.InputError, match=r"20 areas by 5 periods need 0\.0 GB"):
        check_panel(areas, areas.panel)


def test_periods_with_few_areas_get_no_levels():
    design = design_of(simulated(5, 4, shocks=5))
    assert design.with_levels(resolve(design.areas, "known"), Parameters(0.5, 0.4, 0.5)) is None


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (simulated(1), 1),
        (simulated(1, 3, (1, 2, 3)), 0),
        (simulated(1).query("(area + time) % 2 == 0"), 0),
    ],
    ids=["enough changes", "few changes", "no consecutive periods"],
)
def test_still_estimates_suggest_overlap_only_with_enough_changes(table, expected):
    design = design_of(table)
    with holding_warnings() as notices:
        warn_of_overlap(design, np.zeros(design.panel.shape))
    assert len(notices) == expected
    for notice in notices:
        assert "Pass window= for multi-year estimates, or error_correlation= for" in str(notice)
        assert "Pass --window for multi-year" in notice.render(command=True)


def blended(period_sd):
    """Estimated variances with these true levels, before and after they are moved to them."""
    table = simulated(9, 60, range(len(period_sd)))
    noise = np.sqrt(np.random.default_rng(1).chisquare(9, 60) / 9)
    se = np.array(period_sd)[table["time"]] * noise[table["area"]]
    areas = data(table.assign(n=10, se=se), n="n")
    before = resolve(areas, "auto")
    assert before.label == "blend"
    return before, at_period_levels(areas, areas.panel, before)


@pytest.mark.parametrize("period_sd", [(1, 3), (1, 1, 1, 1)], ids=["two periods", "equal periods"])
def test_variances_stay_unless_enough_periods_differ(period_sd):
    before, after = blended(period_sd)
    assert after is before


def test_draws_of_the_variances_move_with_their_periods_level():
    before, after = blended((1, 2, 0.5, 1.5))
    old, new = (
        v.sampler(np.random.default_rng(1), 1)(slice(0, 240))[:, 0] for v in (before, after)
    )
    assert new / old == pytest.approx(after.value / before.value)
    assert np.ptp(new / old) > 0.5
