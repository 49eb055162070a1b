"""Slips that would drop every element, and so release zeros."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from dpsketch_beam.tables import tally
from dpsketch_beam.transforms import (
    BuildSketch,
    CountDistinct,
    ReleaseEstimates,
    RunningDistinct,
    WriteSketches,
)
from tests.beam_runs import DAY, NO_NOISE, counts, run, timed

DAYS = window.FixedWindows(DAY)
SPAN = {"start": 0, "end": DAY}


@pytest.fixture
def warnings(caplog):
    tally.warn_once.cache_clear()
    return lambda: [each.message for each in caplog.records if each.name == tally.__name__]


@pytest.mark.parametrize(
    "step",
    [
        lambda _: CountDistinct.Globally(1.0, **SPAN),
        lambda _: CountDistinct.Globally(1.0, 1e-8),
        lambda _: CountDistinct.Globally(1.0, 1e-8, max_windows_per_id=1),
        lambda _: RunningDistinct.Globally(1.0, **SPAN),
        lambda _: BuildSketch.Globally() | ReleaseEstimates(1.0, **SPAN),
        lambda folder: BuildSketch.Globally() | WriteSketches(folder / "days.sketch"),
        lambda _: beam.Map(lambda n: pa.table({"id": [n]})) | BuildSketch.FromBatches(id="id"),
    ],
)
def test_elements_with_no_timestamp_are_refused(step, tmp_path):
    with pytest.raises(Exception, match="has no timestamp"):
        run(lambda p: p | beam.Create([1, 2]) | beam.WindowInto(DAYS) | step(tmp_path))
    assert not list(tmp_path.iterdir())


def test_a_batch_with_a_time_column_needs_no_timestamp():
    table = pa.table({"id": [1], "at": [5]})
    step = CountDistinct.FromBatches(NO_NOISE, id="id", time="at", **SPAN)
    found = run(lambda p: p | beam.Create([table]) | beam.WindowInto(DAYS) | step)
    assert counts(found) == {(None, 0): 1}


def test_times_in_milliseconds_get_one_warning(warnings):
    events = [(1_700_000_000_000, person) for person in range(3)]
    run(lambda p: timed(p, events, DAYS) | CountDistinct.Globally(1.0, **SPAN))
    (message,) = warnings()
    assert "in seconds" in message


@pytest.mark.parametrize(
    ("key", "listed", "warned"), [(71, "71", 1), (71, 71, 0), (71, "72", 0), (True, "true", 1)]
)
def test_a_key_listed_as_another_type_gets_a_warning(key, listed, warned, warnings):
    step = CountDistinct.PerKey(1.0, keys=[listed], max_keys_per_id=1)
    run(lambda p: p | beam.Create([(key, 1), (key, 2)]) | step)
    assert len(warnings()) == warned
    assert all("type int" in message and "71" not in message for message in warnings())


def count_column(column, keys):
    table = pa.table({"key": column, "id": pa.array(range(len(column)), pa.int64())})
    step = CountDistinct.FromBatches(NO_NOISE, id="id", key="key", keys=keys, max_keys_per_id=1)
    return counts(run(lambda p: p | beam.Create([table]) | step))


@pytest.mark.parametrize(
    ("column", "wrong", "right"),
    [
        (pa.array([True]), "true", True),
        (pa.array([71]).dictionary_encode(), "71", 71),
        (pa.array([1.5]), "1.5", 1.5),
        (pa.array([0.1], pa.float32()), 0.1, 0.10000000149011612),
        (pa.array([None], pa.int64()), "", None),
        (pa.array(["71"]), 71, "71"),
        (pa.array([b"a"]), "a", b"a"),
    ],
)
def test_a_batch_refuses_a_listed_key_that_its_type_cannot_match(column, wrong, right):
    for rows in (column, column[:0]):
        with pytest.raises(Exception, match=f"List it as {right!r}"):
            count_column(rows, [wrong])
    assert count_column(column, [wrong, right]) == {(wrong, None): 0, (right, None): 1}


def test_a_listed_key_that_reads_as_no_number_is_just_empty():
    assert count_column([7], [7, "other"]) == {(7, None): 1, ("other", None): 0}


@pytest.mark.parametrize("in_batches", [False, True])
def test_what_is_outside_the_public_groups_is_counted(in_batches):
    events = [(5, ("a", 1)), (5, ("z", 2)), (DAY, ("a", 3)), (DAY, ("z", 4))]
    settings = {"epsilon": 1.0, "keys": ["a"], "max_keys_per_id": 1, **SPAN}
    counters = {}
    if in_batches:
        table = pa.Table.from_pylist([{"at": at, "key": k, "id": n} for at, (k, n) in events])
        step = CountDistinct.FromBatches(id="id", key="key", time="at", window=DAYS, **settings)
        run(lambda p: p | beam.Create([table]) | step, counters=counters)
    else:
        run(lambda p: timed(p, events, DAYS) | CountDistinct.PerKey(**settings), counters=counters)
    assert counters["dropped_unlisted"] == 3
