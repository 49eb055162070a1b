"""Files of many sketches, each with its key and window."""

import contextlib
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple, TypeVar

from google.protobuf.message import DecodeError, Message

from dpsketch_beam.errors import DpSketchError, FormatError, MismatchError
from dpsketch_beam.hashing.ids import INT64_MAX, INT64_MIN
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.keys import Key
from dpsketch_beam.release.layout import Calendar, Layout, Unpatterned
from dpsketch_beam.sketches.base import PublishedSketch, RawSketch, Sketch
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.storage import places
from dpsketch_beam.storage.enforced import Enforced, Source, joined_spans
from dpsketch_beam.storage.frames import damaged, read_frames, write_frames
from dpsketch_beam.storage.keys import read_key, write_key
from dpsketch_beam.storage.object_stores import StoreError
from dpsketch_beam.storage.provenance import IdForm, Provenance
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import FORMAT_VERSION, check_version

Path = str | os.PathLike[str]
_Message = TypeVar("_Message", bound=Message)


class SketchRecord(NamedTuple):
    """`key` and `window` are None where the sketches have none."""

    key: Key
    window: Window | None
    sketch: Sketch


class FileHeader(NamedTuple):
    """What is public about a file's records. It is the same however many there are."""

    published: bool
    keyed: bool
    windowed: bool
    period: Period | None = None
    template: RawSketch | None = None
    key_columns: tuple[str, ...] | None = None
    enforced: Enforced = Enforced()
    provenance: Provenance = Provenance()

    @property
    def layout(self) -> Layout | None:
        if not self.windowed:
            return None
        return Calendar(self.period) if self.period else Unpatterned()

    @property
    def source(self) -> Source:
        return Source(self.layout, self.enforced, self.provenance)


BLANK_HEADER = FileHeader(published=False, keyed=False, windowed=False)
"""Left by a writer that was given no records and knew nothing of them."""


def read_sketches(path: Path) -> Iterator[SketchRecord]:
    """One record at a time. Damage raises FormatError when it is reached, so read to the end."""
    with open_sketch_file(path) as (_, records):
        yield from records


def write_sketches(
    path: Path, records: Iterable[tuple[Key, tuple[int, int] | None, Sketch]]
) -> None:
    """Write (key, window, sketch) records, whole or not at all. Raw files get mode 0600.

    A window is (start, end) in microseconds since 1970. The first record sets whether the file
    is raw or published, keyed or not, and windowed or not.
    """
    remaining = (SketchRecord(key, _window_of(window), s) for key, window, s in records)
    first = list(itertools.islice(remaining, 1))
    header = header_like(first[0]) if first else BLANK_HEADER
    write_sketch_file(path, header, itertools.chain(first, remaining))


def header_like(record: SketchRecord) -> FileHeader:
    key, window, sketch = record
    template = sketch._empty() if isinstance(sketch, RawSketch) else None
    return FileHeader(template is None, key is not None, window is not None, None, template)


def write_sketch_file(path: Path, header: FileHeader, records: Iterable[SketchRecord]) -> None:
    with places.whole_file(path, private=not header.published) as file:
        write_records(file, header, records)


def write_records(file: BinaryIO, header: FileHeader, records: Iterable[SketchRecord]) -> None:
    frames = (_record_frame(_checked(record, header)) for record in records)
    write_frames(file, itertools.chain([_header_frame(header)], frames))


@contextlib.contextmanager
def open_sketch_file(
    path: Path, advance: Callable[[int], None] | None = None
) -> Iterator[tuple[FileHeader, Iterator[SketchRecord]]]:
    with _naming(path):
        file = places.open_file(path)
    with file:
        yield read_records(file, path, advance)


def find_sketch_files(patterns: Sequence[str]) -> list[str]:
    """Repeats stay, so that a sketch which must not count twice is caught."""
    paths = []
    for pattern in patterns:
        # A folder among the matches is refused when it is read, not left out in silence.
        found = places.match(pattern, folders=True)
        if not found:
            raise DpSketchError(f"no file matches {pattern}. Check the path.")
        paths += found
    return paths


def read_header(path: Path) -> FileHeader:
    with open_sketch_file(path) as (header, _):
        return header


def check_unchanged(header: FileHeader, planned: Source, path: Path) -> None:
    """A plan rests on what the header stated when it was first read."""
    if (header.enforced, header.provenance) != (planned.enforced, planned.provenance) or (
        planned.enforced.keys_per_id and header.source != planned
    ):
        raise DpSketchError(f"{os.fspath(path)} was replaced while it was in use. Run this again.")


def read_records(
    file: BinaryIO, name: Path, advance: Callable[[int], None] | None = None
) -> tuple[FileHeader, Iterator[SketchRecord]]:
    """Errors name the file. `advance` is told the size of each record."""
    frames = read_frames(file)
    with _naming(name):
        header = _read_header(next(frames, b""))

    def records() -> Iterator[SketchRecord]:
        with _naming(name):
            for frame in frames:
                if advance:
                    advance(len(frame))
                yield _checked(_read_record(frame), header)

    return header, records()


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except DpSketchError as error:
        raise FormatError(f"cannot read {os.fspath(path)}: {error}") from None
    except OSError as error:
        raise DpSketchError(f"cannot read {os.fspath(path)}: {error.strerror or error}.") from None


def _window_of(edges: tuple[int, int] | None) -> Window | None:
    try:
        return None if edges is None else Window(*map(operator.index, edges))
    except TypeError:
        raise DpSketchError("a window is (start, end), in whole microseconds since 1970.") from None


def _checked(record: SketchRecord, header: FileHeader) -> SketchRecord:
    key, window, sketch = record
    if not isinstance(sketch, Sketch):
        raise DpSketchError(f"expected a sketch, not {type(sketch).__name__}.")
    if isinstance(sketch, PublishedSketch) != header.published:
        raise MismatchError("raw and published sketches cannot share a file. Write two files.")
    if (key is not None and not header.keyed) or (window is not None) != header.windowed:
        raise MismatchError("in one file, all sketches have a key or none does; so for windows.")
    if window is not None and not INT64_MIN <= window.start < window.end <= INT64_MAX:
        raise DpSketchError("a window must end after it starts, and its times must fit 64 bits.")
    if window and header.enforced.spans and not header.enforced.meets(window):
        raise MismatchError("a sketch lies outside the time that its file states. Build it again.")
    columns = len(header.key_columns) if header.key_columns else 0
    if columns > 1 and (not isinstance(key, tuple) or len(key) != columns):
        raise MismatchError(f"a key does not fit its file's {columns} key columns. Build it again.")
    if header.template is not None:
        header.template._check_matches(sketch)
    return record


def _header_frame(header: FileHeader) -> bytes:
    return sketch_pb2.FileHeader(
        format_version=FORMAT_VERSION,
        published=header.published,
        keyed=header.keyed,
        windowed=header.windowed,
        period=str(header.period or ""),
        timezone=header.period.timezone if header.period else "",
        template=header.template.to_bytes() if header.template is not None else b"",
        key_columns=header.key_columns,
        spans=[sketch_pb2.Window(start=a, end=b) for a, b in header.enforced.spans or ()],
        max_keys_per_id=header.enforced.keys_per_id,
        sampled=header.enforced.is_sampled,
        clocks=sorted(header.provenance.clocks),
        id_forms=[sketch_pb2.FileHeader.IdForm.Name(n) for n in sorted(header.provenance.id_forms)],
    ).SerializeToString()


def _read_header(frame: bytes) -> FileHeader:
    message = _parsed(sketch_pb2.FileHeader(), frame)
    check_version(message.format_version)
    template = from_bytes(message.template) if message.template else None
    if template is not None and (message.published or not isinstance(template, RawSketch)):
        raise damaged("corrupt: its header mixes raw and published")
    period = Period.parse(message.period, message.timezone) if message.period else None
    empty = None if template is None else template._empty()
    columns = tuple(message.key_columns) or None
    if (columns or message.max_keys_per_id) and not message.keyed:
        raise damaged("corrupt: its header tells of keys, and it has none")
    spans = tuple(Window(span.start, span.end) for span in message.spans)
    if spans != joined_spans(spans):
        raise damaged("corrupt: the times in its header are out of order")
    bound = message.max_keys_per_id or None
    enforced = Enforced(spans or None, bound, message.sampled or bound is not None)
    header = FileHeader(
        message.published, message.keyed, message.windowed, period, empty, columns, enforced
    )
    forms = frozenset[int](message.id_forms).intersection(IdForm)
    if message.format_version == 1 and header != BLANK_HEADER:
        forms = frozenset([IdForm.VERSION_1])
    return header._replace(provenance=Provenance(frozenset(message.clocks), forms))


def _record_frame(record: SketchRecord) -> bytes:
    message = sketch_pb2.Record(sketch=record.sketch.to_bytes())
    write_key(record.key, message.key)
    if record.window is not None:
        message.window.start, message.window.end = record.window
    return message.SerializeToString()


def _read_record(frame: bytes) -> SketchRecord:
    message = _parsed(sketch_pb2.Record(), frame)
    window = (
        Window(message.window.start, message.window.end) if message.HasField("window") else None
    )
    return SketchRecord(read_key(message.key), window, from_bytes(message.sketch))


def _parsed(message: _Message, frame: bytes) -> _Message:
    try:
        message.ParseFromString(frame)
    except DecodeError:
        raise damaged("corrupt: a frame is not a protobuf message") from None
    return message
