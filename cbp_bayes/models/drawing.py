"""From a fitted model to a result with intervals and draws, for `bootstrap` and `integrate`."""

from collections.abc import Callable

from cbp_bayes.core.arrays import Array
from cbp_bayes.models.counts import allowing_for_counts
from cbp_bayes.models.protocol import Fitted
from cbp_bayes.models.selection.averaging import allowing_for_selection
from cbp_bayes.randomness import Streams
from cbp_bayes.results.build import Estimates
from cbp_bayes.results.draws import collect

#: These keep their textbook form, with no allowance for counts.
_PLAIN = ("naive", "laird-louis", "direct")


def draw_areas(
    model: Fitted,
    point: Estimates,
    interval: str,
    draws: int,
    level: float,
    keep: bool,
    random: Streams,
    advance: Callable[[float], None],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Summaries by area, and the posterior's arrays. It advances the progress by 2."""
    replicates = model.draw(model.refit(interval, draws, random), random)
    if interval not in _PLAIN:
        replicates = allowing_for_counts(model.areas, point, replicates, random.parent)
    if interval not in ("naive", "direct"):
        replicates = allowing_for_selection(model.areas, replicates, random.parent)
    advance(1)
    return collect(model.areas, point.by_area["theta"], replicates, level, keep, advance)
