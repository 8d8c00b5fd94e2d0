"""The report of a recording, driven in Chromium."""

import contextlib
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import read_json
from playwright.sync_api import sync_playwright
from recordings import FS, eventful, write

import ecgflow

# The browser itself must not call home either.
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
PX_PER_MM = 96 / 25.4


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


@contextlib.contextmanager
def opened(browser, file):
    """It fails at any error in the page, and at any request but for the page itself."""
    address, problems = Path(file).absolute().as_uri(), []
    with browser.new_context(viewport={"width": 1100, "height": 900}) as context:
        page = context.new_page()
        page.on("console", lambda m: m.type in ("error", "warning") and problems.append(m.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog))
        context.on("request", lambda r: r.url == address or problems.append(r.url))
        page.goto(address)
        page.wait_for_selector("body[data-ready]")
        yield page
    assert problems == []


def counts(page):
    return {name: int(n) for name, n in re.findall(r"(\w) (\d+)", page.text_content("#counts"))}


def save(page):
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(name := download.value.suggested_filename)
    return name


def test_a_review_is_kept_saved_and_applied(browser, cli):
    command = ["analyze", write(Path("holter"), eventful()), "--out=out"]
    assert cli(*command).status == 0
    beats = pd.read_csv("out/holter/beats.csv")
    group = beats.query("predicted == 'V'")["cluster"].min()
    size, normal = ((beats["cluster"] == number).sum() for number in (group, 0))
    with opened(browser, "out/holter/report.html") as page:
        assert page.locator(".group").count() == beats["cluster"].nunique()
        assert page.locator(f"[data-group='{group}'] .overlay .other").count() == 2 * (size - 1)
        page.click(f"[data-group='{group}'] [data-label=F]")
        page.click("#browser [data-beat='1']")
        page.keyboard.press("x")
        page.focus("[data-group='0']")
        for key in ("q", "u", "Enter", "ArrowUp", "ArrowRight", "s"):
            page.keyboard.press(key)
        expected = {"N": 126, "S": 4, "V": 5 - size, "F": size, "X": 1}
        assert counts(page) == {name: n for name, n in expected.items() if n}
        assert page.text_content("#browser [data-beat='1']") == "X"

        page.reload()
        page.wait_for_selector("body[data-ready]")
        assert counts(page) == {name: n for name, n in expected.items() if n}
        assert page.is_visible("#stale")
        assert page.text_content("#status") == "Not saved to a file yet"
        assert save(page) == "holter.corrections.json"

    assert cli(*command, "--corrections=holter.corrections.json").status == 0
    summary = read_json(Path("out/holter/summary.json"))
    assert summary["counts"] == {name: expected.get(name, 0) for name in "NSVFQ"}
    assert summary["review"]["set_by_person"] == size + normal + (beats["cluster"][1] != 0)
    with opened(browser, "out/holter/report.html") as page:
        assert page.inner_text("tr:has-text('Fusion (F)') .value") == str(size)
        assert (page.is_visible("#stale"), page.is_visible("#toolbar")) == (False, False)
        assert "confirmed" in page.text_content("[data-group='0'] .facts")
        page.focus(f"[data-group='{group}']")
        page.keyboard.press("0")
        save(page)
    assert cli(*command, "--corrections=holter.corrections.json").status == 0
    after = read_json(Path("out/holter/summary.json"))["counts"]
    assert after == {"N": 126, "S": 4, "V": 5, "F": 0, "Q": 0}, "The first round's others stay."


def test_a_label_goes_to_what_is_chosen_after_any_click(browser):
    result = ecgflow.analyze(eventful())
    first, second = result.beats["cluster"].value_counts()[[0, 1]]
    with opened(browser, result.save("out")) as page:
        page.click("[data-group='0'] [data-label=Q]")
        for key in ("f", "Enter", "q"):
            page.keyboard.press(key)
        assert (counts(page)["F"], counts(page)["Q"]) == (first, second)
        page.click("#discard")
        page.click("[data-group='0'] [data-step='1']")
        page.click("[data-group='0'] [data-label=Q]")
        assert counts(page) == {"N": 127, "S": 3, "V": 5, "Q": 1}


def test_strips_are_to_scale_and_the_page_prints(browser):
    record = eventful()
    with opened(browser, ecgflow.analyze(record).save("out")) as page:
        kinds = page.eval_on_selector_all(".finding", "all => all.map(each => each.dataset.kind)")
        assert kinds == ["rate", "beat", "usual", "pause", "v_couplet", "noise"]
        box = (
            page.locator("#browser .trace")
            .nth(1)
            .evaluate("e => e.getBoundingClientRect().toJSON()")
        )
        assert box["width"] / PX_PER_MM == pytest.approx(10 * 25, abs=1)
        assert box["height"] / PX_PER_MM == pytest.approx(
            10 * np.ptp(record.signal[0, : 10 * FS]), abs=1
        )
        page.select_option("#gain", "20")
        height = (
            page.locator("#browser .trace").nth(1).evaluate("e => e.getBoundingClientRect().height")
        )
        assert height == pytest.approx(2 * box["height"], rel=0.03)
        page.select_option("#gain", "10")
        page.click("#rate-chart", position={"x": 150 + 780 / 2, "y": 100})
        page.wait_for_function("document.getElementById('browser').dataset.start > 0", polling=50)
        middle = float(page.get_attribute("#browser", "data-start")) + 5
        assert middle == pytest.approx(record.signal.shape[1] / FS / 2, abs=2)
        page.emulate_media(media="print")
        assert (page.is_visible("#review"), page.is_visible("text=not a diagnosis")) == (
            False,
            True,
        )
        assert 3 <= page.pdf(prefer_css_page_size=True).count(b"/Type /Page\n") <= 7


@pytest.mark.filterwarnings("ignore::ecgflow.EcgflowWarning")
@pytest.mark.parametrize("gain", [1, 0], ids=["ECG", "flat"])
def test_names_stay_text(browser, gain):
    name, lead = (
        "</title></script><img src=x onerror=alert(1)>{{7*7}}",
        "<script>alert(2)</script><!--",
    )
    record = ecgflow.Record(gain * eventful().signal[:, : 10 * FS], FS, [lead, "V1"], name)
    with opened(browser, ecgflow.analyze(record).save("out")) as page:
        assert (page.inner_text("h1"), page.locator("img").count()) == (name, 0)
        assert page.locator(".lead").first.text_content() == lead
        assert page.is_visible("text=holds no readable ECG") == (not gain)
