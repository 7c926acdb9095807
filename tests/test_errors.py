"""Bad input gets an error that names the column, the areas and the way out."""

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from tests.literal import six


def areas(formula="y ~ x", options=None, **changes):
    return cb.AreaData.from_frame(
        formula, six(**changes), **{"area": "area", "se": "se"} | (options or {})
    )


def at_c(value, others=(1, 2, 2, 1, 1)):
    return [*others[:2], value, *others[2:]]


def pairs(*rows):
    return pd.DataFrame(list(rows))


CASES = [
    (lambda: areas(se=at_c(0)), r"'se' is zero.*\(c\).*n=.*zero_variance"),
    (lambda: areas(se=at_c(1e-15)), r"'se' is zero.*\(c\)"),
    (lambda: areas(se=at_c(-1)), r"'se' is negative.*\(c\)"),
    (lambda: areas(se=at_c(None)), r"'se' is missing.*\(c\).*n="),
    (lambda: areas(y=at_c(np.inf)), r"'y' is infinite.*\(c\)"),
    (lambda: areas(y=at_c("ten")), r"'y' is not a number.*\(c\).*'ten'"),
    (lambda: areas(x=at_c(None)), r"'x' is missing.*\(c\)"),
    (lambda: areas(x=at_c("3a")), r"'x' is mostly numbers.*\(c\).*C\(x\)"),
    (lambda: areas("y ~ log(x)", x=at_c(0)), r"log\(x\).*\(c\)"),
    (lambda: areas("y ~ x + x2", x2=range(2, 14, 2)), r"'x', 'x2' are collinear"),
    (lambda: areas("y ~ zone", zone=list("NNWSSS"), y=at_c(None)), r"level W of 'zone'.*\(c\)"),
    (lambda: areas("y ~ C(x)"), r"at least 7 areas"),
    (lambda: areas("y ~ xx"), r"no column 'xx'.*Did you mean 'x'"),
    (lambda: areas("log(y) ~ x"), r"transform="),
    (lambda: areas("y x"), r"must look like"),
    (lambda: areas(area=list("abbdef")), r"repeats 1 code \(b\)"),
    (lambda: areas(area=["a", None, *"cdef"]), r"no code in 1 data row \(2\)"),
    (lambda: areas(options={"var": "se"}), r"exactly one of se=, var=, moe="),
    (lambda: areas(options={"n": "n"}, n=at_c(0)), r"'n' is missing or below 1.*\(c\)"),
    (lambda: areas(options={"transform": "log"}, y=at_c(0)), r"'y' is at an end.*\(c\).*size="),
    (lambda: areas(options={"transform": "log"}, y=at_c(-1)), r"'y' is negative.*\(c\)"),
    (lambda: areas(options={"transform": "arcsine"}), r"outside 0 to 1.*divide"),
    (
        lambda: areas(options={"transform": "logit"}, y=[0, 0.2, 1, 0, 0, 0]),
        r"'y' is at an end.*\(a, c, d.*two other areas",
    ),
    (lambda: cb.AreaData.from_arrays([1, 2, 3], se=[1, 2]), r"se must have one value for each"),
    (lambda: cb.AreaData.from_arrays(np.ones(600), np.ones((600, 501)), se=1), r"limits are 500"),
    (lambda: cb.fit(six()), r"expected an AreaData"),
    (lambda: cb.fit(areas(), method="reml"), r"method must be one of.*'reml'"),
    (lambda: cb.fit(areas(), variances="shrink"), r"Give n= or df="),
    (lambda: cb.fit(areas(), neighbours=pairs(("a", "B"))), r"\(B\).*Near matches: 'B' and 'b'"),
    (lambda: cb.sure(areas(), 1.5, 1), r"alpha must be from 0 to 1"),
    (lambda: cb.bootstrap(areas(), ci_prob=95), r"between 0 and 1"),
    (lambda: cb.bootstrap(areas(), draws=0), r"draws must be"),
    (lambda: cb.bootstrap(areas(), rng=-1), r"rng"),
    (lambda: cb.sample(areas(), effects="t"), r"effects must be one of"),
    (lambda: cb.sample(areas(), priors={"sigma": 1}), r"one of beta, tau"),
    (lambda: cb.sample(areas(), spread="y ~ x"), r"no left side"),
    (lambda: cb.population_mean(areas()), r"'y ~ 1'.*cb.aggregate"),
    (lambda: cb.population_mean(areas("y ~ 1", y=at_c(None))), r"\(c\).*weight of 0"),
    (lambda: cb.fit_general([1, 2, 3], Sigma=np.ones((3, 3))), r"Sigma must be a covariance"),
    (lambda: cb.fit_general([1, 2, 3], Sigma=[1, 1, 1], G=np.diag), r"needs bounds="),
    (lambda: cb.ranks(cb.fit(areas())), r"needs draws"),
    (lambda: cb.aggregate(cb.fit(areas()), {"a": 1}), r"by has no entry for 5 areas \(b, c"),
    (
        lambda: cb.benchmark(cb.fit(areas()), 3, by=list("NNNSSS")),
        r"2 regions \(N, S\) and one target",
    ),
    (lambda: cb.summary(cb.fit(areas()), caution=16.5, suppress=33.3), r"fractions"),
    (lambda: cb.studies.run("latent"), r"latent-groups"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_message(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()
