"""The combinations that the battery runs, and a simulated survey for each.

The models come from the table in `cbp_bayes.engines.table`, so a new row is run with no change
here. A new feature or option needs a line in `Case.run` that says how to ask for it.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd

import cbp_bayes as cb
from cbp_bayes.engines.by_name import ENGINES
from cbp_bayes.engines.table import MODELS, methods
from cbp_bayes.record import ModelSpec

FEATURES = set(vars(ModelSpec()))
VERBS = {
    "point": "fit",
    "bootstrap": "bootstrap",
    "quadrature": "integrate",
    "pymc": "sample",
    "nested": "fit_nested",
}


def rows_of(engine):
    return [row for row in MODELS if VERBS[engine] in row.verbs]


def forms_of(row):
    """A row's model alone and with each further feature, as words joined by '+'."""
    words = [*row.needs, *([] if "cbp" in row.methods else row.methods[:1])]
    # A method that has the size model has it unasked.
    further = [[], *([feature] for feature in row.allows if not feature.startswith("size_"))]
    return ["+".join(words + more) or "independent" for more in further]


FACTORS = {
    "model": (
        *(form for row in rows_of("bootstrap") for form in forms_of(row)),
        "eblup-reml", "selected", "counts", "clustered",
    ),
    "engine": ("point", "bootstrap", "quadrature"),
    "transform": (None, "log", "logit", "arcsine"),
    "variances": ("auto", "known", "pool", "shrink"),
    "gaps": ("none", "unsampled", "exact", "both"),
    "groups": (False, True),
    "benchmark": (False, True),
}  # fmt: skip
SIDE, YEARS = 4, (2019, 2020, 2021)
CODES = [f"{k:03d}" for k in range(SIDE**2)]
PRECISE, UNSAMPLED, EXACT = CODES[1], CODES[6], CODES[11]
_CELLS = np.reshape(CODES, (SIDE, SIDE))
PAIRS = pd.DataFrame(
    {"a": np.append(_CELLS[:-1], _CELLS[:, :-1]), "b": np.append(_CELLS[1:], _CELLS[:, 1:])}
)
#: The arguments that ask for each feature.
IN_DATA = {
    "temporal": {"time": "year"},
    "correlated_errors": {"error_correlation": 0.3},
    "noisy_covariates": {"covariate_se": {"x": "x_se"}},
}
IN_VERB = {
    "heavy_tails": {"effects": "student-t"},
    "likelihood": {"likelihood": "binomial"},
    "spread": {"spread": "~ log(se)"},
    "size_spread": {"sized": True},
}


@dataclass(frozen=True)
class Case:
    model: str = "independent"
    engine: str = "bootstrap"
    transform: str | None = None
    variances: str = "auto"
    gaps: str = "none"
    groups: bool = False
    benchmark: bool = False

    def __str__(self):
        flags = [name for name in ("groups", "benchmark") if getattr(self, name)]
        return "-".join([*(str(value) for value in list(vars(self).values())[:5]), *flags])

    @property
    def features(self):
        return FEATURES & set(self.model.split("+"))

    @property
    def method(self):
        """The method that it spells out, if any."""
        return next((word for word in self.model.split("+") if word in methods()), None)

    @property
    def refusal(self):
        """The option that this combination is refused by, if it is."""
        rows = rows_of(self.engine)
        if self.method and not any(self.method in row.methods for row in rows):
            return "method"
        for feature in sorted(self.features):
            if not any(feature in row.needs + row.allows for row in rows):
                return str(ModelSpec().option(feature)).removesuffix("=")
        if self.transform == "arcsine" and self.variances in ("pool", "shrink"):
            return "variances"
        return None

    @property
    def exists(self):
        """Whether such data can be written down at all."""
        if self.model == "counts":
            return self.transform == "arcsine" and self.gaps in ("none", "unsampled")
        if self.model == "clustered":
            return self.gaps in ("none", "unsampled")
        return not (self.method == "direct" and self.benchmark and self.gaps != "none")

    @property
    def of_respondents(self):
        return self.model == "clustered" or "unit_level" in self.features

    @property
    def of_counts(self):
        return self.model == "counts" or "likelihood" in self.features

    def tables(self):
        """Percentages near 30: the main table, and the table of areas if rows are respondents."""
        rng, K = np.random.default_rng(1), len(CODES)
        x, n = rng.standard_normal(K), rng.integers(12, 60, K)
        n[CODES.index(PRECISE)] = 3000 if self.of_respondents else 200_000
        level, parts = 30 + 3 * x + 3 * rng.standard_normal(K), []
        areas = pd.DataFrame({"area": CODES, "x": x, "idle": rng.standard_normal(K), "x_se": 0.3})
        years = YEARS if "temporal" in self.features else YEARS[:1]
        for group, year in product(("men", "women")[: 1 + self.groups], years):
            truth = level + rng.standard_normal(K)
            se = np.sqrt(truth * (100 - truth) / n) * rng.uniform(0.5, 0.7, K)
            part = areas.assign(sex=group, year=year, n=n, y=rng.normal(truth, se), se=se)
            if self.of_respondents:
                part = _respondents(part.assign(y=truth), rng)
            parts.append(part)
        table = pd.concat(parts, ignore_index=True)
        if self.gaps in ("exact", "both"):
            table.loc[table["area"] == EXACT, "se"] = 0
        if self.gaps in ("unsampled", "both"):
            table.loc[table["area"] == UNSAMPLED, ["y", "se"]] = np.nan
        if self.of_counts:
            table["events"] = np.round(table.pop("y") * table["n"] / 100)
        return (table.dropna(subset="y"), areas) if self.of_respondents else (table, None)

    def run(self, table, population, pairs=PAIRS, unit=1, seed=1):
        """The result. `unit` is what a percentage point has been multiplied by."""
        formula = "y ~ x + idle" if self.model == "selected" else "y ~ x"
        features = self.features
        data = {"area": "area"} | ({"percent": True} if unit == 1 else {"bounds": (0, 100 * unit)})
        options = {} if self.engine == "point" else {"draws": 200, "rng": seed}
        if self.method:
            options["method"] = self.method
        if self.engine == "nested":
            return cb.fit_nested(
                formula, table, population=population, keep_draws=True, **data, **options
            )
        data["transform"] = self.transform
        if self.of_counts:
            data |= {"events": "events", "n": "n"}
        elif self.of_respondents:
            data |= {"population": population, "psu": "psu", "weights": "weight"}
        else:
            data |= {"se": "se", "n": "n", "zero_variance": "exact"}
        options["variances"] = self.variances
        if self.engine == "pymc":
            options |= {"chains": 1, "tune": 300, "cores": 1}
        for feature in features:
            data |= IN_DATA.get(feature, {})
            options |= {"neighbours": pairs} if feature == "spatial" else IN_VERB.get(feature, {})
        if self.groups or self.refusal:
            choice = {"select": True} if self.model == "selected" else {}
            result = cb.estimate_by(
                formula, table, by="sex", engine=self.engine, **data, **options, **choice
            )
        else:
            build = cb.AreaData.from_frame if population is None else cb.AreaData.from_units
            areas = build(formula, table, **data)
            if self.model == "selected":
                areas = cb.select(areas, variances=self.variances).areas
            result = ENGINES[self.engine](areas, **options)
        return cb.benchmark(result, 30.5 * unit) if self.benchmark else result


def _respondents(areas, rng):
    rows = areas.loc[areas.index.repeat(areas["n"]), ["area", "sex", "y"]]
    cluster = np.arange(len(rows)) // 3
    noise = rng.standard_normal(cluster[-1] + 1)[cluster] + rng.standard_normal(len(rows))
    y, psu = np.clip(rows["y"] + 8 * noise, 0, 100), rows["sex"] + cluster.astype(str)
    return rows.assign(y=y, psu=psu, weight=rng.uniform(1, 2, len(rows)))


def all_pairs(cases):
    """Few of the cases, with every pair of values that any of them has."""
    left = {case: set(combinations(vars(case).items(), 2)) for case in cases}
    needed, chosen = set().union(*left.values()), []
    while needed:
        chosen.append(max(left, key=lambda case: len(left[case] & needed)))
        needed -= left.pop(chosen[-1])
    return chosen


_EVERY = [case for values in product(*FACTORS.values()) if (case := Case(*values)).exists]
CASES = all_pairs([case for case in _EVERY if not case.refusal])
REFUSED = list({(c.model, c.refusal): c for c in _EVERY if c.refusal}.values())
#: These have no groups or transforms, or take seconds, so they meet only some invariants.
NESTED = [
    Case(f"unit_level+{method}", "nested", gaps="unsampled")
    for row in rows_of("nested")
    for method in row.methods
]
OVERLAPPING = [Case("temporal+correlated_errors")]
SAMPLED = [
    Case("independent", "pymc", "log", "auto", "both", benchmark=True),
    Case("spatial", "pymc", "arcsine", "known", "both"),
    Case("temporal", "pymc", "logit", "pool", "both"),
    Case("noisy_covariates+size_spread+size_trend", "pymc", gaps="unsampled"),
    Case("heavy_tails+spread", "pymc"),
    Case("likelihood", "pymc", gaps="unsampled"),
]
