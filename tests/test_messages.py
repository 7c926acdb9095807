"""Messages are data, and are worded for Python or for the command."""

import ast
import pickle
import re
from pathlib import Path
from string import Formatter

import pytest

import cbp_bayes as cb
from cbp_bayes.errors import collecting_warnings, holding_warnings, warn
from cbp_bayes.messages import arg, named_areas, phrase, subject
from cbp_bayes.options.panels import ESTIMATE, by_name

SOURCES = sorted(Path(cb.__file__).parent.rglob("*.py"))


@pytest.mark.parametrize(
    ("template", "command"),
    [
        ("pass {n=} so that", "pass --n so that"),
        ('or pass {zero_variance="exact"}.', "or pass --zero-variance exact."),
        ("Use {method='cbp'}.", "Use --method cbp."),
        (
            "cannot reach {ci_prob=0.95}. Raise {draws=}.",
            "cannot reach --ci-prob 0.95. Raise --draws.",
        ),
        ('Try {spread="~ log(se)"}.', "Try --spread '~ log(se)'."),
        ("Pass {keep_draws=False}, or use {cb.estimate_by}.", "Pass --no-draws, or use --by."),
        ("Give {area=['state', 'county']}.", "Give --area state --area county."),
        ("{bounds=(0, None)} and {guard=False}", "--bounds 0, and --no-guard"),
        ("each area's {n=} and the areas' {df=}", "each area's --n and the areas' --df"),
    ],
)
def test_arguments_become_flags(template, command):
    assert str(phrase(template)) == template.replace("{", "").replace("}", "")
    assert phrase(template).for_command() == command


def test_a_subject_and_a_dict_become_flags():
    assert (subject("rng") + " must be whole").for_command() == "--seed must be whole"
    assert arg("covariate_se", {"x": "x_se"}).for_command() == "--covariate-se x=x_se"


@pytest.mark.parametrize("text", ["n= cb.sample", "it's n=3", "{n=} {0}", "Alba (df=)", "{"])
def test_the_users_text_stays(text):
    message = f"no column {text}. " + phrase("For {column}, pass {n=}.", column=text)
    assert message.for_command() == f"no column {text}. For {text}, pass --n."


def test_areas_are_named_late():
    message = named_areas([str(code) for code in range(10)])
    assert str(message) == "10 areas (0, 1, 2, 3, 4, 5, 6, 7 and 2 more)"
    named = named_areas(["a, b", "c"]).render(names={"a, b": "Ash", "c": "Elm, Kent"})
    assert named == "2 areas (Ash; Elm, Kent)"


def test_an_error_keeps_both_wordings_between_processes():
    error = pickle.loads(pickle.dumps(cb.InputError(phrase("Pass {n=}."))))
    assert (error.args, error.message.for_command()) == (("Pass n=.",), "Pass --n.")
    assert str(cb.InputError("a user's own {text}")) == "a user's own {text}"
    with pytest.raises(TypeError, match="f-string"):
        format(error.message)


def test_a_warning_reaches_each_collector_until_one_holds_it():
    with holding_warnings() as outer, holding_warnings() as held, collecting_warnings() as inner:
        warn("odd.", "data")
    assert (outer, list(map(str, held)), inner) == ([], ["data: odd."], held)
    with pytest.warns(cb.CbpWarning, match="data: odd") as raised, collecting_warnings() as heard:
        warn("odd.", "data")
    assert (raised[0].filename, len(heard)) == (__file__, 1)


def calls_of(name, tree):
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [call for call in calls if getattr(call.func, "id", "") == name]


def test_every_template_is_a_literal_with_all_its_fields():
    trees = [ast.parse(file.read_text("utf-8")) for file in SOURCES]
    calls = [call for tree in trees for call in calls_of("phrase", tree)]
    assert len(calls) > 100
    for call in calls:
        template = ast.literal_eval(call.args[0])
        named = {field for _, field, _, _ in Formatter().parse(template) if field}
        fields = {keyword.arg for keyword in call.keywords}
        assert fields <= named, template
        assert "{" not in str(phrase(template, **dict.fromkeys(fields, 1))), template


def test_no_plain_string_names_an_option_that_the_command_has():
    option = re.compile(rf"(?<![\w.{{-])({'|'.join(by_name(ESTIMATE))})=")
    # The command reaches none of these, or their strings are code.
    exempt = ("engines/general", "engines/population_mean", "engines/nested", "models/nested_error")
    exempt += ("earlier_releases", "messages.py", "studies/")
    plain = []
    for file in SOURCES:
        tree = ast.parse(file.read_text("utf-8"))
        docstrings = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        worded_twice = [call.args[0] for call in calls_of("term", tree)]
        for node in ast.walk(tree):
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and node not in docstrings + worded_twice and option.search(node.value):
                plain.append((file.as_posix(), node.value))
    assert [text for file, text in plain if not any(part in file for part in exempt)] == []
