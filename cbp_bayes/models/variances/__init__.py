"""The models of the sampling variances."""

from cbp_bayes.models.variances.base import Variances, informative
from cbp_bayes.models.variances.choice import own_variances, resolve

__all__ = ["Variances", "informative", "own_variances", "resolve"]
