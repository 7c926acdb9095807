import os

# Test processes run side by side, and each would otherwise start a thread for every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import sys

import pytest
from hypothesis import settings

import cbp_bayes as cb

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def milk():
    """With known variances."""
    return cb.AreaData.from_frame("y ~ C(major_area)", cb.datasets.milk(), area="area", se="se")


@pytest.fixture(scope="session")
def schools():
    """With estimated variances, unsampled areas and areas with one respondent."""
    return cb.AreaData.from_frame("y ~ meals", cb.datasets.schools(), area="area", se="se", n="n")


@pytest.fixture(scope="session")
def boot(schools):
    return cb.bootstrap(schools, rng=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
