import json
import shutil
import threading
from datetime import UTC, datetime, timedelta

import pytest

from dpsketch_beam.cli.dashboard import dashboard
from dpsketch_beam.dashboard.server import DashboardServer


@pytest.fixture
def row():
    """Makes a result for the window of `days` days that starts on day `day` of January 2013."""

    def make(day=1, days=1, estimate=100, **fields):
        start = datetime(2012, 12, 31, tzinfo=UTC) + timedelta(days=day)
        return {
            "key": "JFK",
            "window_start": start.isoformat(),
            "window_end": (start + timedelta(days=days)).isoformat(),
            "estimate": estimate,
            "low": estimate - 10,
            "high": estimate + 10,
            "epsilon": 1.0,
            "delta": 1e-8,
            "unit": "one id in one group",
            **fields,
        }

    return make


@pytest.fixture
def append(tmp_path):
    """Adds rows to a results file in `tmp_path`."""

    def write(rows, name="results.jsonl"):
        with (tmp_path / name).open("a", encoding="utf-8") as file:
            file.writelines(json.dumps(each, ensure_ascii=False) + "\n" for each in rows)
        return tmp_path / name

    return write


@pytest.fixture
def server(tmp_path):
    """A running server that follows `tmp_path`."""
    with DashboardServer([str(tmp_path)], port=0) as running:
        thread = threading.Thread(target=running.serve_forever, args=(0.01,))
        thread.start()
        yield running
        running.shutdown()
        thread.join()


@pytest.fixture
def report_row(row):
    """Makes a row of a report, for all keys together unless it is given a `country`.

    A field that is given as `...` is left out.
    """

    def make(day=1, days=1, estimate=100, country=None, **fields):
        labels = {
            "key": country or "(all)",
            "by": {"country": country} if country else {},
            "unit": "id",
            "guarantee": "As stated.",
            "title": "Shop",
            "metric": "Active",
            "count": "active",
            "report": "a1",
        }
        made = row(day, days, estimate) | labels | fields
        return {name: value for name, value in made.items() if value is not ...}

    return make


@pytest.fixture(scope="module")
def browser():
    # It is imported here, so that the other tests are collected without it.
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium")
    assert chromium, "Chromium is not on PATH: run .ci/install-browser"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def device():
    """A test may parametrize this with the options of another browser context."""
    return {}


@pytest.fixture
def page(browser, device):
    """A tab in a zone unlike the data's. A script error or a policy violation fails the test."""
    with browser.new_context(timezone_id="Asia/Tokyo", locale="en-US", **device) as context:
        tab = context.new_page()
        tab.set_default_timeout(15_000)
        errors = []
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("console", lambda line: errors.append(line) if line.type == "error" else None)
        yield tab
    assert [error for error in errors if "net::ERR" not in str(error)] == []


@pytest.fixture
def show(page, append, tmp_path):
    def open_page(rows, address=""):
        dashboard([str(append(rows))], tmp_path / "page.html")
        page.goto((tmp_path / "page.html").as_uri() + address)

    return open_page
