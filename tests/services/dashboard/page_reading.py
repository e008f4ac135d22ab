"""Reading the dashboard as its user does."""

import csv
from decimal import Decimal
from urllib.parse import urlencode

from playwright.sync_api import expect

_CELL_TEXTS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"


def visit(page, system, **choice):
    page.goto(f"{system.url}/#{urlencode(choice)}")
    expect(page.locator("#status")).not_to_have_text("Loading")


def rows(page, table):
    return page.locator(f"#{table}-rows tr").evaluate_all(_CELL_TEXTS)


def is_rounding(text, value):
    """Whether the text is the value, correctly rounded to three digits or more."""
    _, digits, exponent = Decimal(text).as_tuple()
    return len(digits) >= 3 and abs(float(text) - value) <= 0.5001 * 10.0**exponent


def is_interval(text, limits):
    return all(map(is_rounding, text.split(" to "), limits))


def download(page):
    with page.expect_download() as started:
        page.get_by_role("button", name="Download CSV").click()
    with started.value.path().open(encoding="utf-8-sig", newline="") as file:
        return started.value.suggested_filename, list(csv.DictReader(file))


def overflows_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
