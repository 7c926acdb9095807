"""Every refusal of a combination follows from the table of models."""

from itertools import combinations

import pytest

import cbp_bayes as cb
from cbp_bayes.engines.table import choose
from cbp_bayes.record import ModelSpec
from tests.battery.cases import Case

DATA = {"spatial": True, "temporal": True, "noisy_covariates": True}
#: As the docs of each model have always stated them.
FITTED = {
    "fit": [(), ("spatial",), ("temporal",), ("noisy_covariates",), ("spatial", "temporal")],
    "integrate": [(), ("noisy_covariates",)],
    "oracle": [()],
    "sample": [
        *[(), ("spatial",), ("temporal",), ("noisy_covariates",)],
        *[("spatial", "temporal"), ("spatial", "noisy_covariates")],
    ],
}


@pytest.mark.parametrize("verb", FITTED)
@pytest.mark.parametrize("features", [c for k in range(4) for c in combinations(DATA, k)], ids=str)
def test_a_combination_is_fitted_or_refused_by_one_of_its_options(verb, features):
    spec = ModelSpec(**dict.fromkeys(features, True))
    if features in FITTED[verb]:
        assert choose(verb, spec).takes(set(features))
        return
    with pytest.raises(cb.InputError, match="|".join(str(spec.option(f)) for f in features)):
        choose(verb, spec)


def test_a_clash_is_worded_for_either_interface():
    areas = cb.AreaData.from_frame(
        "y ~ x", Case("temporal").tables()[0], area="area", se="se", time="year"
    )
    with pytest.raises(cb.InputError) as raised:
        cb.sample(areas, effects="student-t")
    assert str(raised.value).startswith('cb.sample cannot combine time= with effects="student-t".')
    command = "--engine pymc cannot combine --time with --effects student-t. Leave one out."
    assert raised.value.message.for_command() == command
