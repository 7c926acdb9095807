"""An analysis shaped like section 6 of the paper, on SIMULATED data.

The paper's gait speeds need registration. Here 48 strata of sex, group and age have made-up
speeds, heights and sample sizes. Height is the only covariate, so the regression misses age and
group, and the small strata differ from the large ones.
"""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cbp_bayes as cb

SHARES = {"A": 0.72, "B": 0.2, "C": 0.055, "D": 0.025}
AGES = {"65-69": 0.1, "70-74": 0.27, "75-79": 0.25, "80-84": 0.19, "85-89": 0.12, "90+": 0.07}


def simulate(rng):
    """One row for each stratum, with speed in feet per second and height in inches."""
    rows = []
    for sex, group, (step, age) in product("FM", SHARES, enumerate(AGES)):
        n = max(2, round(2000 * SHARES[group] * AGES[age]))
        height = (63.5 if sex == "F" else 69) - 0.3 * step + rng.normal(0, 1)
        truth = 3 + 0.03 * (height - 65) - 0.2 * step - 0.4 * (group != "A") + rng.normal(0, 0.1)
        speeds = rng.normal(truth, 0.8, n)
        se = speeds.std(ddof=1) / np.sqrt(n)
        rows.append((f"{sex} {group} {age}", speeds.mean(), se, n, height, truth))
    return pd.DataFrame(rows, columns=["stratum", "speed", "se", "n", "height", "truth"])


def main(out=Path("out")):
    strata = simulate(np.random.default_rng(1))
    areas = cb.AreaData.from_frame("speed ~ height", strata, area="stratum", se="se", n="n")
    methods = ("cbp", "cbp-plugin", "obp", "eblup-reml", "direct")
    results = {name: cb.bootstrap(areas, method=name, rng=1) for name in methods}
    found = cb.compare(results, truth=strata["truth"].to_numpy())
    print(f"Simulated data: 48 strata of {strata['n'].min()} to {strata['n'].max()} people")
    print(found[["mse", "mean_width", "coverage"]].to_pandas().round(4))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    left.scatter(strata["height"], strata["speed"], s=8 * np.sqrt(strata["n"]), c="#bbbbbb")
    ends = strata["height"].agg(["min", "max"])
    for name, style in (("cbp", "-"), ("obp", ":"), ("eblup-reml", "--")):
        intercept, slope = results[name]["estimates"]["beta"].to_numpy()
        left.plot(ends, intercept + slope * ends, style, label=name)
    left.set(xlabel="Mean height (in); larger dots are larger samples", ylabel="Gait speed (ft/s)")
    left.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    cb.plot_shrinkage(results["cbp"], ax=right)
    figure.suptitle("Simulated data")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "gait-speed.png", dpi=90)
    return found


if __name__ == "__main__":
    main()
