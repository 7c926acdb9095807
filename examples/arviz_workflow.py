"""Check and compare two models of the milk survey with ArviZ, on version 0.23 or 1."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt

import cbp_bayes as cb

OLD = az.__version__.startswith("0.")


def main(out=Path("out"), **sampler):
    out.mkdir(parents=True, exist_ok=True)
    milk, results = cb.datasets.milk(), {}
    for name, formula in (("one mean", "y ~ 1"), ("regions", "y ~ C(major_area)")):
        areas = cb.AreaData.from_frame(formula, milk, area="area", se="se", n="n")
        results[name] = cb.sample(areas, rng=1, **sampler)
    post = results["regions"]

    # ArviZ's own default levels are 94% and 89%, so ours is passed each time.
    level = {"hdi_prob": 0.95} if OLD else {"ci_prob": 0.95}
    print(az.summary(post, var_names=["beta", "tau"], **level))
    ranking = az.compare(results)
    print(ranking)

    def save(name):
        plt.savefig(out / f"arviz-{name}.png", dpi=80, bbox_inches="tight")
        plt.close("all")

    forest = level if OLD else {"ci_probs": (0.5, 0.95)}
    az.plot_forest(post, var_names=["theta"], coords={"area": milk["area"][:15].tolist()},
                   combined=True, **forest)  # fmt: skip
    save("forest")
    az.plot_trace(post, var_names=["tau"])
    save("trace")
    (az.plot_posterior if OLD else az.plot_dist)(post, var_names=["tau"], **level)
    save("density")
    az.plot_ppc(post, num_pp_samples=50) if OLD else az.plot_ppc_dist(post)
    save("predictive")
    return ranking


if __name__ == "__main__":
    main()
