"""The combinations that the battery runs, and a simulated survey for each.

To put a new model or option under it, add a value to `FACTORS` and say in `Case` what it passes.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd

import cbp_bayes as cb
from cbp_bayes.engines.by_name import ENGINES

FACTORS = {
    "model": (
        "independent", "reml", "direct", "spatial", "time", "space-time", "noisy", "selected",
        "counts", "clustered",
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
    def refusal(self):
        """The option that this combination is refused by, if it is."""
        if self.engine == "quadrature" and self.model in ("spatial", "space-time"):
            return "neighbours"
        if self.engine == "quadrature" and self.model in ("reml", "direct", "time"):
            return "time" if self.model == "time" else "method"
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
        return not (self.model == "direct" and self.benchmark and self.gaps != "none")

    def tables(self):
        """Percentages near 30: the main table, and the table of areas if rows are respondents."""
        rng, K = np.random.default_rng(1), len(CODES)
        x, n = rng.standard_normal(K), rng.integers(12, 60, K)
        n[CODES.index(PRECISE)] = 3000 if self.model == "clustered" else 200_000
        level, parts = 30 + 3 * x + 3 * rng.standard_normal(K), []
        areas = pd.DataFrame({"area": CODES, "x": x, "idle": rng.standard_normal(K), "x_se": 0.3})
        years = YEARS if "time" in self.model else YEARS[:1]
        for group, year in product(("men", "women")[: 1 + self.groups], years):
            truth = level + rng.standard_normal(K)
            se = np.sqrt(truth * (100 - truth) / n) * rng.uniform(0.5, 0.7, K)
            part = areas.assign(sex=group, year=year, n=n, y=rng.normal(truth, se), se=se)
            if self.model == "clustered":
                part = _respondents(part.assign(y=truth), rng)
            parts.append(part)
        table = pd.concat(parts, ignore_index=True)
        if self.gaps in ("exact", "both"):
            table.loc[table["area"] == EXACT, "se"] = 0
        if self.gaps in ("unsampled", "both"):
            table.loc[table["area"] == UNSAMPLED, ["y", "se"]] = np.nan
        if self.model == "counts":
            table["events"] = np.round(table.pop("y") * table["n"] / 100)
        return (table.dropna(subset="y"), areas) if self.model == "clustered" else (table, None)

    def run(self, table, population, pairs=PAIRS, unit=1, seed=1):
        """The result. `unit` is what a percentage point has been multiplied by."""
        formula = "y ~ x + idle" if self.model == "selected" else "y ~ x"
        data = {"area": "area", "transform": self.transform}
        data |= {"percent": True} if unit == 1 else {"bounds": (0, 100 * unit)}
        data |= {
            "counts": {"events": "events", "n": "n"},
            "clustered": {"population": population, "psu": "psu", "weights": "weight"},
        }.get(self.model, {"se": "se", "n": "n", "zero_variance": "exact"})
        data |= {"time": "year"} if "time" in self.model else {}
        data |= {"covariate_se": {"x": "x_se"}} if self.model == "noisy" else {}
        options = {"variances": self.variances}
        options |= {"reml": {"method": "eblup-reml"}, "direct": {"method": "direct"}}.get(
            self.model, {"neighbours": pairs} if "spa" in self.model else {}
        )
        options |= {} if self.engine == "point" else {"draws": 200, "rng": seed}
        options |= {"chains": 1, "tune": 300, "cores": 1} if self.engine == "pymc" else {}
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
#: Sampling takes seconds, so PyMC gets one case for each kind of effect, run once.
SAMPLED = [
    Case("independent", "pymc", "log", "auto", "both", benchmark=True),
    Case("spatial", "pymc", "arcsine", "known", "both"),
    Case("time", "pymc", "logit", "pool", "both"),
]
