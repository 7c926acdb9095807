"""Each option of each engine changes the result, or is refused by name."""

from inspect import signature

import pytest

import cbp_bayes as cb
from cbp_bayes.engines.by_name import ENGINES
from cbp_bayes.results.container import unpack
from tests.battery.cases import PAIRS, Case

pytestmark = pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
CHANGES = {
    "method": ["obp", "eblup-fh"],
    "variances": ["known", "shrink"],
    "neighbours": [PAIRS],
    "interval": ["fab", "naive"],
    "draws": [120],
    "ci_prob": [0.8],
    "keep_draws": [False],
    "rng": [2],
}
ELSEWHERE = {"areas", "guard"}  # the guard is idle on sound data: see tests/models/test_guard.py
DATA = {
    "independent": {},
    "temporal": {"time": "year"},
    "noisy_covariates": {"covariate_se": {"x": "x_se"}},
}


def numbers(result):
    return {name: group.drop_attrs() for name, group in unpack(result).items()}


@pytest.mark.parametrize("engine", ["point", "bootstrap", "quadrature"])
@pytest.mark.parametrize("model", DATA)
@pytest.mark.slow
def test_no_option_is_ignored(model, engine):
    verb, case = ENGINES[engine], Case(model, engine)
    names = signature(verb).parameters.keys() - ELSEWHERE
    assert names <= CHANGES.keys(), "say how to change the new option"
    columns = {"area": "area", "se": "se", "n": "n"} | DATA[model]
    areas = cb.AreaData.from_frame("y ~ x", case.tables()[0], **columns)
    base = {} if engine == "point" else {"draws": 100, "rng": 1}
    if case.refusal:
        with pytest.raises(cb.InputError, match=case.refusal):
            verb(areas, **base)
        return
    before, refusals = numbers(verb(areas, **base)), {}
    for name, value in [(key, value) for key in sorted(names) for value in CHANGES[key]]:
        try:
            after = numbers(verb(areas, **base | {name: value}))
        except cb.InputError as error:
            refusals[name] = str(error)
            continue
        assert not all(group.equals(after[key]) for key, group in before.items()), name
    assert all(name in message for name, message in refusals.items())
