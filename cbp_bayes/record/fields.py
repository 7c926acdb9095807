"""The facts that a result records, and among them the specification of its model."""

from dataclasses import dataclass, fields
from typing import Any

from cbp_bayes.errors import Notice
from cbp_bayes.messages import Message, Text, arg, phrase
from cbp_bayes.version import __version__


@dataclass(frozen=True)
class ModelSpec:
    """How a model departs from Fay and Herriot's, which has every default.

    Each field is a feature. `engines.table` says which verb can fit which of them together.
    """

    unit_level: bool = False  # the rows are respondents, and not areas
    spatial: bool = False
    temporal: bool = False
    correlated_errors: bool = False  # of an area's estimates in different periods
    noisy_covariates: bool = False
    heavy_tails: bool = False  # of the area effects
    likelihood: str = "normal"
    spread: str = ""  # a formula for log tau
    size_spread: bool = False  # the effects' variance depends on the sample size
    size_trend: bool = False  # and so does their mean

    @property
    def features(self) -> dict[str, Any]:
        """The fields that are not at their default."""
        defaults = {field.name: field.default for field in fields(self)}
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def option(self, feature: str) -> Message:
        """What the user passed to ask for a feature."""
        return {
            "spatial": arg("neighbours"),
            "temporal": arg("time"),
            "correlated_errors": phrase("correlated errors ({window=}, {error_correlation=})"),
            "noisy_covariates": arg("covariate_se"),
            "heavy_tails": arg("effects", "student-t"),
            "likelihood": arg("likelihood", self.likelihood),
            "size_spread": arg("sized", True),
        }.get(feature, arg(feature))


FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Record:
    """A result's attributes, each under its own name. None stands for one that it does not have.

    Each step of a fit states its own few facts as a `Record`, and `merged` joins them. Releases
    have written these names, so none may be renamed or take a new meaning.
    """

    # The outcome and its scale. netCDF has no booleans, so a switch is 1 or absent.
    formula: str | None = None
    transform: str | None = None
    percent: int | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None

    # Where the direct estimates came from
    counts: str | None = None  # binomial or poisson
    respondents: int | None = None  # a switch: they were computed from respondent rows
    survey: str | None = None  # the design, in a sentence
    intraclass_correlation: float | None = None
    outcome_label: str | None = None

    # The choice of covariates
    candidates: str | None = None
    criterion: str | None = None
    selected: str | None = None
    selected_under: str | None = None
    search: str | None = None
    selection: str | None = None  # all of that, in a sentence

    # Periods
    time: str | None = None  # the name of their column
    time_step: str | None = None
    time_positions: dict[str, float] | None = None
    sampling_errors: str | None = None  # independent or correlated

    columns: dict[str, Any] | None = None  # the arguments that said what the table's columns are

    # The model
    model: str | None = None  # the name of its row in `engines.table`
    model_spec: ModelSpec | None = None  # read it as `spec`
    method: str | None = None
    variances: str | None = None
    noisy_covariates: str | None = None  # their names
    covariate_se: str | None = None  # the same, under the name that `sample` has always written
    period_levels: str | None = None  # "added", if each period was given a level
    neighbour_pairs: int | None = None
    neighbour_islands: int | None = None
    neighbour_components: int | None = None  # not counting islands
    guarded: int | None = None  # the number of estimates that the guard replaced
    variances_note: str | None = None
    design: str | None = None  # of the nested-error model: fixed or bernoulli
    likelihood: str | None = None
    effects: str | None = None
    spread: str | None = None
    priors: str | None = None  # the names of those that the user replaced

    # The intervals
    engine: str | None = None
    interval: str | None = None
    ci_prob: float | None = None
    draws: int | None = None  # in each chain
    chains: int | None = None
    seed: int | str | None = None
    sampler: str | None = None
    sampler_options: dict[str, Any] | None = None
    divergences: int | None = None
    max_rhat: float | None = None
    min_ess: float | None = None

    code: str | None = None  # Python that gives the result again
    warnings: tuple[Notice, ...] | None = None
    package_version: str | None = None
    format_version: int | None = None

    # A stack of groups
    group_attrs: dict[str, str] | None = None  # the variable for each fact in which they differ
    by: str | None = None  # its dimension
    by_columns: list[str] | None = None  # its coordinates, if there are several
    rows: int | None = None  # of the table that was fitted

    # What was added after the fit
    benchmark: str | None = None  # the method
    benchmark_note: str | None = None
    ranks: str | None = None  # whether rank 1 is the lowest or the highest
    exceeds: float | None = None
    regions: str | None = None
    region_weights: str | None = None
    region_totals: int | None = None  # a switch

    # A run of the command
    source: str | None = None
    command: str | None = None
    recipe: str | None = None
    sha256: str | None = None

    # Other Datasets: changes, ranks, the log likelihood and studies
    start: str | None = None
    end: str | None = None
    change: str | None = None  # absolute or relative
    first: str | None = None  # as `ranks`
    scale: str | None = None  # of the data whose density the log likelihood is
    title: str | None = None
    replications: int | None = None
    axes: str | None = None

    @property
    def facts(self) -> dict[str, Any]:
        """The fields that are stated."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def spec(self) -> ModelSpec:
        return self.model_spec or ModelSpec()

    @property
    def level(self) -> float:
        """The level of the intervals, or the default one if there are none."""
        return self.ci_prob or 0.95

    @property
    def sized_posterior(self) -> bool:
        """Whether the intervals are the `sized` ones of space or time, which refit nothing."""
        return self.interval == "sized" and (self.spec.spatial or self.spec.temporal)

    def worded(self, text: Text) -> str:
        """A message in the words of the interface that made the result."""
        return Message.of(text).render(command=self.command is not None)


#: What every result says of the software that made it.
STAMP = Record(package_version=__version__, format_version=FORMAT_VERSION)


def merged(*records: Record) -> Record:
    """One record with the facts of all. A later one has the last word."""
    return Record(**{name: value for record in records for name, value in record.facts.items()})
