"""The specification of a model."""

from dataclasses import dataclass, fields
from typing import Any

from cbp_bayes.messages import Message, arg, phrase


@dataclass(frozen=True)
class ModelSpec:
    """How a model departs from Fay and Herriot's, which has every default.

    Each field is a feature. `engines.table` says which verb can fit which of them together.
    """

    unit_level: bool = False  # the rows are respondents, and not areas
    spatial: bool = False
    temporal: bool = False
    correlated_errors: bool = False  # of an area's estimates in different periods
    noisy_covariates: bool = False
    heavy_tails: bool = False  # of the area effects
    likelihood: str = "normal"
    spread: str = ""  # a formula for log tau
    size_spread: bool = False  # the effects' variance depends on the sample size
    size_trend: bool = False  # and so does their mean

    @property
    def features(self) -> dict[str, Any]:
        """The fields that are not at their default."""
        defaults = {field.name: field.default for field in fields(self)}
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def option(self, feature: str) -> Message:
        """What the user passed to ask for a feature."""
        return {
            "spatial": arg("neighbours"),
            "temporal": arg("time"),
            "correlated_errors": phrase("correlated errors ({window=}, {error_correlation=})"),
            "noisy_covariates": arg("covariate_se"),
            "heavy_tails": arg("effects", "student-t"),
            "likelihood": arg("likelihood", self.likelihood),
            "size_spread": arg("sized", True),
        }.get(feature, arg(feature))
