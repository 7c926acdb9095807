"""Which model suits California's schools? The truth is known, so each can be scored.

First one real sample, then repeated samples from the same population.
"""

from pathlib import Path

import cbp_bayes as cb

FORMULA = "y ~ meals + ell + college"


def main(replications=40, out=Path("out"), **sampler):
    out.mkdir(parents=True, exist_ok=True)
    schools = cb.datasets.schools()
    areas = cb.AreaData.from_frame(FORMULA, schools, area="area", se="se", n="n")
    joint = cb.sample(areas, rng=1, **sampler)
    results = {
        "cbp": cb.bootstrap(areas, rng=1),
        "two-stage cbp": cb.bootstrap(areas, variances=joint, rng=1),
        "normal": joint,
        "student-t": cb.sample(areas, effects="student-t", rng=1, **sampler),
    }
    found = cb.compare(results, truth=schools["truth"])
    print(found[["mse", "mean_width", "coverage", "elpd_loo", "elpd_se"]].to_pandas().round(2))
    ax = cb.plot_compare(found.isel(area=slice(14)))
    ax.figure.savefig(out / "comparison.png", dpi=100)

    scenario = cb.studies.sampling_from(FORMULA, cb.datasets.school_population(), area="area")
    methods = {"cbp": "cbp", "pymc": {"engine": "pymc", **sampler}, "direct": "direct"}
    study = cb.studies.run(scenario, methods, replications=replications, rng=1)
    print(cb.studies.table(study)[["mse", "mse_se", "coverage", "coverage_se", "width"]].round(3))
    return found, study


if __name__ == "__main__":
    main()
