"""The built-in studies, by subject."""

from cbp_bayes.studies.catalogue import (
    area_level,
    clusters,
    covariates,
    diagnostics,
    published,
    real_populations,
    spatial,
    temporal,
)

_SUBJECTS = (
    *(area_level, real_populations, clusters, published),
    *(spatial, temporal, covariates, diagnostics),
)
STUDIES = {name: study for module in _SUBJECTS for name, study in module.STUDIES.items()}
