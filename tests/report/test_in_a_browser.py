"""The report's page in Chromium."""

import base64
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, switching
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import napari_dhmm as nd

NAMES = ["<b>&amp;", "%{x}$a$", "</script><script>document.title='run'</script>"]
PERIOD = "<a href='x'>IPTG</a>"
STATES = switching(4000, (300, 300))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    beads = [pd.DataFrame(harmonic(4000, 300 - 100 * STATES, seed=at), columns=["x", "y"]) for at in range(3)]
    table = pd.concat([bead.assign(bead=name, frame=bead.index) for bead, name in zip(beads, NAMES, strict=True)])
    folder = tmp_path_factory.mktemp("report")
    nd.analyze(table, IN_NM.replace(period=[(PERIOD, 0, 200)])).save(folder)
    alone = tmp_path_factory.mktemp("passed_on") / "report.html"
    return shutil.copy(folder / "report.html", alone)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    quiet = "disable-background-networking disable-component-update disable-sync disable-quic no-first-run"
    for flag in ("headless", "disable-gpu", "window-size=1300,900", *quiet.split()):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as chromium:
        chromium.set_network_conditions(offline=True, latency=0, throughput=0)
        yield chromium


@pytest.fixture
def page(browser, report):
    browser.get(report.as_uri())
    yield browser
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def first_trace(page):
    """Scroll to it, and return the chart and the area of its data."""
    chart = page.find_element(By.CSS_SELECTOR, "#bead-1 ~ figure .chart")
    page.execute_script("arguments[0].scrollIntoView({block: 'center'})", chart)
    return chart, WebDriverWait(chart, 60).until(lambda _: chart.find_element(By.CSS_SELECTOR, ".xy .nsewdrag"))


def texts(element, selector):
    return [found.get_attribute("textContent") for found in element.find_elements(By.CSS_SELECTOR, selector)]


def test_hovering_over_a_trace_reads_its_level_at_that_time(page):
    chart, area = first_trace(page)
    for state, level_nm in enumerate((300, 200)):
        middle = np.argmax(np.convolve(state == STATES, np.ones(200), "same") == 200)
        across_px = round((middle / len(STATES) - 0.5) * area.size["width"])
        webdriver.ActionChains(page).move_to_element_with_offset(area, across_px, 0).perform()

        def at_that_time(_, time_s=middle * 0.04):
            return [float(text) for text in texts(chart, ".axistext text")] == [pytest.approx(time_s, abs=1)]

        WebDriverWait(chart, 20).until(at_that_time)
        (label,) = (text for text in texts(chart, ".hovertext") if "RMS in 4 s" in text)
        assert float(label.replace("RMS in 4 s", "")) == pytest.approx(level_nm, rel=0.2)


def test_dragging_over_a_trace_zooms_into_that_time(page):
    chart, area = first_trace(page)
    quarter_px = area.size["width"] // 4
    mouse = webdriver.ActionChains(page).move_to_element(area).click_and_hold()
    mouse.move_by_offset(quarter_px // 2, 0).move_by_offset(quarter_px - quarter_px // 2, 0).release().perform()
    WebDriverWait(chart, 20).until(lambda _: "0" not in texts(chart, ".xtick text"))
    ticks_s = list(map(float, texts(chart, ".xtick text")))
    assert 79 <= min(ticks_s) <= 90 and 110 <= max(ticks_s) <= 121


def test_printing_draws_every_chart_and_names_stay_text(page):
    pdf = base64.b64decode(page.execute_cdp_cmd("Page.printToPDF", {})["data"])
    assert 2 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 6
    assert len(texts(page, ".chart")) == len(texts(page, ".chart .cartesianlayer")) > 20
    assert {*NAMES, PERIOD} <= set(texts(page, ".chart text"))
    assert page.title.startswith("Looping kinetics") and not texts(page, ".chart .main-svg a")
