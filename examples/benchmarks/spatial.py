"""The spatial model on simulated planar maps. Name parts to run only those.

Times are CPU seconds on one thread. E is that of one `numpy.linalg.eigh` of order 3,000.
"""

import resource
import sys
import time
from functools import cache
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import cbp_bayes as cb
from cbp_bayes.core.spatial.search import fit_rho
from cbp_bayes.models import spatial as spatial_model
from cbp_bayes.studies.catalogue.spatial import planar_pairs, simulated_map


def timed(run, *arguments, **options):
    start = time.process_time()
    found = run(*arguments, **options)
    return time.process_time() - start, found


@cache
def unit():
    matrix = np.random.default_rng(1).standard_normal((3000, 3000))
    return timed(np.linalg.eigh, matrix + matrix.T)[0]


def row(case, K, verb, **options):
    areas, truth = simulated_map(np.random.default_rng(1), K)
    seconds, found = timed(verb, areas, neighbours=planar_pairs(K), **options)
    covered = f", coverage {covers(found, truth)[0]:.3f}" if verb is cb.bootstrap else ""
    print(f"{case}, {K:,} areas: {seconds:.3g} s, {seconds / unit():.3g} E{covered}", flush=True)


def covers(result, truth):
    lower, upper = (result["estimates"][name].to_numpy() for name in ("lower", "upper"))
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)


def counties():
    cb.bootstrap(cb.AreaData.from_arrays(np.arange(-4, 5), se=1), rng=1)  # for the imports
    row("CBP fit", 3000, cb.fit)
    row("REML fit", 3000, cb.fit, method="eblup-reml")
    row("Bootstrap", 3000, cb.bootstrap, rng=1)
    row("Bootstrap, adjusted", 3000, cb.bootstrap, interval="adjusted", rng=1)


def tracts():
    row("CBP fit", 85_000, cb.fit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory of the process: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


def full_refits(lattice, y, method, ceiling, advance):
    return np.transpose([fit_rho(lattice, column, method, ceiling, 0, advance) for column in y.T])


def approximation(K=700, maps=1, draws=120):
    """The fewest shared refits on their grid, against a full fit for every draw."""
    ways = {
        "exact": ("adjusted", {"REFIT_CELLS": K * draws, "refit_rho": full_refits}),
        "shared": ("adjusted", {"REFIT_CELLS": 0}),
        "sized": ("sized", {"REFIT_CELLS": 0}),
    }
    for name, (interval, changes) in ways.items():
        scores, options = [], {"neighbours": planar_pairs(K), "interval": interval, "draws": draws}
        for seed in range(maps):
            areas, truth = simulated_map(np.random.default_rng(seed), K)
            with patch.multiple(spatial_model, **changes):
                scores.append(covers(cb.bootstrap(areas, rng=seed, **options), truth))
        print(
            "{}: coverage {:.3f}, width {:.3f}".format(name, *np.mean(scores, axis=0)), flush=True
        )


PARTS = {part.__name__: part for part in (counties, tracts, approximation)}

if __name__ == "__main__":
    with threadpool_limits(1):
        print(f"E = {unit():.2f} s", flush=True)
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
