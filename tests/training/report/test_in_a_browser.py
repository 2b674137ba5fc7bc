"""The report in headless Chromium, at a phone's width."""

import io
import os
import shutil
from dataclasses import replace

import matplotlib.image
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from firmware_py.config.suppress_file import parse_entries
from firmware_py.decide import names
from firmware_py.decide.mutes import REASONS
from training.evaluation import outcomes
from training.evaluation.cases import Case
from training.report.evaluation import render
from training.simulator import attacked_drive
from training.simulator.vehicle import TEMPERATURES

HOSTILE = '<img src=x onerror=alert(1)>$x^2$ "\\ 温度'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def report(profile, tmp_path_factory):
    chromium = shutil.which("chromium")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium; install it")
    signals = np.zeros(1, names.SIGNALS)
    signals[["can_id", "width", "scale", "name"]] = TEMPERATURES, 8, 1, HOSTILE.encode()
    named = replace(profile, tables={**profile.tables, "signals": signals})
    case = Case(HOSTILE + "long" * 30, *attacked_drive(), labelled=True)
    path = tmp_path_factory.mktemp("report") / "report.html"
    evaluation = outcomes.Evaluation("", [outcomes.run_case(case, named)])
    path.write_bytes(render(evaluation, HOSTILE).encode())
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page, heard = browser.new_page(viewport={"width": 390, "height": 800}), []
        page.on("request", lambda request: heard.append(request.url))
        page.on("console", lambda message: heard.append(message.text))
        page.goto(path.as_uri())
        yield page, [url for url in heard if url != path.as_uri()], case, named
        browser.close()


def test_it_loads_nothing_fits_a_phone_and_keeps_text_as_text(report):
    page, heard, _, _ = report
    assert (heard, page.locator("img, script").count()) == ([], 0)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator("h1").inner_text() == f"Evaluation of {HOSTILE}"
    assert any(HOSTILE in text for text in page.locator("#incident-1 svg text").all_text_contents())
    heights = page.locator("svg text").evaluate_all(
        "all => all.map(t => t.getBoundingClientRect().height)"
    )
    assert min(heights) >= 11


def test_the_observed_values_are_drawn_and_the_bytes_at_fault_marked(report):
    page = report[0]
    pixels = matplotlib.image.imread(io.BytesIO(page.locator("#incident-0 svg").screenshot()))
    blue = (pixels[..., 2] > 0.7) & (pixels[..., 0] < 0.3)
    assert blue.any(axis=0).mean() > 0.7
    assert page.locator("#incident-1 .deciding mark").all_inner_texts() == ["FF"]
    assert page.locator("#incident-2 .deciding mark").all_inner_texts() == ["10"]
    page.locator('#timeline a[href="#incident-3"]').click()
    assert page.evaluate("location.hash") == "#incident-3"


def test_the_offered_entries_mute_their_incidents(report):
    page, _, case, profile = report
    (text,) = page.locator("pre").all_text_contents()
    entries = parse_entries(text.replace('why = ""', 'why = "mine"').encode(), "pasted", REASONS)
    assert outcomes.run_case(case, profile, entries).verdict.incidents == []


def test_no_table_is_wider_than_a_phone_and_each_cell_is_named(report):
    page = report[0]
    widths = "all => all.map(e => Math.max(e.scrollWidth, e.getBoundingClientRect().right))"
    assert max(page.locator(".scroll, table").evaluate_all(widths)) <= 390
    cell = page.locator(".scroll td:not(.empty)").nth(1)
    assert cell.evaluate("e => getComputedStyle(e, '::before').content") == '"attack "'
