"""The largest inputs that are accepted, and the refusal of a run that cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from cbp_bayes.errors import InputError
from cbp_bayes.messages import Text

FILE_BYTES = 2**30
AREAS = 5_000_000
COEFFICIENTS = 500
#: Areas times coefficients: a 4 GB design matrix.
CELLS = 500_000_000
#: `fit_general` holds about ten dense K x K matrices.
DENSE_AREAS = 6_000
#: A run this small is not checked against the free memory.
_SLIGHT_BYTES = 2**27
#: The share of free memory that the draws may take, which leaves some for the rest of the run.
_USABLE = 0.8


def free_bytes() -> int:
    """Memory that this process can still use."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container's limit, where there is one
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def check_room(areas: int, draws: int, needed: int, remedy: Text) -> None:
    """Refuse a run that needs this many bytes, if they are not free."""
    if needed > _SLIGHT_BYTES and needed > _USABLE * (free := free_bytes()):
        raise InputError(
            f"{draws:,} draws for {areas:,} areas need {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:.1f} GB of memory are free. " + remedy
        )
