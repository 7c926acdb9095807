"""Time and memory against baselines in the same run. Name parts to run only those."""

import os
import platform
import sys
import time
import tracemalloc
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context

import baselines
import numpy as np
from baselines import survey

import cbp_bayes as cb

DRAWS = 2000


def seconds(*runs, repeats=5):
    """The least time of each function. They take turns, after one call each to warm up."""
    times = np.empty((repeats + 1, len(runs)))
    for turn, place in np.ndindex(times.shape):
        start = time.perf_counter()
        runs[place]()
        times[turn, place] = time.perf_counter() - start
    return times[1:].min(axis=0)


def allocated(run):
    """The most memory that a function holds at once, in GB."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def _resident(verb, K, options):
    import resource

    areas, start = data(*survey(K, 6)), time.perf_counter()
    getattr(cb, verb)(areas, **options)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return time.perf_counter() - start, peak / 1e9


def resident(verb, K, **options):
    """Seconds, and the peak GB of a whole new process with its imports and data."""
    with get_context("forkserver").Pool(1) as pool:
        return pool.apply(_resident, (verb, K, options))


def data(y, X, variance):
    return cb.AreaData.from_arrays(y, X, var=variance)


def with_sizes(K):
    """Areas whose variances are estimated from samples of 5 to 100, so that they are drawn too."""
    y, X, variance = survey(K, 6)
    n = np.round(5 / variance)
    estimated = variance * np.random.default_rng(2).chisquare(n - 1) / (n - 1)
    return cb.AreaData.from_arrays(y, X, var=estimated, n=n)


def boot(made, **options):
    areas = data(*made)
    return lambda: cb.bootstrap(areas, rng=1, **options)


def row(case, ours, other="", ratio=""):
    print(f"| {case} | {ours} | {other} | {ratio} |", flush=True)


def versus(case, ours, other):
    ratio = f"{other / ours:,.1f}× faster" if ours < other else f"{ours / other:,.1f}× slower"
    row(case, f"{ours:.3g} s", f"{other:.3g} s", ratio)


def loops():
    # Each L-BFGS-B fit costs the same, so a tenth of the loop is timed.
    for K, p in ((50, 3), (3000, 6)):
        made = survey(K, p)
        loop = partial(baselines.local_loop, *made[1:], DRAWS // 10)
        other, *runs = seconds(loop, *[boot(made)] * 3)
        ours = min(runs)
        versus(f"Bootstrap, K = {K:,}, against a loop of L-BFGS-B fits", ours, 10 * other)


def floor():
    sized = with_sizes(3000)
    for case, run, df in (
        ("known variances", boot(survey(3000, 6)), None),
        ("estimated variances", lambda: cb.bootstrap(sized, rng=1), sized.df),
    ):
        ours, other = seconds(run, partial(baselines.floor, 3000, DRAWS, df))
        case = f"Bootstrap, K = 3,000, {case}, over the floor"
        row(case, f"{ours:.3g} s", f"{other:.3g} s", f"{ours / other:.2f}× the floor")


def million():
    made = survey(10**6, 6)
    areas = data(*made)
    ours, other = seconds(lambda: cb.fit(areas), lambda: baselines.local_fit(*made), repeats=3)
    versus("Global fit, K = 1,000,000, against one L-BFGS-B fit", ours, other)
    row("Its process's peak memory", f"{resident('fit', 10**6)[1]:.2f} GB")


def scaling():
    base = partial(cb.bootstrap, with_sizes(3000), rng=1)
    for case, larger in (
        ("K = 30,000 against 3,000", partial(cb.bootstrap, with_sizes(30_000), rng=1)),
        ("20,000 draws against 2,000, K = 3,000", partial(base, draws=10 * DRAWS)),
    ):
        times, sizes = seconds(larger, base, repeats=2), (allocated(larger), allocated(base))
        shown = (f"{t:.3g} s, {size:.2g} GB" for t, size in zip(times, sizes, strict=True))
        row(case, *shown, f"{times[0] / times[1]:.1f}× time, {sizes[0] / sizes[1]:.1f}× memory")


def nation():
    taken, peak = resident("bootstrap", 240_000, keep_draws=False, rng=1)
    row("Intervals for 240,000 areas, draws not kept", f"{taken:.3g} s, {peak:.2f} GB")


def options():
    made = survey(3000, 6)
    states = baselines.state_survey(3000)
    areas = data(*states)
    for case, run in (
        ("Fit, K = 3,000, 60 coefficients", lambda: cb.fit(areas)),
        ("Bootstrap, K = 3,000, 60 coefficients", boot(states)),
        ("Integrate, K = 3,000", lambda: cb.integrate(data(*made), rng=1)),
        ("Bootstrap with adjusted intervals, K = 3,000", boot(made, interval="adjusted")),
        ("Bootstrap with FAB intervals, K = 3,000", boot(made, interval="fab")),
        ("Bootstrap of the plug-in CBP, K = 3,000", boot(made, method="cbp-plugin")),
        ("Bootstrap of the multi-tau CBP, K = 3,000", boot(made, method="cbp-multitau")),
    ):
        row(case, f"{seconds(run, repeats=1)[0]:.3g} s")


def peers():
    for K, p in ((50, 3), (1000, 6)):
        areas = data(*survey(K, p))
        if other := baselines.samplics_fit(*survey(K, p)):
            case = f"One CBP fit, K = {K:,}, against samplics {version('samplics')} (REML)"
            versus(case, *seconds(lambda a=areas: cb.fit(a), other, repeats=2))
    made = survey(3000, 6)
    if other := baselines.svy_bootstrap(*made, DRAWS):
        case = f"Bootstrap, K = 3,000, against svy-sae {version('svy-sae')} (REML)"
        versus(case, seconds(boot(made))[0], seconds(other, repeats=2)[0])


PARTS = {f.__name__: f for f in (loops, floor, million, scaling, nation, options, peers)}

if __name__ == "__main__":
    # Started while this process is small, as a child's peak memory begins at its parent's.
    get_context("forkserver").Pool(1).terminate()
    stack = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "arviz"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {stack}\n")
    print("| Case | cbp_bayes | Baseline | Ratio |\n|---|---|---|---|")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
