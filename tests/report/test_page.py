import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import cbp_bayes as cb
from cbp_bayes.cli.app import app
from cbp_bayes.errors import KINDS, Notice
from cbp_bayes.messages import named_areas, phrase
from cbp_bayes.record import Record, earlier_releases, record_of
from cbp_bayes.report.text.warnings import notices
from cbp_bayes.results.container import estimates_of
from cbp_bayes.studies.catalogue import diagnostics
from tests.literal import six
from tests.report.made import NAMES, RESULT, TABLE, python_of, squares, words

OLD = Path(__file__).parents[1] / "results" / "format_version_1.nc"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    cb.write_report(RESULT, path)
    return path


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """The folder of a run of the command with a map, regions, ranks and a benchmark."""
    folder = tmp_path_factory.mktemp("published")
    table = six(name=[f"Ward {c}, Kent" for c in "PQRSTU"], zone=list("NNNSSS"), pop=range(1, 7))
    table.to_csv(folder / "in.csv", index=False)
    (folder / "map.json").write_text(json.dumps(squares(table["area"])))
    flags = "--area area --se se --label name --ranks --exceeds 12 --region-weights pop --seed 7"
    files = ["--map", folder / "map.json", "--out", folder / "out.html", "--out", folder / "out.nc"]
    given = [folder / "in.csv", "--formula", "y ~ x", *flags.split(), "--benchmark", 15, *files]
    done = CliRunner().invoke(app, ["estimate", *map(str, given), "--draws", "200"])
    assert done.exit_code == 0, done.output
    return folder


def test_the_reports_code_reruns_it(report):
    scope = {"TABLE": TABLE}
    exec(python_of(report), scope)
    assert scope["result"]["estimates"].identical(RESULT["estimates"])


def test_the_code_reruns_a_command_with_a_map_and_a_benchmark(published):
    table = cb.read_table(published / "in.csv")
    scope = {"TABLE": table, "WEIGHTS": table.set_index("area")["pop"]}
    exec(python_of(published / "out.html"), scope)
    again, saved = cb.summary(scope["result"]), cb.summary(cb.load(published / "out.nc"))
    pd.testing.assert_frame_equal(again[["theta", "lower"]], saved[["theta", "lower"]])


def test_the_code_keeps_a_benchmarks_options(tmp_path, no_plots):
    options = {"by": list("NNNSSS"), "total": True, "exact": True}
    agreed = cb.benchmark(RESULT, {"N": 3500, "S": 5200}, **options)
    cb.write_report(agreed, tmp_path / "out.html")
    scope = {"TABLE": TABLE}
    exec(python_of(tmp_path / "out.html"), scope)
    assert cb.summary(scope["result"]).equals(cb.summary(agreed))


def test_a_result_without_code_is_rerun_from_its_attributes():
    areas = cb.AreaData.from_frame("y ~ x", TABLE, area="area", se="se")
    old = estimates_of(cb.bootstrap(areas, interval="adjusted", guard=False, draws=200, rng=3))
    scope = {"cb": cb, "TABLE": TABLE}
    del old.attrs["code"], old.attrs["cbp_model"], old.attrs["cbp_model_spec"]
    exec(record_of(old).code, scope)
    assert cb.summary(scope["result"]).equals(cb.summary(old))


def test_the_page_says_what_an_office_needs(published):
    text, table = words(published / "out.html"), cb.summary(cb.load(published / "out.nc"))
    assert "Estimates of “y” for 6 areas in Kent." in text
    assert f"{(table['flag'] == 'publish').sum()} of 6 areas fit to publish" in text
    for part in (
        "Ward P",
        "Ranks",
        "above 12",
        "Benchmarking.",
        "Seed 7",
        "SHA-256",
        "[[estimate]]",
    ):
        assert part in text
    assert "Spatial pattern." in text


def test_warnings_are_grouped_named_and_worded():
    lacking = Notice(named_areas("ab") + phrase(" lack {n=}."), "areas")
    saved = earlier_releases.notices("old one\ncoverage: too few.\nareas: more.")
    found = notices([lacking, *saved], Record(command=""), {"a": "Ash", "b": "Elm"})
    assert [kind.heading for kind in found] == [KINDS["coverage"], KINDS["areas"], "Other warnings"]
    assert found[1].texts == ["2 areas (Ash, Elm) lack --n.", "more."]


def test_indicators_of_every_kind_share_a_page(tmp_path, no_plots):
    rng = np.random.default_rng(1)
    long = pd.concat([six(sex="f"), six(sex="m")])
    results = {
        "Saved": cb.load(OLD),
        "Panel": diagnostics.KINDS["panel"](rng),
        "Counts": diagnostics.KINDS["rates"](rng),
        "Records": diagnostics.KINDS["nested"](rng),
        "Groups": cb.estimate_by("y ~ x", long, by="sex", area="area", se="se", engine="point"),
    }
    cb.write_report(results, tmp_path / "out.html")
    page, text = (tmp_path / "out.html").read_text(encoding="utf-8"), words(tmp_path / "out.html")
    for part in (
        "Groups: sex m",
        "from 2001 to 2004",
        "Rao–Yu",
        "taken as Poisson",
        "nested-error",
    ):
        assert part in text
    for link in page.split('href="#')[1:]:
        assert page.count(f'id="{link.partition(chr(34))[0]}"') == 1


def test_a_panel_shows_its_trends_and_last_change(tmp_path):
    years = [
        six(year=year).assign(y=lambda t, up=up: t["y"] + up) for year, up in enumerate((0, 1, 40))
    ]
    areas = cb.AreaData.from_frame(
        "y ~ x + C(year)", pd.concat(years), area="area", se="se", time="year"
    )
    cb.write_report(cb.bootstrap(areas, draws=50, rng=1), tmp_path / "out.html")
    text = words(tmp_path / "out.html")
    assert "Each has its own vertical scale" in text
    assert "Change from 1 to 2 Of 6 areas, 6 clearly rose and 0 clearly fell" in text


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic"]
        )


@pytest.fixture
def visit(browser):
    """Open a file on a phone's screen. It must ask for nothing else, and raise no error."""
    page, requests, errors = browser.new_page(viewport={"width": 375, "height": 700}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))

    def opened(path):
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        return page

    yield opened
    assert (len([url for url in requests if not url.startswith("data:")]), errors) == (1, [])
    page.close()


def listed(page):
    return page.locator("tbody tr:visible td:first-child").all_inner_texts()


def test_the_report_in_a_browser(report, visit):
    page = visit(report)
    assert listed(page) == NAMES
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 5
    ordered = list(cb.summary(RESULT).sort_values("theta").index)
    for expected in (ordered, ordered[::-1]):
        page.get_by_role("button", name="Estimate", exact=True).press("Enter")
        assert listed(page) == expected
    page.get_by_role("searchbox").fill("<B>")
    assert listed(page) == ["<b>x</b>"]
    page.emulate_media(media="print")
    assert not page.get_by_role("searchbox").is_visible()


def test_a_long_table_is_searched_and_sorted_in_full(tmp_path, no_plots, visit):
    codes = [f"Area {i}" for i in range(2999)] + ["</script><!-- Évora"]
    y = np.random.default_rng(1).normal(0, 9, 3000)
    cb.write_report(cb.fit(cb.AreaData.from_arrays(y, se=1.0, area=codes)), tmp_path / "out.html")
    page = visit(tmp_path / "out.html")
    assert listed(page) == codes[:200]
    page.get_by_role("button", name="Direct", exact=True).click()
    assert listed(page)[0] == codes[y.argmin()]
    page.get_by_role("button", name="Show more rows").click()
    assert len(listed(page)) == 400
    page.get_by_role("searchbox").fill("evora")
    assert listed(page) == codes[-1:]
