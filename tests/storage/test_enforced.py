"""What still holds of stated bounds and ranges when sketches are merged."""

import collections
import random

import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Period, Window, parse_span
from dpsketch_beam.release.layout import Calendar, Grid, Rolling, Unpatterned
from dpsketch_beam.storage.enforced import Enforced, SketchSource, together
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord, write_sketch_file

DAY = Period(1, "d").length


def days(first, last):
    return Window(first * DAY, last * DAY)


def calendar(text, zone="UTC"):
    return Calendar(Period.parse(text, zone))


def daily(bound, span=None):
    return SketchSource(calendar("1d"), Enforced(span and (span,), bound, True))


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_is_what_an_id_with_new_keys_everywhere_reaches(seed):
    rng = random.Random(seed)
    files = [
        (rng.randint(1, 3), first := rng.randrange(40), first + rng.randint(1, 20))
        for _ in range(rng.randint(1, 6))
    ]
    sources = [daily(bound, days(first, last)) for bound, first, last in files]
    rolling = Rolling(Period(5, "d"), Period(1, "d"), days(0, 60))
    for layout in (None, *map(calendar, ("1d", "1w", "1mo")), rolling, Grid(3 * DAY, DAY)):
        keys = collections.Counter()
        for window in layout.windows_in(days(0, 60)) if layout else [days(0, 60)]:
            for bound, first, last in files:
                held = sum(window.start <= day * DAY < window.end for day in range(first, last))
                keys[window] += bound * held
        assert together(sources, layout).keys_per_id == max(keys.values())


@pytest.mark.parametrize(
    ("stored", "merged", "span", "bound"),
    [
        (calendar("1d"), calendar("1d"), None, 4),
        (calendar("1d"), calendar("1mo"), None, 124),
        (calendar("1d", "Europe/Oslo"), calendar("1w", "Europe/Oslo"), None, 28),
        (calendar("1d"), None, None, None),
        (calendar("1d"), None, days(0, 3), 12),
        (calendar("1d"), Grid(7 * DAY, DAY), days(0, 1), 28),
        (None, None, None, 4),
        (Unpatterned(), Unpatterned(), None, 4),
        (Unpatterned(), calendar("1w"), days(4, 11), None),
        (calendar("1h", "Europe/Oslo"), calendar("1d", "Europe/Oslo"), None, None),
        (
            calendar("1h", "Europe/Oslo"),
            calendar("1d", "Europe/Oslo"),
            parse_span("2026-10-24", "2026-10-27", "Europe/Oslo"),
            100,  # The day on which the clocks go back has 25 hours.
        ),
    ],
)
def test_files_that_state_no_range_may_all_cover_the_same_time(stored, merged, span, bound):
    found = together([SketchSource(stored, Enforced(None, 2, True))] * 2, merged, span)
    assert found[:3] == (None, bound, True)


def test_ranges_join_and_their_gaps_are_known_only_if_all_state_one():
    sources = [daily(1, days(*each)) for each in [(5, 6), (0, 2), (1, 3)]]
    enforced = together(sources, calendar("1d"))
    assert enforced.spans == (days(0, 3), days(5, 6))
    assert enforced.gaps(None, None) == [days(3, 5)]
    assert enforced.gaps(None, days(-1, 8)) == [days(-1, 0), days(3, 5), days(6, 8)]
    assert enforced.gaps(None, days(1, 3)) == []
    assert together([*sources, daily(1)], calendar("1d")).gaps(None, days(0, 9)) == []


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"enforced": Enforced((days(1, 2),))}, "outside the time"),
        ({"key_columns": ("a", "b")}, "does not fit"),
    ],
)
def test_a_header_that_its_records_belie_is_refused(tmp_path, stated, message):
    header = FileHeader(False, True, True, **stated)
    with pytest.raises(dps.DpSketchError, match=message):
        write_sketch_file(tmp_path / "s", header, [SketchRecord("k", days(0, 1), dps.KorSketch())])


def test_a_header_with_its_times_out_of_order_is_refused(tmp_path):
    header = FileHeader(False, True, True, enforced=Enforced((days(2, 3), days(0, 1))))
    write_sketch_file(tmp_path / "s", header, [])
    with pytest.raises(dps.FormatError, match="out of order"):
        list(dps.read_sketches(tmp_path / "s"))
