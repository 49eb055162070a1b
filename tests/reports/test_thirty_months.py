"""Three terms in a bucket, each night from an empty directory."""

import json
import tempfile
from io import BytesIO
from pathlib import Path

import pyarrow.parquet
import pytest

from dpsketch_beam.storage.store import Store
from tests.reports.exact import Exact, visits
from tests.reports.shop import HEAD, Shop, day, index_of, metric

LAST, GAINS_A_METRIC, GAINS_A_KEY = 911, 300, 500
DAYS = visits(LAST + 1, 4, ("NO", "SE", "DK"))
METRICS = (
    metric("Active", "active", "28d", every="1w", by="country")
    + metric("New", "new", "1w", by="country")
    + metric("Retained", "retained", "1w")
    + metric("Total", "total", "1mo")
)


def report_text(url, night):
    text = HEAD.replace('"out"', f'"{url}/report"').replace(
        "[privacy]", "look_back_days = 2\n[privacy]"
    )
    privacy = f'renew = "12mo"\nreserve = 0.3\nledger = "{url}/ledger"'
    text = text.replace("end = 2025-01-11", privacy) + METRICS
    text += metric("Lifecycle", "lifecycle", "1w", by="country") * (night > GAINS_A_METRIC)
    return text.replace('"SE"', '"SE", "DK"') if night > GAINS_A_KEY else text


def check_rows(url):
    public = Store(f"{url}/report/public")
    tables = (pyarrow.parquet.read_table(BytesIO(public.read(at))) for at in public.names("rows/"))
    rows = [
        {name: value for name, value in row.items() if value is not None}
        | {"key": row["key"], "by": row.get("by") or {}}
        | {name: row[name].isoformat() for name in ("window_start", "window_end")}
        for table in tables
        for row in table.to_pylist()
    ]
    Exact(DAYS).check(rows, off_by=1.2)  # Two of these ids share a cell.

    def ends(name, key):
        own = (row for row in rows if (row["metric"], row["key"]) == (name, key))
        return [index_of(row["window_end"]) for row in own if row.get("part", "new") == "new"]

    assert ends("New", "NO") == list(range(5, LAST + 2, 7))
    assert ends("Active", "NO") == list(range(33, LAST + 2, 7))
    assert ends("Retained", None) == list(range(19, LAST + 2, 7))
    assert ends("Lifecycle", "NO") == list(range(306, LAST + 2, 7))
    assert ends("New", "DK") == list(range(502, LAST + 2, 7))
    terms = {(row["term_start"], row["epsilon_so_far"]) for row in rows}
    assert terms == {("2025-01-01", 2), ("2026-01-01", 4), ("2027-01-01", 6)}
    shown = [json.loads(line) for line in public.read("results.jsonl").splitlines()]
    assert day(LAST - 400) < shown[0]["window_end"] < day(LAST - 390)


@pytest.mark.long
@pytest.mark.usefixtures("no_noise", "_some_years_on")
def test_thirty_months_match_exact_sets_with_no_dip(s3_bucket, capsys):
    # The mock lists every version of every object on each request, so this bucket keeps none.
    s3_bucket.client.create_bucket(Bucket="thirty-months")
    url = "s3://thirty-months"
    for night, events in DAYS.items():
        with tempfile.TemporaryDirectory() as empty:
            shop = Shop(Path(empty, "worker"), capsys, report_text(url, night))
            shop.write_day(night, events)
            shop.night(night, "--prune")
    check_rows(url)
