"""The steps by which a batch job sketches a report's days. Nothing is drawn in them."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from dpsketch_beam.events.given_rows import GivenRows
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.periods import find_zone
from dpsketch_beam.reports.deliveries import Courier
from dpsketch_beam.reports.on_a_runner import Portion, finish_task
from dpsketch_beam.reports.pieces import (
    Parcel,
    Piece,
    Workshop,
    decode_parcel,
    decode_piece,
    encode,
    take_pieces,
)
from dpsketch_beam.reports.report_file import in_fields
from dpsketch_beam.transforms.steps.counters import count

Numbered = tuple[int, bytes]
_InLane = tuple[tuple[int, int, int, int], bytes]
"""A piece's key is the number of its manifest, and then its own day, breakdown and lane."""
_POOLED_ROWS = 2**16


def today_in(timezone: str) -> date:
    return datetime.now(find_zone(timezone)).date()


def sketch_shares(pipeline: Any, workshop: Workshop, shares: Sequence[Portion]) -> None:
    """Adds the steps that a `Runner` must run."""
    reading = beam.FlatMap(_read_share, workshop).with_output_types(_InLane)
    read = (
        pipeline
        | "Shares" >> beam.Create(shares)
        | "ReadEvents" >> reading.with_outputs("counts", main="pieces")
    )
    counts = read.counts | "Counts" >> beam.Map(lambda each: each).with_output_types(Numbered)
    _ = _parcels(read.pieces, counts, workshop) | "Finish" >> beam.Map(_finish, workshop)


def deliver_in_batch(pieces: Any, courier: Courier, span: Span) -> Any:
    """Gives the ordinals of the span's days. Each is delivered once all the input is sketched."""
    in_lanes = pieces | "ToLanes" >> beam.MapTuple(_in_lane_of_day).with_output_types(_InLane)
    empty = [(day.toordinal(), encode(Parcel())) for day in span.days()]
    days = pieces.pipeline | "EveryDay" >> beam.Create(empty).with_output_types(Numbered)
    delivering = beam.FlatMap(deliver, courier).with_output_types(int)
    return _parcels(in_lanes, days, courier.workshop) | "Deliver" >> delivering


def deliver(grouped: tuple[int, Iterable[bytes]], courier: Courier) -> Iterator[int]:
    ordinal, parcels = grouped
    if courier.deliver(date.fromordinal(ordinal), Parcel.joined(map(decode_parcel, parcels))):
        yield ordinal


class SketchBundles(beam.DoFn):
    """Turns a bundle's rows or Arrow batches into (lane, piece) pairs, in the global window."""

    def __init__(self, workshop: Workshop, span: Span) -> None:
        super().__init__()
        self._workshop, self._span = workshop, span

    def start_bundle(self) -> None:
        recipe = self._workshop.recipe
        self._given = GivenRows(recipe.columns, recipe.reading)
        # An event of the far future would sit in a stream's state until then.
        end = min(self._span.end, today_in(recipe.reading.timezone) + 2 * DAY)
        self._open = Span(self._span.start, max(end, self._span.start + DAY))
        self._sketchers: list[Any] = []
        self._pool: list[list[Any]] = []
        self._earliest: Any = None

    def process(self, element: Any, time: Any = beam.DoFn.TimestampParam) -> Iterable[Any]:
        # A piece must hold a stream's watermark as its rows did.
        if self._earliest is None or time.micros < self._earliest.micros:
            self._earliest = time
        if isinstance(element, pa.RecordBatch | pa.Table):
            self._sketch(self._given.of_arrow(element))
        else:
            self._pool.append(self._given.values_of(element))
            if len(self._pool) < _POOLED_ROWS:
                return ()
            self._sketch_pool()
        return self._pieces() if any(each.is_full for each in self._sketchers) else ()

    def finish_bundle(self) -> Iterator[Any]:
        self._sketch_pool()
        yield from self._pieces()
        read = self._given.counts
        count("dropped_by_where", read.filtered)
        count("skipped_incomplete", read.missing_ids + read.missing_times)
        outside = (each.tally.dropped_unlisted for each in self._sketchers)
        count("dropped_unlisted", max(outside, default=0))

    def _sketch_pool(self) -> None:
        pool, self._pool = self._pool, []
        if pool:
            self._sketch(self._given.of_values(pool))

    def _sketch(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._sketchers = self._sketchers or self._workshop.sketchers(self._open)
        with in_fields(None):
            for batch in filter(len, batches):
                for sketcher in self._sketchers:
                    sketcher.add(batch)

    def _pieces(self) -> Iterator[Any]:
        for piece in take_pieces(self._sketchers, self._given.id_forms):
            yield GlobalWindows.windowed_value((piece.lane, encode(piece)), self._earliest)


def _parcels(in_lanes: Any, others: Any, workshop: Workshop) -> Any:
    """Stores each lane's merged pieces, and groups their parcels with `others` by manifest."""
    storing = beam.Map(_store, workshop).with_output_types(Numbered)
    stored = in_lanes | "ByLane" >> beam.GroupByKey() | "StorePieces" >> storing
    return (stored, others) | "Parcels" >> beam.Flatten() | "ByManifest" >> beam.GroupByKey()


def _read_share(share: Portion, workshop: Workshop) -> Iterator[Any]:
    for found in share.read(workshop):
        if isinstance(found, Piece):
            yield _key_of(share.task, found), encode(found)
        else:
            yield beam.TaggedOutput("counts", (share.task, encode(found)))


def _in_lane_of_day(_: int, data: bytes) -> _InLane:
    piece = decode_piece(data)
    return _key_of(piece.day.toordinal(), piece), data


def _key_of(manifest: int, piece: Piece) -> tuple[int, int, int, int]:
    return manifest, piece.day.toordinal(), piece.breakdown, piece.lane


def _store(grouped: tuple[Any, Iterable[bytes]], workshop: Workshop) -> Numbered:
    key, pieces = grouped
    return key[0], encode(workshop.stored(map(decode_piece, pieces)))


def _finish(grouped: tuple[int, Iterable[bytes]], workshop: Workshop) -> None:
    task, parcels = grouped
    finish_task(workshop, task, Parcel.joined(map(decode_parcel, parcels)))
