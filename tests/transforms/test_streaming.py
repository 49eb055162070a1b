"""Releases on a stream. Windows are 10 seconds long, with 5 seconds of lateness."""

import collections

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.transforms import CountDistinct, ReleaseEstimates
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, key_in
from dpsketch_beam.transforms.steps.windows import untyped
from tests.beam_runs import NO_NOISE, counts, run, stream, values
from tests.tolerances import normal_reach

PUBLIC = {"start": 0, "end": 30}


def at(seconds, elements):
    return [(seconds, element) for element in elements]


def released(transform, *steps, counters=None):
    windows = beam.WindowInto(FixedWindows(10), allowed_lateness=5)
    return run(lambda p: p | stream(*steps) | windows | transform, True, counters)


def test_events_count_once_in_any_order_until_the_lateness_ends():
    outputs = released(
        CountDistinct.Globally(NO_NOISE, 1e-8),
        [*at(13, "xyz"), *at(8, "abc"), *at(1, "abd")],
        14,
        at(3, "aef"),
        15,
        at(4, "ghij"),
        at(14, "xw"),
    )
    assert counts(outputs) == {(None, 0): 6, (None, 10): 4}
    assert [each.time for each in outputs] == [9.999, 19.999]


def test_a_group_that_is_wholly_too_late_is_counted_and_never_shows():
    count = CountDistinct.PerKey(NO_NOISE, 1e-8, max_keys_per_id=None)
    late = at(1, [("late", id) for id in range(9)])
    counters = {}
    outputs = released(count, 15, late, at(11, [("a", 1), ("a", 2)]), counters=counters)
    assert counts(outputs) == {("a", 10): 2}
    assert counters["dropped_late"] == 9


def test_quiet_public_groups_are_released_each_with_its_own_noise():
    count = CountDistinct.PerKey(
        0.001, keys=["a", "b", "c", "d"], max_keys_per_id=None, start=0, end=100
    )
    outputs = released(count, at(1, [("unlisted", 1), ("a", 1)]), 50)
    assert counts(outputs).keys() == {(key, at) for key in "abcd" for at in range(0, 100, 10)}
    assert len({each.value[1] for each in outputs}) > 2


@pytest.mark.parametrize("family", [dps.HllSketch, dps.KmvSketch])
def test_secret_hash_sketches_take_late_events(family):
    sketch = family(dps.SecretKey.generate(), epsilon=NO_NOISE)
    batches = [pa.table({"id": range(first, first + 20_000)}) for first in (0, 10_000, 10**6)]
    count = CountDistinct.FromBatches(NO_NOISE, 1e-8, id="id", sketch=sketch)
    (output,) = released(count, at(1, batches[:1]), 12, at(2, batches[1:2]), 15, at(3, batches[2:]))
    assert abs(output.value.value - 30_000) <= normal_reach(output.value.std_error) < 10_000


def test_a_quiet_window_is_released_from_a_secret_hash_sketch():
    sketch = dps.HllSketch(dps.SecretKey.generate(), epsilon=1.0, buckets=64)
    count = CountDistinct.Globally(1.0, sketch=sketch, **PUBLIC)
    assert counts(released(count, at(1, "abc"), 15)).keys() == {(None, at) for at in (0, 10, 20)}


def test_vectors_are_clipped_over_their_late_records_too():
    build = transforms.BuildVectorSketch.Globally(dps.SjltSketch(l1_bound=4))
    outputs = released(
        build | ReleaseEstimates(NO_NOISE, **PUBLIC),
        at(1, [("ann", "x", 3), ("bob", "x", 1)]),
        12,
        at(2, [("ann", "x", 3)]),
        15,
        at(3, [("cy", "x", 4)]),
    )
    assert counts(outputs) == {(None, 0): (4 + 1) ** 2, (None, 10): 0, (None, 20): 0}


def test_early_releases_come_at_even_steps_and_the_last_has_everything():
    count = CountDistinct.Globally(NO_NOISE, start=0, end=10, max_releases=2)
    outputs = released(count, [*at(1, "ab"), *at(7, "c")], 6, at(2, "d"), 12, at(3, "e"), 20)
    assert [(each.time, round(each.value.value)) for each in outputs] == [(4.999, 2), (9.999, 5)]


def test_early_releases_split_epsilon():
    count = CountDistinct.Globally(1.0, start=0, end=10, max_releases=4)
    estimates = [each.value for each in released(count, 20)]
    assert len(estimates) == 4
    for estimate in estimates:
        assert estimate.guarantee.epsilon == 1
        assert estimate.std_error == pytest.approx(4 * 2**0.5, rel=0.1)


def test_rolling_counts_hash_each_event_once_and_keep_the_lateness(monkeypatch):
    hashed, cell_of_id = collections.Counter(), kernel.cell_of_id

    def counting(value, *grid):
        hashed[value] += 1
        return cell_of_id(value, *grid)

    monkeypatch.setattr(kernel, "cell_of_id", counting)
    rolling = (
        transforms.BuildSketch.Globally()
        | "Slide" >> beam.WindowInto(SlidingWindows(30, 10))
        | ReleaseEstimates(NO_NOISE, **PUBLIC)
    )
    outputs = released(rolling, at(1, "ab"), 12, [*at(2, "c"), *at(11, "bd")], 16, at(21, "e"))
    assert counts(outputs) == {
        (None, at): n for at, n in {-20: 3, -10: 4, 0: 5, 10: 3, 20: 1}.items()
    }
    assert hashed == collections.Counter("abcbde")
    assert outputs[0].value.guarantee.unit == "id in each period"


def test_only_the_first_pane_with_input_that_is_not_late_passes():
    """Flink gives panes like these. No local runner does."""
    on, late = PaneInfoTiming.ON_TIME, PaneInfoTiming.LATE
    panes = [(3, on, 0), (0, on, 0), (4, on, 1), (5, late, 0), (0, late, 2)]

    def as_pane(inputs, timing, index):
        pane = PaneInfo(index == 0, False, timing, index, index)
        element = key_in((0, 10**7), b""), [1] * inputs
        return [WindowedValue(element, 1, [beam.window.IntervalWindow(0, 10)], pane)]

    def build(pipeline):
        fired = pipeline | beam.Create(panes) | untyped(beam.FlatMapTuple(as_pane))
        return ClosingSchedule(is_stream=True).on_time(fired, int, "OnTime") | beam.Values()

    assert values(build) == [[1] * 3]


def test_a_bundle_that_is_retried_shows_the_same_noise(tmp_path):
    log = tmp_path / "shown"

    def show_and_fail_once(estimate):
        is_first = not log.exists()
        with log.open("a") as file:
            print(estimate.high, file=file)
        if is_first:
            raise RuntimeError("once")

    count = CountDistinct.Globally(0.001, start=0, end=10)
    released(count | beam.Map(show_and_fail_once), at(1, range(50)))
    first, again = log.read_text().split()
    assert first == again
