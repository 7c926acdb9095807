"""The code in the README and the docs runs, and the pages hold together."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cbp_bayes as cb
from cbp_bayes.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def run_command(words):
    """Run one of ours. Installing and `make` are what CI itself does."""
    if words[0] == "cbp-bayes":
        result = CliRunner().invoke(app, words[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output
    elif words[0] == "make":
        assert f"\n{words[1]}:" in text(ROOT / "Makefile")
    else:
        assert words[0] in ("python3", "source", "pip", "pytest", "cd")


WITH_CODE = [
    pytest.param(page, marks=[pytest.mark.slow] if page.stem in ("bayes", "studies") else [])
    for page in PAGES
    if BLOCK.search(text(page))
]


@pytest.mark.filterwarnings("ignore::cbp_bayes.CbpWarning")
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            continue
        for line in code.replace("\\\n", "").splitlines():
            run_command(shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in text(PAGES[0])


def test_the_references_are_complete_and_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    listed = {name.split(".")[0] for names in made["SECTIONS"].values() for name in names}
    assert listed == set(cb.__all__) - {"__version__"}
    for name, make in made["PAGES"].items():
        assert text(ROOT / "docs" / name) == make(), "run `make docs`"
