"""Running totals over 10-second periods."""

import json

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows

import dpsketch_beam as dps
from dpsketch_beam.transforms import RunningDistinct, WriteEstimates
from tests.beam_runs import NO_NOISE, run, stream, timed

SPAN = {"start": 0, "end": 50}


def visits(seconds, key, ids):
    return [(seconds, (key, id)) for id in ids]


# The periods from 20 and from 40 are quiet, and "b" starts late.
FIRST = [*visits(11, "a", range(3, 8)), *visits(1, "a", range(4)), *visits(-5, "a", [70])]
LATE = visits(2, "a", [0, 20])
LAST = [*visits(31, "a", range(9)), *visits(32, "b", range(30, 33)), *visits(50, "a", [71])]
TOTALS = {"a": [5, 9, 9, 10, 10], "b": [0, 0, 0, 3, 3]}


def on_stream(transform, *steps):
    windows = beam.WindowInto(FixedWindows(10), allowed_lateness=5)
    return run(lambda p: p | stream(*steps, 55) | windows | transform, True)


def in_batch(transform, events):
    return run(lambda p: timed(p, events, FixedWindows(10)) | transform)


def series(outputs):
    """{key: totals in order}, which must end at the horizon and have no gap."""
    found, ends = {}, {}
    for value, (start, end), _ in sorted(outputs, key=lambda each: each.window):
        key, estimate = value if isinstance(value, tuple) else (None, value)
        assert (start, ends.get(key, end - 10)) == (0, end - 10)
        found.setdefault(key, []).append(round(estimate.value))
        ends[key] = end
    assert set(ends.values()) <= {SPAN["end"]}
    return found


def public(max_keys_per_id=None):
    return RunningDistinct(NO_NOISE, keys=["a", "b"], max_keys_per_id=max_keys_per_id, **SPAN)


def test_a_stream_gives_the_totals_of_a_batch():
    too_late = visits(3, "a", range(90, 95))
    assert series(on_stream(public(), FIRST, 12, LATE, 15, too_late, 30, LAST)) == TOTALS
    assert series(in_batch(public(), [*FIRST, *LATE, *LAST])) == TOTALS


def test_a_backlog_that_closes_all_at_once():
    assert series(on_stream(public(), [*LAST, *FIRST, *LATE])) == TOTALS


def test_arrow_batches_give_the_same_totals():
    rows = [{"time": at, "key": key, "id": id} for at, (key, id) in [*FIRST, *LATE, *LAST]]
    columns = {"id": "id", "key": "key", "time": "time", "window": "10s"}
    total = RunningDistinct.FromBatches(
        NO_NOISE, keys=["a", "b"], max_keys_per_id=None, **columns, **SPAN
    )
    assert series(run(lambda p: p | beam.Create([pa.Table.from_pylist(rows)]) | total)) == TOTALS


def test_a_stream_with_no_events_has_every_total(tmp_path):
    on_stream(RunningDistinct(NO_NOISE, **SPAN) | WriteEstimates(tmp_path), 25)
    rows = [json.loads(file.read_text()) for file in sorted(tmp_path.iterdir())]
    assert [(row["window_end"][17:19], row["estimate"], row["running"]) for row in rows] == [
        (str(end), 0, True) for end in range(10, 60, 10)
    ]
    assert {row["unit"] for row in rows} == {"id"}


@pytest.mark.parametrize("runner", [on_stream, in_batch])
def test_an_unlisted_key_shows_once_it_passes_the_threshold(runner):
    total = RunningDistinct.PerKey(NO_NOISE, 1e-8, max_keys_per_id=None, **SPAN)
    events = [*visits(1, "grows", [1]), *visits(21, "grows", range(6)), *visits(1, "lone", [9])]
    assert series(runner(total, events)) == {"grows": [6, 6, 6]}


@pytest.mark.parametrize("runner", [on_stream, in_batch])
def test_the_bound_on_keys_covers_the_whole_run(runner):
    events = [*visits(1, "a", range(10)), *visits(21, "b", range(10))]
    outputs = runner(public(max_keys_per_id=1), events)
    assert sum(totals[-1] for totals in series(outputs).values()) == 10
    guarantee = outputs[0].value[1].guarantee
    assert (guarantee.epsilon, guarantee.unit) == (NO_NOISE, "id")
    assert "all 5 running totals" in guarantee.statement


def test_totals_that_are_open_when_the_stream_ends_are_released():
    windows = beam.WindowInto(FixedWindows(10), allowed_lateness=5)
    outputs = run(lambda p: p | stream(FIRST, 12, LATE, LAST) | windows | public(), True)
    assert series(outputs) == TOTALS


def test_only_a_kor_sketch_will_do():
    sketch = dps.HllSketch(dps.SecretKey.generate(), epsilon=1.0)
    with pytest.raises(dps.DpSketchError, match="KorSketch"):
        RunningDistinct.Globally(1.0, sketch=sketch, **SPAN)
