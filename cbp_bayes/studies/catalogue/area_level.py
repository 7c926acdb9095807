"""The paper's studies, and those of the intervals' coverage."""

from functools import partial

from cbp_bayes.core.cbp.population_mean import METHODS as AVERAGES
from cbp_bayes.studies.scenarios import paper, simulated
from cbp_bayes.studies.scenarios.paper import Batched
from cbp_bayes.studies.study import Study, grid

_PAPER_METHODS = ("cbp", "cbp-plugin", "obp", "eblup-ml", "eblup-reml", "eblup-ure")
_RHO = [step / 10 for step in range(-9, 10)]
_NINE_SETTINGS = [
    *grid(K=[10, 30, 100]),
    *grid(K=30, tau=[0.1, 0.3]),
    {"K": 50, "rho": 0.9, "sigma2": 1.5},
    {"K": 50, "effects": "t3"},
    *grid(K=30, beta1=[2, 5]),
]
_GROWING_SPREAD = grid(K=[30, 50, 100], spread=1)
_LATENT_GROUPS = [
    *grid(K=range(5, 51, 5), beta1=1),
    *grid(K=30, beta1=[0, 0.25, 0.5, 0.75, 1.5, 2, 3, 4, 5]),
]
_IRRELEVANT_COVARIATES = grid(K=50, beta1=[2, 0.5], q=range(13))
_IGNORED_SIZE = grid(sigma2=[0.5, 1.5], rho=_RHO)
_NON_NORMAL = grid(effects=["mixture", "uniform"], rho=_RHO)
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
_GROUPS = Batched(paper.latent_groups)
_SIZES = Batched(paper.ignored_size)
_paper_study = partial(Study, paper=True)
_coverage_study = partial(Study, intervals=True)

STUDIES = {
    "latent-groups": _paper_study(
        "Two latent groups that the model leaves out (section 5.1, first figure)",
        _GROUPS,
        _LATENT_GROUPS,
        _PAPER_METHODS,
        axes=("K", "beta1"),
    ),
    "irrelevant-covariates": _paper_study(
        "The same with q irrelevant covariates (section 5.1, second figure)",
        _GROUPS,
        _IRRELEVANT_COVARIATES,
        _PAPER_METHODS,
        axes=("q",),
    ),
    "ignored-size": _paper_study(
        "Sample size as an ignored covariate (section 5.2, first figure)",
        _SIZES,
        _IGNORED_SIZE,
        _PAPER_METHODS,
        axes=("rho",),
    ),
    "non-normal": _paper_study(
        "The same with effects that are not normal (section 5.2, second figure)",
        _SIZES,
        _NON_NORMAL,
        (*_PAPER_METHODS, "cbp-multitau"),
        axes=("rho",),
    ),
    "paper-with-sizes": _paper_study(
        "The CBP under the size model, in every setting of sections 5.1 and 5.2",
        Batched(paper.with_sizes),
        _LATENT_GROUPS + _IRRELEVANT_COVARIATES + _IGNORED_SIZE + _NON_NORMAL,
        {"cbp-sized": {"method": "cbp-sized", "variances": "known"}},
        replications=500,
        baseline=("cbp", "cbp"),
    ),
    "population-mean": _paper_study(
        "Eight estimates of the average over areas (Table 1)",
        Batched(paper.informative_size),
        grid(K=[10, 50], sigma2=[1, 4], rho=[0, 0.1, 0.2, 0.3, 0.4, 0.5]),
        AVERAGES,
        target="mean",
        axes=("rho",),
    ),
    "oracle": _paper_study(
        "The gap to the oracle as the number of areas grows (section 4)",
        _SIZES,
        grid(rho=0.6, K=[10, 20, 50, 100, 200, 500, 1000, 2000]),
        ("cbp", "obp", "eblup-reml", "oracle"),
        axes=("K",),
    ),
    "guard": Study(
        "What the guard costs in the paper's settings",
        Batched(paper.either),
        _NINE_SETTINGS,
        {"guarded": {}, "paper": {"guard": False}},
        replications=500,
    ),
    "coverage": _coverage_study(
        "Coverage of each kind of interval in nine settings, with unsampled areas",
        Batched(paper.either),
        [setting | {"unsampled": 10} for setting in _NINE_SETTINGS],
        _INTERVALS | _INTEGRATE | _LEVELS,
        replications=400,
    ),
    "coverage-spread": _coverage_study(
        "Coverage when noisier areas also vary more",
        _SIZES,
        _GROWING_SPREAD,
        {name: _INTERVALS[name] for name in ("sized", "adjusted", "fab")} | _INTEGRATE,
        replications=500,
    ),
    "coverage-sizes": _coverage_study(
        "The default's coverage in the nine settings and those three, given the sample sizes",
        Batched(paper.with_sizes),
        [setting | {"unsampled": 10} for setting in _NINE_SETTINGS] + _GROWING_SPREAD,
        {"bootstrap": {}},
        replications=400,
    ),
    "coverage-schools": _coverage_study(
        "Repeated 3% samples of California's schools",
        simulated.schools,
        grid(formula=_FORMULAS),
        _SURVEY | {"eblup-reml, raw": {"method": "eblup-reml", "variances": "raw"}},
        replications=500,
    ),
    "coverage-proportions": _coverage_study(
        "Proportions from samples of 5 to 100, zeros included",
        simulated.proportions,
        grid(rate=[0.03, 0.1, 0.3, 0.5], tau=[0.25, 0.7]),
        {"cbp": {}, "eblup-reml": {"method": "eblup-reml"}} | _INTEGRATE,
        replications=150,
    ),
    "coverage-spatial": _coverage_study(
        "Spatially correlated effects on a grid of 64 areas",
        simulated.spatial_grid,
        grid(rho=[0, 0.5, 0.85]),
        {"spatial cbp": {"neighbours": simulated.grid_neighbours(), "draws": 400}, "cbp": {}},
        replications=200,
    ),
}
