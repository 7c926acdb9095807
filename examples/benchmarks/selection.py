"""Time `select` among 30 candidates in 3,000 simulated areas, against a default bootstrap."""

from functools import partial

import numpy as np
from speed import seconds

import cbp_bayes as cb
from cbp_bayes.studies.catalogue.covariates import many_candidates


def main():
    print("| Useful candidates | Criterion | Seconds | In bootstraps of the useful ones |")
    print("|---|---|---|---|")
    for useful, criteria in ((3, ("ebic", "aic", "sure")), (15, ("ebic", "sure"))):
        areas = many_candidates(np.random.default_rng(1), 3000, useful, 30 - useful)[0]
        known = cb.AreaData.from_arrays(areas.y, areas.X[:, : useful + 1], se=areas.direct_se)
        runs = [partial(cb.select, areas, criterion=name) for name in criteria]
        bootstrap, *times = seconds(partial(cb.bootstrap, known, rng=1), *runs, repeats=1)
        for name, time in zip(criteria, times, strict=True):
            print(f"| {useful} | {name} | {time:.2f} | {time / bootstrap:.1f} |", flush=True)


if __name__ == "__main__":
    main()
