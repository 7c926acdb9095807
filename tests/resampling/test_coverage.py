"""Small seeded versions of the coverage studies.

Areas of one survey are not independent, so the binomial test takes one area from each.
"""

import numpy as np
import pytest
from scipy import stats

import cbp_bayes as cb
from cbp_bayes.studies import designs, scenarios

CASES = {
    "few areas": (designs.Batched(designs.ignored_size), {"K": 10}, {}),
    "wrong mean": (designs.Batched(designs.latent_groups), {"beta1": 5, "unsampled": 8}, {}),
    "80%": (designs.Batched(designs.ignored_size), {"K": 30}, {"ci_prob": 0.8}),
    "fab": (designs.Batched(designs.ignored_size), {"K": 30, "spread": 1}, {"interval": "fab"}),
    "schools": (scenarios.schools, {}, {}),
    "proportions": (scenarios.proportions, {"rate": 0.1}, {}),
}


def hits(scenario, setting, options, count=150):
    rng, found = np.random.default_rng(1), []
    for _ in range(count):
        areas, truth = scenario(rng, **setting)
        result = cb.bootstrap(areas, draws=400, keep_draws=False, rng=rng, **options)["estimates"]
        found.append((result["lower"].to_numpy() <= truth) & (truth <= result["upper"].to_numpy()))
    return np.array(found)


def falls_short(inside, level):
    one_each = inside[np.arange(len(inside)), np.arange(len(inside)) % inside.shape[1]]
    return stats.binomtest(int(one_each.sum()), len(inside), level, "less").pvalue < 0.005


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    inside, level = hits(*CASES[case]), CASES[case][2].get("ci_prob", 0.95)
    assert not falls_short(inside, level)
    assert inside.mean() > level - 0.02
    if case == "fab":
        assert inside[:, :10].mean() > 0.93  # the noisiest third
    if case == "wrong mean":
        assert inside[:, -8:].mean() > 0.93  # the unsampled areas


@pytest.mark.filterwarnings("ignore:tau is 0")
def test_the_check_catches_naive_intervals():
    assert falls_short(hits(*CASES["few areas"][:2], {"interval": "naive"}), 0.95)


def test_spatial_intervals_cover_and_are_narrower_than_direct_ones():
    rng, inside, pairs = np.random.default_rng(1), [], scenarios.grid_neighbours()
    for _ in range(8):
        areas, truth = scenarios.spatial_grid(rng, rho=0.85)
        found = cb.bootstrap(areas, neighbours=pairs, draws=200, rng=rng)["estimates"]
        lower, upper = found["lower"].to_numpy(), found["upper"].to_numpy()
        assert np.mean((upper - lower)[areas.sampled]) < 3.92 * np.nanmean(areas.direct_se)
        inside.append((lower <= truth) & (truth <= upper))
    assert np.mean(inside) > 0.91
