"""The options of the engines. An engine takes those that its signature names."""

from functools import partial
from pathlib import Path

from cbp_bayes.errors import check_count, check_probability, check_switch
from cbp_bayes.options.declaration import Option

METHOD = Option(
    "method",
    "NAME",
    "auto (default: cbp-sized given sizes or shares, else cbp), cbp-sized, cbp, cbp-plugin, "
    "cbp-multitau, obp, eblup-reml, eblup-ml, eblup-ure, eblup-fh, eblup-adjusted or direct.",
    pinned=True,
)

GUARD = Option(
    "guard", None, "Guard precise areas against the CBP's regression (default).", negatable=True,
    check=check_switch,
)  # fmt: skip
MODEL = (
    Option("variances", "NAME", "auto (default), known, pool or shrink.", pinned=True),
    Option(
        "interval", "NAME", "auto (default), sized, adjusted, fab, laird-louis or naive.",
        choices=("auto", "sized", "adjusted", "laird-louis", "naive", "fab"), pinned=True,
    ),
    Option(
        "ci_prob", "P", "Level of the intervals (0.95).", float, check=check_probability,
        pinned=True,
    ),
    Option("neighbours", "FILE", "A map, GAL file or pairs of codes, for spatial effects.", Path),
    GUARD,
    Option(
        "draws", "N", "Bootstrap draws (2000), or per chain (1000).", int,
        check=partial(check_count, least=2), pinned=True,
    ),
    Option("keep_draws", None, "", check=check_switch, recorded=False),
)  # fmt: skip


SAMPLER = (
    Option(
        "likelihood", "NAME", "normal (default), or binomial or poisson for counts.",
        choices=("normal", "binomial", "poisson"),
    ),
    Option("effects", "NAME", "normal (default) or student-t.", choices=("normal", "student-t")),
    Option(
        "sized", None, "Let effects depend on sample size (default, given sizes).", negatable=True,
        check=check_switch,
    ),
    Option("spread", "F", "Formula for log tau: '~ log(se)'."),
    Option("tune", "N", "Tuning steps (1000).", int, check=partial(check_count, least=0)),
    Option("chains", "N", "Chains (4).", int, check=partial(check_count, least=1)),
    Option("target_accept", "P", "Acceptance rate (0.9).", float, check=check_probability),
)  # fmt: skip


CRITERIA = ("auto", "aic", "bic", "kic", "ebic", "sure")

SELECTION = (
    Option(
        "criterion", "NAME", "With --select: ebic (default), aic, bic, kic or sure.",
        choices=CRITERIA, pinned=True,
    ),
    Option("keep", "TERM", "With --select: a term that must stay.", repeated=True),
)  # fmt: skip
