"""`sample` and `pymc_model`, the hierarchical model in PyMC."""

from typing import Any

from cbp_bayes.bayes.sampler import run, settle
from cbp_bayes.bayes.setup import Choices, set_up
from cbp_bayes.data.areas import AreaData
from cbp_bayes.engines.pipeline import finish
from cbp_bayes.engines.table import choose
from cbp_bayes.errors import InputError
from cbp_bayes.limits import check_room
from cbp_bayes.messages import phrase
from cbp_bayes.models.protocol import Fit, Request
from cbp_bayes.options.declaration import UNBOUND, Call, declared
from cbp_bayes.options.fitting import MODEL, SAMPLER
from cbp_bayes.randomness import Seed, Streams, generator
from cbp_bayes.results.container import Result, pack

#: A run holds about twenty arrays of doubles by area and draw at its peak.
_BYTES_PER_DRAW = 160


@declared(*MODEL, *SAMPLER)
def sample(
    areas: AreaData,
    *,
    variances: str = "auto",
    likelihood: str = "normal",
    neighbours: Any = None,
    effects: str = "normal",
    sized: bool | None = None,
    spread: str | None = None,
    priors: dict[str, Any] | None = None,
    ci_prob: float = 0.95,
    rng: Seed = None,
    call: Call = UNBOUND,
    **sampler_options: Any,
) -> Result:
    """Fit the hierarchical model with PyMC. Estimates are posterior means, where those exist.

    Data with `time=` get the Rao-Yu model. Divergences, an R-hat above 1.01 or an effective sample
    size below 400 give one warning, and all three are recorded in the attributes.

    Args:
        areas: The data.
        variances: `auto` or `pool`, which centre the sampling variances on those of `fit`;
            `shrink`, the joint model in which each area's own estimate is data, for symmetric
            outcomes only; or `known`, which is what `auto` means without `n` or `df`.
        likelihood: `normal`; or, for counts, `binomial` with a logit link or `poisson` with a log
            link, which then replaces the data's transform.
        neighbours: As in `fit`. The area effects then follow the BYM2 model.
        effects: `normal`, or `student-t` for outlying areas.
        sized: Whether the effects' mean and spread may depend on the sample size, as in
            `integrate`. By default they do after `select`, and if the data have sizes and
            `variances` is `auto` or `pool`, unless `spread` is given.
        spread: A formula for log tau, such as `"~ log(se)"`. It may use the table's columns. `se`
            is the standard error on the model's scale, as modelled if it is an estimate.
        priors: Replacements by name, such as `beta` or `tau`: an unnamed distribution such as
            `pm.HalfNormal.dist(1)`, or a function `(name, dims)` that makes the variable.
        ci_prob: Level of the equal-tailed intervals.
        rng: A seed or a NumPy Generator.
        **sampler_options: Passed to `pm.sample`, or refused if they would have no effect. The
            defaults are 4 chains, `target_accept=0.9`, and nutpie where it is installed.

    Returns:
        The groups of `bootstrap`, with `sample_stats`, `log_likelihood` and
        `posterior_predictive`.
    """
    settled = settle(sampler_options)
    given_seed = sampler_options.pop("random_seed", None)
    if rng is not None and given_seed is not None:
        raise InputError(phrase("{rng=} and random_seed= both set the seed. Give only {rng=}."))
    random = Streams(*generator(given_seed if rng is None else rng))
    choices = Choices(variances, likelihood, neighbours, effects, sized, spread, priors)
    spec = choices.spec(areas)
    model = choose("sample", spec)
    request = Request("pymc", "posterior", settled["draws"], ci_prob, True, random)
    call = call.using(**sampler_options | {"nuts_sampler": settled["nuts_sampler"]})

    def fit_model() -> Fit:
        setup = set_up(areas, choices)
        count = settled["chains"] * settled["draws"]
        remedy = phrase("Lower {draws=}, or use {cb.bootstrap}.")
        check_room(len(areas), count, _BYTES_PER_DRAW * len(areas) * count, remedy)

        from cbp_bayes.bayes.build import build

        trace = run(build(setup, theta=False), settled, random.parent)
        return model.fit(areas, setup, trace, settled, sampler_options, random.parent)

    return pack(finish(model, spec, fit_model, call, request))


@declared(*SAMPLER)
def pymc_model(
    areas: AreaData,
    *,
    variances: str = "auto",
    likelihood: str = "normal",
    neighbours: Any = None,
    effects: str = "normal",
    sized: bool | None = None,
    spread: str | None = None,
    priors: dict[str, Any] | None = None,
    theta: bool = False,
    call: Call = UNBOUND,
) -> Any:
    """The `pm.Model` that `sample` uses, to inspect, extend or sample yourself.

    It is on the model's scale. With a normal likelihood the areas' effects are integrated out, and
    `theta=True` adds `theta`, drawn from its exact distribution given the parameters and the
    observed y. A model of counts always holds `theta`. The other arguments are as in `sample`.
    """
    choices = Choices(variances, likelihood, neighbours, effects, sized, spread, priors)
    choose("sample", choices.spec(areas))
    setup = set_up(areas, choices)
    if theta and setup.series and not setup.family:
        raise InputError(
            phrase("{theta=True} does not go with {time=}. {cb.sample} gives the draws of theta.")
        )
    from cbp_bayes.bayes.build import build

    return build(setup, theta)
