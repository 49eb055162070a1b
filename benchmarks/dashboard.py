"""Whether the dashboard stays quick for a report with thousands of keys."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.report import Section, cpu_seconds
from dpsketch_beam.dashboard.page import page_of_table, write_page

_METRICS, _DAYS = 5, 20
_LABELS = {
    "epsilon": 2.0,
    "delta": 1e-6,
    "unit": "id",
    "guarantee": "Differential privacy with epsilon 2 and delta 1e-06 protects each id.",
    "title": "Shops",
    "report": "7f3a9c21",
    "count": "active",
}


def run(quick: bool) -> list[Section]:
    keys = 250 if quick else 5000
    table = pa.concat_tables(_days(keys))
    page = page_of_table(table)
    section = Section(
        "The dashboard",
        f"{len(table):,} made-up rows: {keys:,} keys, {_METRICS} metrics and {_DAYS} days. The "
        f"page is {len(page) / 1e6:.0f} MB. Steps in the browser are the processor time of the "
        "page's main thread in headless Chromium, and are left out if it is not installed.",
        ["step", "seconds"],
    )
    times = {"A report makes the page": cpu_seconds(lambda: page_of_table(table))}
    with tempfile.TemporaryDirectory() as folder:
        results, out = Path(folder, "results.jsonl"), Path(folder, "page.html")
        with results.open("w") as file:
            for batch in table.to_batches():
                rows = (row | {"by": json.loads(row["by"])} for row in batch.to_pylist())
                file.writelines(json.dumps(row) + "\n" for row in rows)
        from_file = cpu_seconds(lambda: write_page([results], out), 1)
        times["`dpsketch dashboard` makes it from JSON Lines"] = from_file
        if chromium := shutil.which("chromium"):
            times |= _browser_times(chromium, out)
    section.rows += [[step, f"{seconds:.2f}"] for step, seconds in times.items()]
    return [section]


def _days(keys: int) -> Iterator[pa.Table]:
    random = np.random.default_rng(0)
    names = [f"shop {number}" for number in range(keys)]
    named = {"key": names, "by": [json.dumps({"shop": name}) for name in names]}
    encoded = {field: pa.array(texts).dictionary_encode() for field, texts in named.items()}
    sizes = 100 + 20_000 / np.arange(1, keys + 1) ** 0.7
    for day, metric in np.ndindex(_DAYS, _METRICS):
        start = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(day)
        window = {"window_start": start, "window_end": start + timedelta(1)}
        shared = {name: time.isoformat() for name, time in window.items()} | _LABELS
        shared["metric"] = f"Metric {metric}"
        estimates = sizes * (metric + 1) + random.normal(0, 20, keys)
        figures = {"estimate": estimates, "low": estimates - 40, "high": estimates + 40}
        yield pa.table(
            encoded
            | {name: pa.repeat(value, keys).dictionary_encode() for name, value in shared.items()}
            | {name: column.round(2) for name, column in figures.items()}
        )


def _browser_times(chromium: str, path: Path) -> dict[str, float]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        tab = browser.new_page()
        session = tab.context.new_cdp_session(tab)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def seconds_so_far() -> float:
            tab.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
            metrics = session.send("Performance.getMetrics")["metrics"]
            return float(next(each["value"] for each in metrics if each["name"] == "TaskDuration"))

        steps: dict[str, Callable[[], object]] = {
            "Open it": lambda: tab.goto(path.as_uri()),
            "Choose another metric": lambda: tab.click("input[value='Metric 1']"),
            "Type a letter that every key has": lambda: tab.fill("#key-search", "s"),
            "Sort a metric's rows": lambda: tab.click("button[value=estimate]"),
            "Download them": lambda: tab.click("#download"),
            "Change the dates": lambda: tab.click("button[value='7']"),
        }
        times = {}
        for name, step in steps.items():
            before = seconds_so_far()
            step()
            times[name] = seconds_so_far() - before
        return times
