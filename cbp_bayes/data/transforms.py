"""Scales on which the model can be fitted, the outcome's range, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from cbp_bayes.core.arrays import Array, Mask
from cbp_bayes.errors import InputError
from cbp_bayes.messages import arg
from cbp_bayes.record import Record

#: A rule for means under the standard normal. Its steps are even and fine because the way back has
#: kinks at the ends of the range, and less than 1e-11 of the mass lies beyond its last nodes.
_NODES = np.linspace(-7, 7, 113)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_UNBOUNDED = (-np.inf, np.inf)


class _Link(NamedTuple):
    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    back: Callable[[Array], Array]
    domain: tuple[float, float]


_LINKS = {
    "none": _Link(lambda y: y, np.ones_like, lambda z: z, _UNBOUNDED),
    "log": _Link(np.log, np.reciprocal, np.exp, (0, np.inf)),
    "sqrt": _Link(
        np.sqrt, lambda y: 0.5 / np.sqrt(y), lambda z: np.maximum(z, 0) ** 2, (0, np.inf)
    ),
    "logit": _Link(logit, lambda y: 1 / (y * (1 - y)), expit, (0, 1)),
    "arcsine": _Link(
        lambda y: np.arcsin(np.sqrt(y)),
        lambda y: 0.5 / np.sqrt(y * (1 - y)),
        lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2,
        (0, 1),
    ),
}
#: The scales that are for shares of a whole.
SHARES = ("logit", "arcsine")


@dataclass(frozen=True)
class Transform:
    """A rising map from the user's scale to the model's. The way back ends within `bounds`."""

    name: str = "none"
    percent: bool = False
    limits: tuple[float, float] = _UNBOUNDED  # the user's `bounds=`

    @property
    def span(self) -> tuple[float, float]:
        """The values that stand for none and for all. Wider limits than a share's replace them."""
        low, high = self.limits
        whole = 100.0 if self.percent else 1.0
        stretched = not self.percent and np.isfinite(high - low) and (low < 0 or high > whole)
        return (low, high) if stretched else (0.0, whole)

    @property
    def domain(self) -> tuple[float, float]:
        """Where `forward` is defined, on the user's scale."""
        return self.span if self.name in SHARES else _LINKS[self.name].domain

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the outcome, on the user's scale."""
        percentages = self.span if self.percent else _UNBOUNDED
        lows, highs = zip(self.domain, self.limits, percentages, strict=True)
        return max(lows), min(highs)

    @property
    def is_share(self) -> bool:
        """Whether the user has said that the outcome is a proportion or a percentage."""
        return self.percent or self.name in SHARES or self.bounds in ((0, 1), (0, 100))

    @property
    def record(self) -> Record:
        """What a result records, so that `scale_of` finds this scale again."""
        low, high = (float(end) if np.isfinite(end) else None for end in self.limits)
        percent = 1 if self.percent else None
        return Record(transform=self.name, percent=percent, lower_bound=low, upper_bound=high)

    def share(self, y: Array) -> Array:
        """A value on the user's scale as a proportion."""
        low, high = self.span
        return (y - low) / (high - low)

    def at_end(self, y: Array) -> Mask:
        """Whether values on the user's scale are 0, or none or all of a share."""
        return np.isin(y, self.span if self.is_share else 0)

    def from_share(self, share: Array) -> Array:
        """A proportion on the user's scale."""
        low, high = self.span
        return self.clip(low + (high - low) * share)

    def clip(self, y: Array) -> Array:
        """Values on the user's scale, moved into the range."""
        return y if self.bounds == _UNBOUNDED else np.clip(y, *self.bounds)

    def forward(self, y: Array) -> Array:
        """Values on the user's scale, carried to the model's."""
        return _LINKS[self.name].forward(self.share(y) if self.name in SHARES else y)

    def slope(self, y: Array) -> Array:
        """The derivative of `forward`."""
        if self.name in SHARES:
            return _LINKS[self.name].slope(self.share(y)) / (self.span[1] - self.span[0])
        return _LINKS[self.name].slope(y)

    def back(self, z: Array) -> Array:
        """Values on the model's scale, carried to the user's and kept within the range."""
        y = _LINKS[self.name].back(z)
        if self.name in SHARES:
            return self.from_share(y)
        return y if self.bounds == self.domain else self.clip(y)

    def back_draws(self, draws: Array) -> Array:
        """`back` for (areas, draws), which leaves a real spread to an area at an end of the range.

        Draws that are centred beyond an end would all fall on it. They are first moved so that
        they centre on the end, which can only widen the interval that is left.
        """
        with np.errstate(divide="ignore"):
            low, high = self.forward(np.array(self.bounds, dtype=float))
        if np.isfinite(low) or np.isfinite(high):
            centre = draws.mean(axis=-1, keepdims=True)
            if ((centre < low) | (centre > high)).any():
                draws = draws + (np.clip(centre, low, high) - centre)
        return self.back(draws)

    def mean(self, centre: Array, variance: Callable[[], Array]) -> Array:
        """Mean on the user's scale of a normal variable on the model's, within the range."""
        if self.name == "none":
            return self.clip(centre)
        if self.name == "log":
            return self.clip(np.exp(centre + variance() / 2))
        sd = np.sqrt(variance())
        total = np.zeros(len(centre))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            total += weight * self.back(centre + sd * node)
        return self.clip(total)


def make_scale(name: str | None, percent: bool = False, bounds: Any = None) -> Transform:
    """The scale that the options `transform`, `percent` and `bounds` describe."""
    low, high = (None, None) if bounds is None else bounds
    limits = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
    scale = Transform(name or "none", bool(percent), limits)
    if scale.bounds[0] >= scale.bounds[1]:
        stated = arg("bounds", (low, high), repr(bounds))
        other = arg("percent", True) if percent else arg("transform", name)
        raise InputError(stated + " leaves no values that " + other + " allows. Change either.")
    return scale


def scale_of(record: Record) -> Transform:
    """The scale of a result."""
    bounds = record.lower_bound, record.upper_bound
    return make_scale(record.transform, bool(record.percent), bounds)
