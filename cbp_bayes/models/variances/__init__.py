"""The models of the sampling variances."""

from cbp_bayes.models.variances.base import Variances, floored, informative
from cbp_bayes.models.variances.choice import own_variances, resolve
from cbp_bayes.models.variances.smoothing import variance_prior
from cbp_bayes.models.variances.without_sizes import warn_if_detached

__all__ = [
    "Variances",
    "floored",
    "informative",
    "own_variances",
    "resolve",
    "variance_prior",
    "warn_if_detached",
]
