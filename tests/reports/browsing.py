"""Moving about the pages."""

from pathlib import Path

from loadkin.reports.findings import meter_name


def visit(page, folder, name="index", meter=None):
    page.goto(Path(folder, f"reports/{name}.html").as_uri() + (meter_name(meter).link if meter else ""))


def listed_meters(page):
    return page.locator("#meter-table tbody a").all_text_contents()


def tip_at(page, chart, share):
    plot = page.locator(f"{chart} .u-over")
    box = plot.bounding_box()
    plot.hover(position={"x": box["width"] * share, "y": box["height"] / 2})
    return page.locator(f"{chart} .tip").inner_text()
