"""Run `pm.sample` so that every option takes effect and Ctrl-C stops it."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from importlib.util import find_spec
from multiprocessing import parent_process
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import xarray as xr

from cbp_bayes.errors import InputError, check_choice, warn
from cbp_bayes.messages import arg, joined, phrase, suggestion
from cbp_bayes.options.fitting import MODEL, SAMPLER
from cbp_bayes.record import Record
from cbp_bayes.results.container import import_arviz, unpack

#: PyMC's own default is 0.8. The smaller steps of a higher rate make divergences rarer.
_TARGET_ACCEPT = 0.9
#: The usual limits for the rank-normalised R-hat and the bulk effective sample size.
_MOST_RHAT = 1.01
_LEAST_ESS = 400

_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")
#: The options of `pm.sample` that every sampler uses.
_FOR_ANY = (
    "draws", "tune", "chains", "cores", "target_accept", "random_seed", "nuts_sampler", "nuts",
    "nuts_sampler_kwargs", "progressbar", "progressbar_theme", "quiet", "blas_cores", "backend",
    "compile_kwargs", "compute_convergence_checks",
)  # fmt: skip
#: The other samplers drop these, mostly in silence.
_FOR_PYMC = (
    "init", "n_init", "initvals", "start", "jitter_max_retries", "callback", "mp_ctx",
    "max_treedepth", "early_max_treedepth", "step_scale", "Emax", "adapt_step_size", "gamma", "k",
    "t0",
)  # fmt: skip
#: The result is built from the parameters' draws alone, so these can only say what it does anyway.
_FIXED: dict[str, tuple[Any, ...]] = {
    "discard_tuned_samples": (True,),
    "keep_warning_stat": (False,),
    "return_inferencedata": (True,),
    "keep_draws": (True,),
    "idata_kwargs": (None, {}, {"log_likelihood": True}),
    **dict.fromkeys(("step", "trace", "var_names", "model"), (None,)),
}


def _is_pymc_5() -> bool:
    return version("pymc").startswith("5.")


def _refuse_unused(options: dict[str, Any]) -> None:
    declared = {option.name: option for option in (*MODEL, *SAMPLER)}
    for name, value in options.items():
        if name in _FIXED:
            if not any(type(value) is type(same) and value == same for same in _FIXED[name]):
                raise InputError(
                    phrase(
                        "{name}= cannot change what {cb.sample} keeps or how it steps. For that, "
                        "pass the model from cb.pymc_model to pm.sample.",
                        name=name,
                    )
                )
        elif name not in (*_FOR_ANY, *_FOR_PYMC) or (name == "backend" and _is_pymc_5()):
            hint = suggestion(name, {*_FOR_ANY, *_FOR_PYMC, *declared} - {name})
            remedy = hint or phrase(" Use {cb.bootstrap} or cb.pymc_model.")
            raise InputError(arg(name) + phrase(" is not an option of {cb.sample}.") + remedy)
        elif name in declared and value is not None:
            declared[name].refuse_bad(name, value)
    if "n_init" in options and "advi" not in str(options.get("init")):
        raise InputError('n_init= counts the steps of ADVI, so it needs init="advi".')


def _choose_sampler(given: dict[str, Any], pymc_only: list[str]) -> str:
    """The sampler that was named, or else nutpie if it is installed and can use the options."""
    backend = given.get("backend", "numba")
    nutpie_fits = find_spec("nutpie") and not pymc_only and backend in ("numba", "jax")
    sampler = given.get("nuts_sampler", "nutpie" if nutpie_fits else "pymc")
    check_choice("nuts_sampler", sampler, _SAMPLERS)
    if sampler == "pymc":
        return sampler
    if not find_spec(sampler):
        raise InputError(f'nuts_sampler="{sampler}" is not installed. Run pip install {sampler}.')
    takes_initvals = sampler != "nutpie" or not _is_pymc_5()
    unused = [name for name in pymc_only if not (name == "initvals" and takes_initvals)]
    if unused:
        raise InputError(f'{unused[0]}= is not used by {sampler}. It needs nuts_sampler="pymc".')
    return sampler


def settle(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `pm.sample`, less the seed. Any that it would not use is refused."""
    _refuse_unused(options)
    given = {k: v for k, v in options.items() if k not in _FIXED and v is not None}
    nuts = {**given.pop("nuts_sampler_kwargs", {}), **given.pop("nuts", {})}
    if "target_accept" in given and "target_accept" in nuts:
        raise InputError(phrase("{target_accept=} is given twice, once inside nuts=. Keep one."))
    accept = nuts.pop("target_accept", given.get("target_accept", _TARGET_ACCEPT))
    pymc_only = [name for name in given if name in _FOR_PYMC]
    if _is_pymc_5():
        if "compile_kwargs" in given:
            pymc_only.append("compile_kwargs")
        if "nuts" in options and nuts and "nuts_sampler" not in given:
            pymc_only.append("nuts")
    sampler = _choose_sampler(given, pymc_only)

    settled: dict[str, Any] = {"draws": 1000, "chains": 4}
    settled["progressbar"] = bool(sys.stderr and sys.stderr.isatty())
    if parent_process() is not None:
        # A worker should start no further processes, and may be unable to.
        settled["cores"] = 1
    settled |= given | {"nuts_sampler": sampler, "target_accept": accept}
    if sampler == "nutpie" and _is_pymc_5() and "cores" in settled:
        nuts.setdefault("cores", settled["cores"])
    if nuts:
        key = "nuts_sampler_kwargs" if sampler != "pymc" and _is_pymc_5() else "nuts"
        settled[key] = nuts
    return settled


class _Interrupted(BaseException):
    """Carries Ctrl-C past the samplers, which catch KeyboardInterrupt and go on."""


def _passing_interrupts(function: Callable[..., Any], interrupts: list[bool]) -> Callable[..., Any]:
    """The function, made to note a KeyboardInterrupt and to raise `_Interrupted` for it."""
    process = os.getpid()

    def wrapped(*arguments: Any, **named: Any) -> Any:
        try:
            return function(*arguments, **named)
        except KeyboardInterrupt:
            if os.getpid() != process:  # a forked chain, which ends quietly on its own
                raise
            interrupts.append(True)
            raise _Interrupted from None

    return wrapped


@contextmanager
def _interruptible(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Raise KeyboardInterrupt at once if a signal or the user's callback does."""
    interrupts: list[bool] = []
    previous: Any = signal.getsignal(signal.SIGINT)
    # Only the main thread may set a handler.
    handles_signal = callable(previous) and threading.current_thread() is threading.main_thread()
    if "callback" in options:
        options = options | {"callback": _passing_interrupts(options["callback"], interrupts)}
    try:
        if handles_signal:
            signal.signal(signal.SIGINT, _passing_interrupts(previous, interrupts))
        yield options
    except BaseException:
        if not interrupts:
            raise
    finally:
        if handles_signal:
            signal.signal(signal.SIGINT, previous)
    if interrupts:
        raise KeyboardInterrupt


def run(model: Any, options: dict[str, Any], rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The groups that `pm.sample` gives with options from `settle`, for a run that finished."""
    import_arviz()
    import pymc as pm

    # The package checks convergence itself.
    fixed = {"compute_convergence_checks": False, "random_seed": int(rng.integers(2**31))}
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with catch_warnings(), _interruptible(options | fixed) as arguments:
            # The model's matrix products are too small for BLAS to matter.
            filterwarnings("ignore", "PyTensor could not link to a BLAS")
            filterwarnings("ignore", ".*Numba will use object mode")
            groups = unpack(pm.sample(model=model, **arguments))
    finally:
        logger.setLevel(level)
    sizes = groups["posterior"].sizes
    if sizes["chain"] < options["chains"] or sizes["draw"] < options["draws"]:
        raise KeyboardInterrupt  # nothing else makes a sampler return early
    return groups


def check_convergence(
    posterior: xr.Dataset, sample_stats: xr.Dataset | None, warns: bool = True
) -> Record:
    """The record of a run's convergence, with a warning if one is due."""
    az = import_arviz()
    columns = [v.transpose("chain", "draw", ...).to_numpy() for v in posterior.data_vars.values()]
    values = np.concatenate([v.reshape(*v.shape[:2], -1) for v in columns], axis=2)
    values = values[..., np.ptp(values, (0, 1)) > 0]  # A constant has no R-hat.
    chains, draws, width = values.shape
    rhat = np.nan
    ess = 0.0
    # ArviZ computes neither from fewer draws in a chain.
    if draws >= 4 and width:
        varying = xr.Dataset({"x": (("chain", "draw", "x_dim"), values)})
        ess = float(az.ess(varying, method="bulk")["x"].min())
        if chains > 1:
            rhat = float(az.rhat(varying)["x"].max())
    divergences = 0
    if sample_stats is not None and "diverging" in sample_stats:
        divergences = int(sample_stats["diverging"].sum())

    problems = []
    if divergences:
        problems.append(f"{divergences} draws diverged: set " + arg("target_accept", 0.99))
    if rhat > _MOST_RHAT:
        problem = f"R-hat reaches {rhat:.3f}, above {_MOST_RHAT}"
        problems.append(problem + phrase(": raise {tune=} and {draws=}"))
    if not ess >= _LEAST_ESS:
        problem = f"the effective sample size falls to {ess:.0f}, below {_LEAST_ESS}"
        problems.append(problem + phrase(": raise {draws=}"))
    if problems and warns:
        warn("the sampler's results are in doubt. " + joined("; ", problems) + ".", "sampler")
    return Record(divergences=divergences, max_rhat=rhat, min_ess=ess)
