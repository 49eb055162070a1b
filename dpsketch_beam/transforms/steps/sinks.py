"""Gathering what goes into one file: a whole batch, or one release of a stream's window."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from dpsketch_beam.periods import Window, format_instant
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.layout import TICK
from dpsketch_beam.transforms.steps.blocks import Block, GroupValue
from dpsketch_beam.transforms.steps.lineage import release_of
from dpsketch_beam.transforms.steps.pooling import split_key
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, Keyed, key_in
from dpsketch_beam.transforms.steps.windows import (
    interval,
    layout_in,
    stamped_bounds,
    with_windowing,
)

Checked = Callable[[Any, Any], tuple[Any, Any]]
"""Turns an element's key and value into the forms in which they can be stored."""
_POOLED_ENTRIES = 10_000


@dataclasses.dataclass(frozen=True)
class OneRelease:
    """A stream writes this much to one file."""

    name: str
    number: int
    """The window's releases are numbered from 1."""
    until: int | None
    entries: list[GroupValue]


def time_in_name(micros: int) -> str:
    return format_instant(micros).replace("+00:00", "Z").replace("-", "").replace(":", "")


def all_blocks(pcoll: Any, checked: Checked) -> Any:
    """Gives a batch's one element for `entries_in`, even for an empty input."""
    keyed = beam.Map(lambda data: (b"", data)).with_output_types(Keyed)
    blocks = _blocks(pcoll, checked) | "OneKey" >> keyed
    spare = pcoll.pipeline | "EvenIfEmpty" >> beam.Impulse()
    spare |= "Nothing" >> beam.Map(lambda _: (b"", b"")).with_output_types(Keyed)
    return (blocks, spare) | beam.Flatten() | "Together" >> beam.GroupByKey() | beam.Values()


def entries_in(blocks: Iterable[bytes]) -> Iterator[GroupValue]:
    return (entry for data in blocks if data for entry in Block.decode(data).entries)


def each_release(pcoll: Any, checked: Checked) -> Any:
    """Gives a stream's `OneRelease` for each release of each window."""
    release = release_of(pcoll)
    schedule = ClosingSchedule.of(pcoll, layout_in(pcoll.windowing.windowfn))

    def place(data: bytes) -> Iterator[Any]:
        block = Block.decode(data)
        window = block.entries[0][0].window
        assert window is not None
        closes = block.until + release.delay if block.until else schedule.closings(window)[-1]
        name = key_in(window, b"%d" % (block.until or window.end))
        closing = interval((window.start // TICK * TICK, closes))
        yield WindowedValue((name, data), Timestamp(micros=closes - TICK), [closing])

    def named(element: tuple[bytes, Any], pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
        blocks = [Block.decode(data) for data in element[1]]
        if not blocks:  # Flink adds an empty pane when a window expires.
            return
        until, entries = blocks[0].until, [entry for block in blocks for entry in block.entries]
        start, end = entries[0][0].window or (0, 0)
        name = f"{time_in_name(start)}-{time_in_name(end)}"
        name += f"-until-{time_in_name(until)}" if until else ""
        name += f"-late-{pane.index}" * (pane.timing == PaneInfoTiming.LATE)
        number = -(-((until or end) - start) * release.releases // (end - start))
        yield OneRelease(name, number, until, entries)

    placed = _blocks(pcoll, checked) | "Place" >> beam.FlatMap(place).with_output_types(Keyed)
    grouped = with_windowing(placed, schedule.windowing) | "ByRelease" >> beam.GroupByKey()
    return grouped | "Name" >> beam.FlatMap(named)


def _blocks(pcoll: Any, checked: Checked) -> Any:
    release = release_of(pcoll)
    if release.blocks is not None:
        return release.blocks
    pooling = _ToBlocks(checked, is_stream=not pcoll.is_bounded)
    blocks = pcoll | "ToBlocks" >> beam.ParDo(pooling).with_output_types(bytes)
    return with_windowing(blocks, Windowing(GlobalWindows()))


class _ToBlocks(beam.DoFn):
    """On a stream, a block holds one release of one window."""

    def __init__(self, checked: Checked, is_stream: bool) -> None:
        super().__init__()
        self._checked, self._is_stream = checked, is_stream

    def start_bundle(self) -> None:
        self._held: dict[tuple[Window, int] | None, list[GroupValue]] = collections.defaultdict(
            list
        )
        self._size = 0

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        time: Any = beam.DoFn.TimestampParam,
    ) -> Any:
        key, value = self._checked(*split_key(element))
        bounds = stamped_bounds(window)
        release = (bounds, time.micros + TICK) if self._is_stream and bounds else None
        self._held[release].append((Group(key, bounds), value))
        self._size += 1
        return self.finish_bundle() if self._size >= _POOLED_ENTRIES else None

    def finish_bundle(self) -> Iterator[Any]:
        held = self._held
        self.start_bundle()
        for release, entries in held.items():
            is_early = release is not None and release[1] + TICK <= release[0].end
            until = release[1] if release and is_early else None
            time = Timestamp(micros=release[1] - TICK if release else 0)
            for data in Block(entries, until).encoded():
                yield GlobalWindows.windowed_value(data, time)
