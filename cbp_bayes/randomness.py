"""Turn the `rng` argument into generators, and into a seed for the record."""

import secrets
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cbp_bayes.errors import InputError
from cbp_bayes.messages import subject, term

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def generator(rng: Seed) -> tuple[np.random.Generator, int | str]:
    """A generator, and its seed in a form that netCDF accepts. `None` draws a fresh seed."""
    if rng is None:
        rng = secrets.randbits(31)
    try:
        made = np.random.default_rng(rng)
    except (TypeError, ValueError):
        wanted = " must be a whole number, 0 or more" + term(", or a NumPy Generator", "")
        raise InputError(subject("rng") + wanted + f"; got {rng!r}.") from None
    if isinstance(rng, int | np.integer):
        return made, int(rng) if rng < 2**31 else str(rng)
    return made, type(rng).__name__


def streams(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Independent generators, so that no kind of draw depends on how another is cut into blocks."""
    seeds = rng.integers(2**63, size=(count, 2))
    return [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]


@dataclass
class Streams:
    """A run's generator and seed, and generators for simulated data, normals and variances."""

    parent: np.random.Generator
    seed: int | str = ""

    @cached_property
    def _children(self) -> list[np.random.Generator]:
        return streams(self.parent, 3)

    @property
    def simulation(self) -> np.random.Generator:
        return self._children[0]

    @property
    def normals(self) -> np.random.Generator:
        return self._children[1]

    @property
    def scales(self) -> np.random.Generator:
        return self._children[2]


def whole_seed(rng: Seed) -> int:
    """One number from which the seeds of many tasks can follow."""
    made, seed = generator(rng)
    return int(seed) if str(seed).isdigit() else int(made.integers(2**31))
