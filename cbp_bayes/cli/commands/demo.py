"""What `demo` does."""

import pandas as pd

from cbp_bayes import datasets
from cbp_bayes.cli import outputs
from cbp_bayes.cli.messages import say
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.bootstrap import bootstrap
from cbp_bayes.errors import InputError
from cbp_bayes.options.panels import Flags
from cbp_bayes.record import Record, annotated
from cbp_bayes.report.write_table import write_frame
from cbp_bayes.results.container import unpack
from cbp_bayes.results.derived.compare import compare


def run_demo(flags: Flags) -> None:
    """Print the CBP for both bundled surveys, and each method's error where the truth is known."""
    paths = flags.get("out", [])
    schools = datasets.schools()
    if "table" in flags:
        if paths:
            raise InputError("--table writes the data and fits nothing. Leave out --out.")
        write_frame(schools, flags["table"], {"schools": schools})
        say(f"wrote {flags['table']}")
        return
    outputs.check_outputs([(path, ()) for path in paths], outputs.RESULT_FORMATS, [])
    milk = datasets.milk()
    columns: dict = {"area": "area", "se": "se", "n": "n"}
    print(
        f"Milk spending in 43 US areas: CBP estimates and 95% intervals\n{milk.attrs['source']}\n"
    )
    areas = AreaData.from_frame("y ~ C(major_area)", milk, **columns)
    outputs.print_estimates(bootstrap(areas, rng=1), {})

    title = "School performance in California's counties"
    print(f"\n{title}, from a sample of 200 schools\n{schools.attrs['source']}\n")
    areas = AreaData.from_frame("y ~ meals + ell + college", schools, bounds=(0, None), **columns)
    methods = ("direct", "eblup-reml", "cbp", "cbp-sized")
    results = {name: bootstrap(areas, method=name, rng=1) for name in methods}
    outputs.print_estimates(results["cbp-sized"], {})

    comparison = compare(results, schools["truth"].to_numpy())
    print(f"\nError against the true county means, in the {areas.sampled.sum()} sampled counties\n")
    scores = {
        "method": list(results),
        "root mean squared error": [f"{value**0.5:.1f}" for value in comparison["mse"].values],
        "mean interval width": [f"{value:.0f}" for value in comparison["mean_width"].values],
        "coverage": [f"{value:.0%}" for value in comparison["coverage"].values],
    }
    outputs.print_table(pd.DataFrame(scores))
    groups = unpack(results["cbp-sized"])
    record = Record(
        source=schools.attrs["source"],
        command="cbp-bayes demo",
        outcome_label="Mean Academic Performance Index",
    )
    groups["estimates"] = annotated(groups["estimates"], record)
    with outputs.writing() as written:
        written += outputs.write_result(groups, paths, {"title": title})
