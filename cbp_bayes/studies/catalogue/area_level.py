"""The built-in studies."""

from cbp_bayes.core.cbp.population_mean import METHODS as AVERAGES
from cbp_bayes.studies.catalogue import (
    clusters,
    covariates,
    diagnostics,
    real_populations,
    spatial,
    temporal,
)
from cbp_bayes.studies.scenarios import paper, simulated
from cbp_bayes.studies.scenarios.paper import Batched
from cbp_bayes.studies.study import Study, grid

_PAPER = ("cbp", "cbp-plugin", "obp", "eblup-ml", "eblup-reml", "eblup-ure")
_RHO = [step / 10 for step in range(-9, 10)]
_TRIAL = [
    *grid(K=[10, 30, 100]),
    *grid(K=30, tau=[0.1, 0.3]),
    {"K": 50, "rho": 0.9, "sigma2": 1.5},
    {"K": 50, "effects": "t3"},
    *grid(K=30, beta1=[2, 5]),
]
_INTERVALS = {
    name: {"interval": name} for name in ("sized", "adjusted", "laird-louis", "naive", "fab")
}
_INTEGRATE = {"integrate": {"engine": "quadrature"}}
_LEVELS = {f"{level:.0%}": {"ci_prob": level} for level in (0.8, 0.9)}
_SURVEY = {
    "cbp": {},
    "cbp, fab": {"interval": "fab"},
    "eblup-reml": {"method": "eblup-reml"},
    "direct": {"method": "direct"},
}
_FORMULAS = ["y ~ 1", "y ~ meals", "y ~ meals + ell + college", "y ~ api99", "ell ~ meals"]
_NEIGHBOURS = {"neighbours": simulated.grid_neighbours()}
_GROUPS, _SIZES = Batched(paper.latent_groups), Batched(paper.ignored_size)

STUDIES = {
    "latent-groups": Study(
        "Two latent groups that the model leaves out (section 5.1, first figure)",
        _GROUPS,
        grid(K=range(5, 51, 5), beta1=1) + grid(K=30, beta1=[0, 0.25, 0.5, 0.75, 1.5, 2, 3, 4, 5]),
        _PAPER,
        axes=("K", "beta1"),
        paper=True,
    ),
    "irrelevant-covariates": Study(
        "The same with q irrelevant covariates (section 5.1, second figure)",
        _GROUPS,
        grid(K=50, beta1=[2, 0.5], q=range(13)),
        _PAPER,
        axes=("q",),
        paper=True,
    ),
    "ignored-size": Study(
        "Sample size as an ignored covariate (section 5.2, first figure)",
        _SIZES,
        grid(sigma2=[0.5, 1.5], rho=_RHO),
        _PAPER,
        axes=("rho",),
        paper=True,
    ),
    "non-normal": Study(
        "The same with effects that are not normal (section 5.2, second figure)",
        _SIZES,
        grid(effects=["mixture", "uniform"], rho=_RHO),
        (*_PAPER, "cbp-multitau"),
        axes=("rho",),
        paper=True,
    ),
    "population-mean": Study(
        "Eight estimates of the average over areas (Table 1)",
        Batched(paper.informative_size),
        grid(K=[10, 50], sigma2=[1, 4], rho=[0, 0.1, 0.2, 0.3, 0.4, 0.5]),
        AVERAGES,
        target="mean",
        axes=("rho",),
        paper=True,
    ),
    "oracle": Study(
        "The gap to the oracle as the number of areas grows (section 4)",
        _SIZES,
        grid(rho=0.6, K=[10, 20, 50, 100, 200, 500, 1000, 2000]),
        ("cbp", "obp", "eblup-reml", "oracle"),
        axes=("K",),
        paper=True,
    ),
    "guard": Study(
        "What the guard costs in the paper's settings",
        Batched(paper.either),
        _TRIAL,
        {"guarded": {}, "paper": {"guard": False}},
        replications=500,
    ),
    "coverage": Study(
        "Coverage of each kind of interval in nine settings, with unsampled areas",
        Batched(paper.either),
        [setting | {"unsampled": 10} for setting in _TRIAL],
        _INTERVALS | _INTEGRATE | _LEVELS,
        replications=400,
        intervals=True,
    ),
    "coverage-spread": Study(
        "Coverage when noisier areas also vary more",
        _SIZES,
        grid(K=[30, 50, 100], spread=1),
        {name: _INTERVALS[name] for name in ("sized", "adjusted", "fab")} | _INTEGRATE,
        replications=500,
        intervals=True,
    ),
    "coverage-schools": Study(
        "Repeated 3% samples of California's schools",
        simulated.schools,
        grid(formula=_FORMULAS),
        _SURVEY | {"eblup-reml, raw": {"method": "eblup-reml", "variances": "raw"}},
        replications=500,
        intervals=True,
    ),
    "coverage-proportions": Study(
        "Proportions from samples of 5 to 100, zeros included",
        simulated.proportions,
        grid(rate=[0.03, 0.1, 0.3, 0.5], tau=[0.25, 0.7]),
        {"cbp": {}, "eblup-reml": {"method": "eblup-reml"}} | _INTEGRATE,
        replications=150,
        intervals=True,
    ),
    "coverage-spatial": Study(
        "Spatially correlated effects on a grid of 64 areas",
        simulated.spatial_grid,
        grid(rho=[0, 0.5, 0.85]),
        {"spatial cbp": _NEIGHBOURS | {"draws": 400}, "cbp": {}},
        replications=200,
        intervals=True,
    ),
}

for _module in (real_populations, clusters, spatial, temporal, covariates, diagnostics):
    STUDIES |= _module.STUDIES
