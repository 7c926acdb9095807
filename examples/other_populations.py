"""Coverage on repeated samples from two more real populations. It needs R with the nlme package.

MathAchieve holds 7,185 US pupils in 160 schools, and bdf 2,287 Dutch pupils in 131 schools.
"""

import io
import os
import subprocess

import pandas as pd

import cbp_bayes as cb

POPULATIONS = {"MathAchieve": ("MathAch ~ SES", "School"), "bdf": ("langPOST ~ ses", "schoolNR")}
METHODS = {"cbp": {}, "eblup-reml, raw": {"method": "eblup-reml", "variances": "raw"}}


def from_nlme(name):
    command = ["Rscript", "-e", f"write.csv(nlme::{name}, row.names = FALSE)"]
    return pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))


def main(replications=500, workers=None):
    tables = {}
    for name, (formula, area) in POPULATIONS.items():
        scenario = cb.studies.sampling_from(formula, from_nlme(name), area=area)
        study = cb.studies.run(
            scenario, METHODS, settings={"fraction": [0.15]}, replications=replications,
            workers=workers or os.cpu_count(), rng=1,
        )  # fmt: skip
        tables[name] = cb.studies.table(study).droplevel("setting")
    scores = ["coverage", "coverage_se", "coverage_noisy", "width_ratio", "mse", "mse_se"]
    table = pd.concat(tables)[scores]
    print(table.round(4).to_string())
    return table


if __name__ == "__main__":
    main()
