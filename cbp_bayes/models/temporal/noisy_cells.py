"""Notice a CBP that a few very noisy cells have led astray.

The risk estimate is an unweighted sum over cells, and a cell's term errs in proportion to its
sampling variance. On the log scale that is the squared CV, so one CV of 3 outweighs 400 of 0.15.
The search then bends the parameters to fit the errors of those few cells, and all the others pay.
"""

import numpy as np

from cbp_bayes.core.arrays import Array
from cbp_bayes.errors import warn
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.models.temporal.design import PanelDesign

#: The risk estimate rests on few cells if their effective number is below both this count, which
#: is ten for each parameter of the search, and this share of all cells.
_FEW_CELLS = 50
_FEW_SHARE = 0.2
#: It has then misled if it moves an estimate from REML's by this many of REML's root MSE.
_FAR = 3


def _noisy_variances(design: PanelDesign) -> Array:
    areas = design.areas
    return design.by_row(design.problem.grid.variance)[areas.sampled & ~areas.exact]


def _effective_count(variance: Array) -> float:
    """Kish's effective number of cells, with the sampling variances as weights."""
    return float(variance.sum() ** 2 / (variance @ variance))


def rests_on_few_cells(design: PanelDesign) -> bool:
    """Whether a few cells make up most of the error in the risk estimate."""
    variance = _noisy_variances(design)
    if not len(variance):
        return False
    return _effective_count(variance) < min(_FEW_CELLS, _FEW_SHARE * len(variance))


def strays(design: PanelDesign, departure: Array, reml_mse: Array) -> bool:
    """Whether any sampled cell's estimate departs far from REML's. Arrays are (T, K)."""
    areas = design.areas
    far = design.by_row(departure**2 - _FAR**2 * reml_mse) > 0
    return bool(far[areas.sampled & ~areas.exact].any())


def warn_of_noisy_cells(design: PanelDesign) -> None:
    """Say that REML's estimates are used, and name the areas of the noisiest cells."""
    areas = design.areas
    variance = _noisy_variances(design)
    noisiest = np.argsort(-variance)[: round(_effective_count(variance))]
    codes = areas.area[areas.sampled & ~areas.exact][noisiest]
    message = phrase(
        "a few estimates, of {areas}, are so much noisier than the rest that the CBP's risk "
        "estimate follows their errors, so the likelihood's estimates are used throughout. "
        "{guard=False} turns this off.",
        areas=named_areas(dict.fromkeys(codes.tolist())),
    )
    warn(message, "model")
