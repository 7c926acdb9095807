"""Run studies with one adjustment turned off at a time, on the same samples and seeds.

A switch is a function that gives a context manager, usually `unittest.mock.patch` of the one
constant or function that makes the adjustment. The library itself has no such options.
"""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd

import cbp_bayes as cb


def overall(study, baseline):
    """Least and mean coverages over the settings, and geometric means of ratios to the baseline."""
    study, baseline = study.isel(method=-1), baseline.isel(method=-1)
    row = {}
    for name in map(str, study.data_vars):
        if name.startswith("coverage") and name.split("_")[-1] not in ("se", "precise", "middle"):
            row[f"{name}: least"] = float(study[name].min())
            row[f"{name}: mean"] = float(study[name].mean())
    for name in ("width", "mse", "mse_unsampled"):
        if name in study:
            row[name] = float(np.exp(np.log(study[name] / baseline[name]).mean()))
    row["largest se"] = float(study["coverage_se"].max())
    return row


def compare(switches, studies, replications=None):
    """Print a table for each study, with a row for each switch, and return the tables.

    `studies` maps a title to the arguments of `cb.studies.run`, whose last method is scored.
    """
    tables = {}
    for title, arguments in studies.items():
        if replications is not None:
            arguments = arguments | {"replications": replications}
        results = {}
        for name, switch in ({"nothing": nullcontext} | switches).items():
            with switch(), warnings.catch_warnings(action="ignore"):
                results[name] = cb.studies.run(**arguments, rng=1)
        rows = {name: overall(study, results["nothing"]) for name, study in results.items()}
        tables[title] = pd.DataFrame(rows).T.rename_axis("turned off")
        print(f"## {title}\n\n{tables[title].round(3).to_string()}\n", flush=True)
    return tables
