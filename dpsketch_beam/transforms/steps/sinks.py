"""Gathering what goes into one file: a whole batch, or one release of a stream's window."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from dpsketch_beam.periods import Window, format_instant
from dpsketch_beam.transforms.groups import schedule_of, split_key, untyped, with_windowing
from dpsketch_beam.transforms.steps.lineage import release_of
from dpsketch_beam.transforms.steps.windows import TICK, interval, stamped_bounds

Entry = tuple[tuple[Any, ...], Window | None, Any]
"""(keys, window, value), where keys is () or (key,)."""


def time_in_name(micros: int) -> str:
    return format_instant(micros).replace("+00:00", "Z").replace("-", "").replace(":", "")


def all_entries(pcoll: Any) -> Any:
    """One element, even for an empty input: an iterable of every Entry and one None."""

    def entry(element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        keys, value = split_key(element, None)
        yield GlobalWindows.windowed_value((0, (keys, *stamped_bounds(window), value)))

    entries = pcoll | "ToEntries" >> untyped(beam.FlatMap(entry))
    spare = pcoll.pipeline | "EvenIfEmpty" >> untyped(beam.Create([(0, None)], reshuffle=False))
    both = (with_windowing(entries, Windowing(GlobalWindows())), spare) | beam.Flatten()
    return both | "Together" >> beam.GroupByKey() | "Entries" >> beam.Values()


def unpacked(packed: Any) -> Iterator[Entry]:
    for keys, start, end, value in filter(None, packed):
        yield keys, None if start is None else Window(start, end), value


def entries_of_each_release(pcoll: Any) -> Any:
    """For a stream of released values: (name, number, entries) for each release of each window."""
    releases = release_of(pcoll).releases
    schedule = schedule_of(pcoll, pcoll.windowing.windowfn)

    def entry(
        element: Any, window: Any = beam.DoFn.WindowParam, time: Any = beam.DoFn.TimestampParam
    ) -> Iterator[Any]:
        keys, value = split_key(element, None)
        start, end, until = window.start.micros, window.end.micros, time.micros + TICK
        name = f"{time_in_name(start)}-{time_in_name(end)}"
        number = -(-(until - start) * releases // (end - start))
        if until < end:
            name += f"-until-{time_in_name(until)}"
        closing = interval((start, until if until < end else end + schedule.lateness))
        yield WindowedValue(((name, number), (keys, start, end, value)), time, [closing])

    def named(element: tuple[Any, Any], pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
        (name, number), packed = element[0], list(element[1])
        if packed:  # Flink adds an empty pane when a window expires.
            yield (
                name + f"-late-{pane.index}" * (pane.timing == PaneInfoTiming.LATE),
                number,
                packed,
            )

    entries = with_windowing(
        pcoll | "ToEntries" >> untyped(beam.FlatMap(entry)), schedule.windowing
    )
    return entries | "ByRelease" >> beam.GroupByKey() | "Name" >> beam.FlatMap(named)
