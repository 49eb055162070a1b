import json
import threading
from datetime import UTC, datetime, timedelta

import pytest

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
