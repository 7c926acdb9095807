"""Formulas mean what their writers meant, or say why not."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import cbp_bayes as cb
from cbp_bayes.errors import holding_warnings


def table(count=12, **columns):
    rng = np.random.default_rng(0)
    made = {"y": rng.normal(size=count) * 3, "se": 1.0, "zone": np.resize(list("nsw"), count)}
    made |= {name: rng.uniform(1, 2, count) for name in ("x", "z", "pop.density", "scale")}
    return pd.DataFrame(made | columns)


def build(terms, frame=None, **options):
    with holding_warnings() as held:
        frame = table() if frame is None else frame
        areas = cb.AreaData.from_frame(f"y ~ {terms}", frame, se="se", **options)
    return areas, "\n".join(map(str, held))


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("pop.density", lambda t: t["pop.density"]),
        ("`pop.density`", lambda t: t["pop.density"]),
        ("log(pop.density)", lambda t: np.log(t["pop.density"])),
        ("sqrt(x)", lambda t: t["x"] ** 0.5),
        ("log1p(x)", lambda t: np.log(1 + t["x"])),
        ("I(2*x^2 + z^-1)", lambda t: 2 * t["x"] ** 2 + 1 / t["z"]),
        ("np.sin(x)", lambda t: np.sin(t["x"])),
        ("center(scale)", lambda t: t["scale"] - t["scale"].mean()),
        ("factor(zone)", lambda t: t["zone"] == "w"),
        ("as.factor(zone)", lambda t: t["zone"] == "w"),
        ("(x + z)^2", lambda t: t["x"] * t["z"]),
    ],
)
def test_spellings(terms, expected):
    areas, warnings = build(terms)
    np.testing.assert_allclose(areas.X[:, -1], expected(table()))
    assert not warnings


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x + x^2", "I(x**2)"),
        ("log(x)**3", "I(log(x)**3)"),
        ("x + x:x", "I(x**2)"),
        ("x/z", "I(x/z)"),
        ("x - z", "z is not used"),
    ],
)
def test_a_term_that_vanishes_is_named(terms, advice):
    assert advice in build(terms)[1]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(pop.densty)", "Did you mean 'pop.density'"),
        ("asin(x)", r"calls asin\(\), which is not known"),
        (".", "Name each covariate"),
        ("C(h):C(k)", "159,20. coefficients"),
        ("C(h):C(k + 1)", "159,20. coefficients"),
        ("poly(x, 5000)", "5,000 coefficients"),
        ("bs(x, df=10**6)", "1,000,000 coefficients"),
        ("(x + z + h + k + zone)^30", "too many terms"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(cb.InputError, match=message):
        build(terms, table(4000, h=np.arange(4000) % 400, k=np.arange(4000) // 10))


@pytest.mark.parametrize("kind", [object, "category"])
def test_unicode_forms_are_one_level(kind):
    zones = ["Nelamué", "south", "west"] * 4
    mixed = pd.Series([unicodedata.normalize("NFD", zones[0]), *zones[1:]], dtype=kind)
    areas, warnings = build("C(zone)", table(zone=mixed))
    np.testing.assert_array_equal(areas.X, build("C(zone)", table(zone=zones))[0].X)
    assert not warnings


def test_doubtful_levels_are_named():
    zones = ["north east", "south", "west"] * 4
    assert (
        "'North-East' and 'north east'" in build("zone", table(zone=["North-East", *zones[1:]]))[1]
    )
    assert "('nroth') with one sampled area" in build("zone", table(zone=["nroth", *zones[1:]]))[1]
    assert not build("zone", table(zone=["A", "A-", "A+", "<5", ">5", "-5"] * 2))[1]


def test_a_flag_on_a_covariate_is_told():
    areas, warnings = build("x", table(x=["1.5E", *map(str, range(11))]))
    assert areas.X[0, 1] == 1.5
    assert "'x' is flagged for 1 area (0)" in warnings


def test_value_labels_name_the_levels():
    frame = table(zone=pd.Categorical([1, 2, 3] * 4), zone_label=["low", "mid", "high"] * 4)
    assert build("zone", frame)[0].coef == ("Intercept", "zone[T.mid]", "zone[T.high]")


@pytest.mark.parametrize("verb", [cb.fit, cb.bootstrap, cb.integrate, cb.pymc_model])
def test_collinear_candidates_cannot_be_fitted(verb):
    for areas, _ in (build("x + z + I(2*x)"), build("x + I(2*x)", candidates=True)):
        with pytest.raises(cb.InputError, match=r"'x', 'I\(2 \* x\)' are collinear.*cb.select"):
            verb(areas)
