import pytest

from cbp_bayes.options.spelling import as_flags


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("pass n= so that", "pass --n so that"),
        ('or pass zero_variance="exact".', "or pass --zero-variance exact."),
        ("Use method='cbp'.", "Use --method cbp."),
        ("cannot reach ci_prob=0.95. Raise draws=.", "cannot reach --ci-prob 0.95. Raise --draws."),
        ('Try spread="~ log(se)".', "Try --spread '~ log(se)'."),
        ("Pass keep_draws=False, or use cb.estimate_by.", "Pass --no-draws, or use --by."),
        ("Give area=['state', 'county'].", "Give --area state --area county."),
        ("rng must be a whole number", "--seed must be a whole number"),
        ("year 2: ci_prob must be", "year 2: --ci-prob must be"),
        ("each area's n= and the areas' df=", "each area's --n and the areas' --df"),
    ],
)
def test_arguments_become_flags(python, command):
    assert as_flags(python) == as_flags(command) == command


@pytest.mark.parametrize(
    "text",
    [
        "no column 'n= cb.sample'",
        'no column "it\'s n=3"',
        "2 areas (n=5, Alba (df=))",
        "Its columns are a, n=, b.",
        "--where area=North keeps 3 rows",
        "tau=0",
    ],
)
def test_the_users_text_stays(text):
    assert as_flags(text) == text
