"""Small-area estimation with the Compromise Best Predictor and honest intervals.

The names in `__all__` are the public interface. Each is imported when first used, so that
importing the package costs nothing.
"""

from importlib import import_module as _import
from typing import TYPE_CHECKING

from cbp_bayes.errors import CbpWarning, InputError
from cbp_bayes.version import __version__

if TYPE_CHECKING:
    from cbp_bayes import datasets, studies
    from cbp_bayes.bayes.model import pymc_model
    from cbp_bayes.bayes.sampling import sample
    from cbp_bayes.data.areas import AreaData
    from cbp_bayes.data.joining import join_covariates
    from cbp_bayes.data.reading import read_table
    from cbp_bayes.fitting.general import fit_general
    from cbp_bayes.fitting.hindsight import oracle
    from cbp_bayes.fitting.point import fit, sure
    from cbp_bayes.report.checks import diagnose
    from cbp_bayes.report.exports import write_table
    from cbp_bayes.report.maps import plot_map
    from cbp_bayes.report.model_plots import plot_residuals, plot_sure, plot_weights
    from cbp_bayes.report.page import write_report
    from cbp_bayes.report.plots import plot_compare, plot_intervals, plot_shrinkage
    from cbp_bayes.resampling.average import population_mean
    from cbp_bayes.resampling.intervals import bootstrap
    from cbp_bayes.resampling.nested import fit_nested
    from cbp_bayes.results.comparison import compare
    from cbp_bayes.results.derived import exceedance, ranks
    from cbp_bayes.results.regions import aggregate, benchmark
    from cbp_bayes.results.storage import load, save
    from cbp_bayes.results.table import summary
    from cbp_bayes.studies.groups import estimate_by

_HOMES = {
    "bayes.model": ("pymc_model",),
    "bayes.sampling": ("sample",),
    "data.areas": ("AreaData",),
    "data.joining": ("join_covariates",),
    "data.reading": ("read_table",),
    "fitting.general": ("fit_general",),
    "fitting.hindsight": ("oracle",),
    "fitting.point": ("fit", "sure"),
    "report.checks": ("diagnose",),
    "report.exports": ("write_table",),
    "report.maps": ("plot_map",),
    "report.model_plots": ("plot_residuals", "plot_sure", "plot_weights"),
    "report.page": ("write_report",),
    "report.plots": ("plot_compare", "plot_intervals", "plot_shrinkage"),
    "resampling.average": ("population_mean",),
    "resampling.intervals": ("bootstrap",),
    "resampling.nested": ("fit_nested",),
    "results.comparison": ("compare",),
    "results.derived": ("exceedance", "ranks"),
    "results.regions": ("aggregate", "benchmark"),
    "results.storage": ("load", "save"),
    "results.table": ("summary",),
    "studies.groups": ("estimate_by",),
}

__all__ = [
    "AreaData", "CbpWarning", "InputError", "__version__", "aggregate", "benchmark", "bootstrap",
    "compare", "datasets", "diagnose", "estimate_by", "exceedance", "fit", "fit_general",
    "fit_nested", "join_covariates", "load", "oracle", "plot_compare", "plot_intervals",
    "plot_map", "plot_residuals", "plot_shrinkage", "plot_sure", "plot_weights",
    "population_mean", "pymc_model", "ranks", "read_table", "sample", "save", "studies",
    "summary", "sure", "write_report", "write_table",
]  # fmt: skip


def __getattr__(name: str) -> object:
    if name in ("datasets", "studies"):
        return _import(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
