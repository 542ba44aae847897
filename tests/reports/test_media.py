"""The pages on paper, on a dark screen and on a phone."""

import io

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from loadkin.reports.publishing import number_text
from loadkin.text import percent
from tests.reports.browsing import listed_meters, visit

A4_PIXELS = 643  # Its width inside margins of 2 cm.


def brightness(locator):
    """Returns the brightness of each pixel that the reader sees, from 0 to 255."""
    return np.asarray(Image.open(io.BytesIO(locator.screenshot())).convert("L"))


def start_printing(page):
    """Starts printing as a browser does: scripts are told, and the page is then laid out for the sheet without them."""
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")


def test_a_printed_table_has_all_of_its_rows(page, reported):
    visit(page, reported)
    page.evaluate("seriesTable(byId('meter-table'), meterColumns(), range(4).flatMap(() => report.series))")
    expect(page.locator("#meter-table .count")).to_have_text("44 series; the first 25 are shown")
    start_printing(page)
    assert len(listed_meters(page)) == 44
    expect(page.locator("#meter-table .count")).to_have_text("44 series")
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert len(listed_meters(page)) == 25


def test_a_printed_meter_is_light_and_has_its_issue_time_its_method_and_its_whole_chart(page, reported):
    page.emulate_media(color_scheme="dark")
    visit(page, reported, meter="NA")
    canvas = page.locator("#fan-chart canvas")
    expect(canvas).to_be_visible()
    start_printing(page)
    right_edge, width = page.evaluate(
        """width => {
          document.body.style.width = `${width}px`;
          const canvas = document.querySelector("#fan-chart canvas");
          return [canvas.getBoundingClientRect().right, canvas.width];
        }""",
        A4_PIXELS,
    )
    assert right_edge <= A4_PIXELS and width <= A4_PIXELS
    assert np.median(brightness(canvas)) == 255
    assert "Issued Sat 26 Oct 2024, 14:00 CEST by the method profile." in page.locator("#meter header").inner_text()


def test_a_chart_follows_the_theme_and_its_measured_line_stands_out(page, reported):
    visit(page, reported, meter="NA")
    measured_part = page.locator("#fan-chart .u-over")
    assert np.median(brightness(measured_part)) == 255
    page.emulate_media(color_scheme="dark")
    page.wait_for_function(
        "() => document.querySelector('#fan-chart canvas').getContext('2d').getImageData(0, 0, 1, 1).data[0] < 50"
    )
    pixels = brightness(measured_part)[:, :500]
    assert np.median(pixels) < 50 and pixels.max() > 200
    assert np.median(brightness(page.locator("#meter header"))) < 50


def test_a_new_meter_can_be_found_on_a_phone(page, reported):
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, reported)
    page.get_by_role("button", name="History").click()
    assert set(listed_meters(page)[:2]) == {"new", "gone"}  # Each has four days of readings.
    assert page.locator("#meter-table th:visible").count() == page.locator("#meter-table th").count()


@pytest.mark.parametrize(("script", "template"), [("percent", percent), ("number", number_text)])
def test_scripts_and_templates_round_alike(page, reported, script, template):
    values = [26.5, 26.499999, 0.5, -2.5, -0.2, 0.0, 1.125, 2.675, 0.0004125, 99.96, 102.5, 5150.5]
    visit(page, reported)
    assert page.evaluate(f"values => values.map(value => {script}(value))", values) == list(map(template, values))
