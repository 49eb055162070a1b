"""Files of many sketches, each with its key and window."""

import contextlib
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple, cast

from dpsketch_beam.errors import DpSketchError, FormatError, MismatchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import Key
from dpsketch_beam.sketches.base import PublishedSketch, RawSketch, Sketch
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.storage import places
from dpsketch_beam.storage.cell_blocks import read_blocks
from dpsketch_beam.storage.enforced import SketchSource
from dpsketch_beam.storage.file_header import BLANK_HEADER as BLANK_HEADER
from dpsketch_beam.storage.file_header import FileHeader as FileHeader
from dpsketch_beam.storage.file_header import header_frame, read_header_frame
from dpsketch_beam.storage.frames import parsed, read_frames, write_frames
from dpsketch_beam.storage.keys import read_key, write_key
from dpsketch_beam.storage.object_stores import StoreError
from dpsketch_beam.storage.report_days import hashed_ids_error, with_report_settings
from dpsketch_beam.wire import sketch_pb2

Path = str | os.PathLike[str]


class SketchRecord(NamedTuple):
    """Holds a sketch with its key and its window, each of which is None if the file has none."""

    key: Key
    window: Window | None
    sketch: Sketch


def read_sketches(path: Path) -> Iterator[SketchRecord]:
    """Yields a sketch file's (key, window, sketch) records, one at a time.

    Damage raises FormatError when it is reached, so read to the end before you trust any.
    """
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
    write_frames(file, itertools.chain([header_frame(header)], frames))


@contextlib.contextmanager
def open_sketch_file(
    path: Path, advance: Callable[[int], None] | None = None
) -> Iterator[tuple[FileHeader, Iterator[SketchRecord]]]:
    with naming(path):
        file = places.open_file(path)
    with file:
        yield read_records(file, path, advance)


def find_sketch_files(patterns: Sequence[str]) -> list[str]:
    """Lists the files that match. Repeats stay, so that counting one twice can be caught."""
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


def check_unchanged(header: FileHeader, planned: SketchSource, path: Path) -> None:
    """Refuses a header that differs from the one that a plan was made from."""
    if (header.enforced, header.provenance) != (planned.enforced, planned.provenance) or (
        planned.enforced.keys_per_id and header.source != planned
    ):
        raise DpSketchError(f"{os.fspath(path)} was replaced while it was in use. Run this again.")


def read_records(
    file: BinaryIO, name: Path, advance: Callable[[int], None] | None = None
) -> tuple[FileHeader, Iterator[SketchRecord]]:
    """Reads an open file. Errors call it `name`, and `advance` is told each frame's size."""
    frames = read_frames(file)
    with naming(name):
        try:
            header, window = read_header_frame(next(frames, b""))
        except DpSketchError:
            if os.fspath(name).endswith(".ids"):
                raise hashed_ids_error() from None
            raise
        if window is None:
            header = with_report_settings(header, name)

    def counted() -> Iterator[bytes]:
        for frame in frames:
            if advance:
                advance(len(frame))
            yield frame

    def records() -> Iterator[SketchRecord]:
        with naming(name):
            yield from records_in(counted(), header, window)

    return header, records()


def records_in(
    frames: Iterable[bytes], header: FileHeader, window_of_cells: Window | None
) -> Iterator[SketchRecord]:
    """Yields the records in the frames that follow a header, in either form of body."""
    if window_of_cells is None:
        yield from (_checked(_read_record(frame), header) for frame in frames)
        return
    template = cast(KorSketch, header.template)
    for table in read_blocks(frames, template._grid.cells):
        header.check_keys(table.keys)
        for key, sketch in table.sketches(template):
            yield SketchRecord(key, window_of_cells, sketch)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name in any error of reading it."""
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
    header.check_window(window)
    header.check_keys([key])
    if header.template is not None:
        header.template._check_matches(sketch)
    return record


def _record_frame(record: SketchRecord) -> bytes:
    message = sketch_pb2.Record(sketch=record.sketch.to_bytes())
    write_key(record.key, message.key)
    if record.window is not None:
        message.window.start, message.window.end = record.window
    return message.SerializeToString()


def _read_record(frame: bytes) -> SketchRecord:
    message = parsed(sketch_pb2.Record(), frame)
    window = (
        Window(message.window.start, message.window.end) if message.HasField("window") else None
    )
    return SketchRecord(read_key(message.key), window, from_bytes(message.sketch))
