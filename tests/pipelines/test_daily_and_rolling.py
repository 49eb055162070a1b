"""The example gives the same rows in batch and as a stream."""

import json

import pyarrow as pa
import pytest

from dpsketch_beam.privacy.integer_noise import IntegerNoise
from pipelines import daily_and_rolling
from tests.beam_runs import DAY, new_pipeline, stream

FIRST = 20_454 * DAY  # 2026-01-01
DAYS = [
    [{"id": f"u{id}", "key": "NO", "time": FIRST + day * DAY + 60} for id in range(5 * day, 12)]
    for day in range(3)
]
ARGUMENTS = ["--keys=NO,SE", "--start=2026-01-01", "--end=2026-01-04", "--rolling=2d"]


def rows_in(folder, name):
    files = [path for path in folder.rglob("*.jsonl") if name in str(path.relative_to(folder))]
    rows = [json.loads(line) for path in files for line in path.read_text().splitlines()]
    return sorted(rows, key=lambda row: (row["key"], row["window_end"]))


@pytest.fixture(autouse=True)
def _no_noise(monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)


def test_batch_and_stream_give_the_same_rows_under_one_guarantee(tmp_path):
    (tmp_path / "events.jsonl").write_text("\n".join(json.dumps(e) for day in DAYS for e in day))
    batch, live = tmp_path / "batch", tmp_path / "live"
    daily_and_rolling.run([*ARGUMENTS, f"--files={tmp_path}/events.jsonl", f"--output={batch}"])

    args, _ = daily_and_rolling.parse([*ARGUMENTS, "--topic=unused", f"--output={live}"])
    steps = [
        step
        for day in DAYS
        for step in (day[0]["time"], [(day[0]["time"], pa.RecordBatch.from_pylist(day))])
    ]
    with new_pipeline(streaming=True) as pipeline:
        daily_and_rolling.count(pipeline | stream(*steps), args)

    for name, counts in (("daily", [12, 7, 2, 0, 0, 0]), ("rolling", [12, 7, 0, 0])):
        rows = rows_in(batch, name)
        assert [round(row["estimate"]) for row in rows] == counts
        assert {(row["epsilon"], row["delta"], row["unit"]) for row in rows} == {(2, 1e-6, "id")}
        # A batch can take shared noise and a stream cannot, so the batch's intervals are narrower.
        for streamed, row in zip(rows_in(live, name), rows, strict=True):
            assert streamed.pop("high") >= row.pop("high")
            assert streamed.pop("low") <= row.pop("low")
            assert streamed == row
