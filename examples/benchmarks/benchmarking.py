"""Coverage of 95% intervals after benchmarking, and of regions, on real populations.

The target is the mean over all areas: the survey's own figure, or the true one. Regions are runs
of five areas. Needs the league extra.

    python examples/benchmarks/benchmarking.py
"""

import warnings

import numpy as np
import pandas as pd

import cbp_bayes as cb
from cbp_bayes.studies.scenarios.populations import population

POPULATIONS = ("maths", "lecturers", "race", "logincome")


def inside(found, truth):
    return ((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy()


def one_sample(people, rng):
    """Whether each area's interval covers, and each region's."""
    table, size, truth = people.sample(rng), people.size, people.truth
    areas = cb.AreaData.from_frame(people.formula, table, area="area", se="se", n="n")
    survey, true = np.average(table["y"], weights=size), np.average(truth, weights=size)
    region = np.arange(len(size)) // 5
    regional = np.bincount(region, size * truth) / np.bincount(region, size)
    fab = {"method": "cbp-sized", "interval": "fab"}
    ways = {"default": {}, "fab": fab, "direct": {"method": "direct"}}
    for way, options in ways.items():
        fit = cb.bootstrap(areas, draws=400, rng=rng, **options)
        results = {
            "none": fit,
            "survey": cb.benchmark(fit, survey, size),
            "survey, by mse": cb.benchmark(fit, survey, size, method="mse"),
            "truth, exact": cb.benchmark(fit, true, size, exact=True),
            "1 sd off": cb.benchmark(fit, true + truth.std(), size),
        }
        for target, result in results.items():
            regions = inside(cb.aggregate(result, region, size), regional)
            yield (way, target), inside(result["estimates"], truth), regions


def main(samples=100, names=POPULATIONS):
    warnings.simplefilter("ignore", cb.CbpWarning)
    rows = []
    for name in names:
        people, rng, found = population(name), np.random.default_rng(1), {}
        for _ in range(samples):
            for key, *covered in one_sample(people, rng):
                found.setdefault(key, []).append(covered)
        precise = np.argsort(-people.n, kind="stable")[: len(people.n) // 3]
        for key, covered in found.items():
            areas, regions = (np.mean(part, axis=0) for part in zip(*covered, strict=True))
            rows.append((*key, areas.mean(), areas[precise].mean(), areas.min(), regions.mean()))
    columns = ["intervals", "target", "all areas", "precise third", "worst area", "regions"]
    least = pd.DataFrame(rows, columns=columns).groupby(columns[:2], sort=False).min()
    print(f"The least coverage over {len(names)} populations, from {samples} samples of each")
    print(least.round(3).to_string())
    return least


if __name__ == "__main__":
    main()
