"""Contribution bounds on a stream of 10-second windows, with 5 seconds of lateness."""

import collections

import apache_beam as beam
import pytest

from dpsketch_beam.tables import tally
from dpsketch_beam.transforms import CalendarWindows, CountDistinct
from tests.beam_runs import NO_NOISE, counts, run, stream
from tests.tolerances import assert_chance

KEYS = ["a", "b", "c"]


def bounded(*steps, counters=None, end=30, **bounds):
    count = CountDistinct.PerKey(NO_NOISE, keys=KEYS, start=0, end=end, **bounds)
    windows = beam.WindowInto(beam.window.FixedWindows(10), allowed_lateness=5)
    found = counts(run(lambda p: p | stream(*steps) | windows | count, True, counters))
    return {group: count for group, count in found.items() if count}


def visits(seconds, keys, ids):
    return [(seconds, (key, id)) for key in keys for id in ids]


def by_window(found):
    totals = collections.Counter()
    for (_, start), count in found.items():
        totals[start] += count
    return totals


def test_a_key_that_comes_late_has_the_same_chance_as_the_first():
    ids = range(60)
    found = bounded(visits(1, "a", ids), 12, visits(2, "b", ids), max_keys_per_id=1)
    assert by_window(found) == {0: len(ids)}
    assert_chance(found.get(("b", 0), 0), len(ids), 1 / 2)


def test_spellings_of_one_id_share_its_bound():
    found = bounded([(1, ("a", 7)), (2, ("b", "7")), (3, ("c", b"7"))], max_keys_per_id=2)
    assert by_window(found) == {0: 2}


def test_an_id_keeps_its_first_windows():
    steps = visits(1, "ab", "xy"), 15, visits(11, "c", "xyz"), 25, visits(21, "a", "xyz")
    found = bounded(*steps, max_keys_per_id=1, max_windows_per_id=2)
    assert by_window(found) == {0: 2, 10: 3, 20: 1}


def test_with_no_bound_on_keys_each_key_has_its_own_windows():
    steps = visits(1, "a", "x"), 15, visits(11, "ab", "x")
    found = bounded(*steps, max_keys_per_id=None, max_windows_per_id=1)
    assert found == {("a", 0): 1, ("b", 10): 1}


def test_an_event_that_is_too_late_is_counted_and_uses_up_nothing():
    counters = {}
    steps = 15, visits(1, "ab", "x"), visits(11, "c", "x")
    found = bounded(*steps, max_keys_per_id=1, max_windows_per_id=1, counters=counters)
    assert found == {("c", 10): 1}
    assert counters["dropped_late"] == 2


def test_state_expires_after_the_last_window_and_not_before(monkeypatch):
    from apache_beam.runners.direct.direct_userstate import DirectUserStateContext

    held, commit = {}, DirectUserStateContext.commit

    def noting_commit(context):
        for (key, *_), state in context.cached_states.items():
            held[key] = list(state.read())
        commit(context)

    monkeypatch.setattr(DirectUserStateContext, "commit", noting_commit)
    steps = visits(1, "a", "xy"), 34, visits(29, "a", "xy"), 100, visits(29, "a", "xy")
    assert bounded(*steps, max_keys_per_id=1, max_windows_per_id=1) == {("a", 0): 2}
    assert list(held.values()) == [[], []]


def test_a_bound_on_windows_with_no_end_warns_that_state_stays(caplog):
    tally.warn_once.cache_clear()
    count = CountDistinct.Globally(NO_NOISE, 1e-8, max_windows_per_id=1)
    windows = beam.WindowInto(beam.window.FixedWindows(10))
    steps = [(1, "x"), (1, "y")], 10**6, [(10**6, id) for id in "xyzw"]
    outputs = run(lambda p: p | stream(*steps) | windows | count, True)
    assert counts(outputs) == {(None, 0): 2, (None, 10**6): 2}
    assert tally.__name__ in {record.name for record in caplog.records}


@pytest.mark.parametrize(
    "window", [beam.window.FixedWindows(60), CalendarWindows("1m", "Asia/Tokyo")]
)
def test_a_far_end_lists_no_windows_under_a_threshold(window):
    bounds = {"max_keys_per_id": 1, "max_windows_per_id": 1}
    count = CountDistinct.PerKey(NO_NOISE, 1e-8, start=0, end="2100-01-01", **bounds)
    steps = visits(1, "a", "xy"), 70, visits(61, "a", "xy"), 200
    outputs = run(lambda p: p | stream(*steps) | beam.WindowInto(window) | count, True)
    assert counts(outputs) == {("a", 0): 2}
