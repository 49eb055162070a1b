"""The first frame of a sketch file, which says what is public about the sketches in it."""

from collections.abc import Iterable
from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.hashing.ids import INT64_MAX, INT64_MIN
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.layout import Calendar, Layout, Unpatterned
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.storage.cuts import cut_columns
from dpsketch_beam.storage.enforced import Enforced, SketchSource, joined_spans
from dpsketch_beam.storage.frames import damaged, parsed
from dpsketch_beam.storage.provenance import IdForm, Provenance
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import FORMAT_VERSION, check_version

CELLS_VERSION = 3
"""A file whose body is blocks of cells has this version. Other files stay at version 2."""


class FileHeader(NamedTuple):
    """Holds what is public about a file's records. It is the same however many there are."""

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
    def source(self) -> SketchSource:
        return SketchSource(self.layout, self.enforced, self.provenance)

    def check_window(self, window: Window | None) -> None:
        if (window is not None) != self.windowed:
            raise _mixed_error()
        if window is not None and not INT64_MIN <= window.start < window.end <= INT64_MAX:
            raise DpSketchError(
                "a window must end after it starts, and its times must fit 64 bits."
            )
        if window and self.enforced.spans and not self.enforced.meets(window):
            raise MismatchError(
                "a sketch lies outside the time that its file states. Build it again."
            )

    def check_keys(self, keys: Iterable[object]) -> None:
        if not self.keyed and any(key is not None for key in keys):
            raise _mixed_error()
        columns = len(self.key_columns or ())
        if columns > 1 and any(not isinstance(key, tuple) or len(key) != columns for key in keys):
            raise MismatchError(
                f"a key does not fit its file's {columns} key columns. Build it again."
            )


BLANK_HEADER = FileHeader(published=False, keyed=False, windowed=False)
"""A writer that was given no records, and knew nothing of them, writes this header."""


def header_frame(header: FileHeader, window_of_cells: Window | None = None) -> bytes:
    """With `window_of_cells`, the header says that blocks of cells follow it."""
    enforced, message = header.enforced, sketch_pb2.FileHeader
    cut = enforced.keys or {}
    if cut and not (header.keyed and set(cut) <= set(cut_columns(header.key_columns))):
        raise MismatchError("a file can state listed keys only for its own key columns.")
    return message(
        format_version=CELLS_VERSION if window_of_cells else FORMAT_VERSION,
        published=header.published,
        keyed=header.keyed,
        windowed=header.windowed,
        period=str(header.period or ""),
        timezone=header.period.timezone if header.period else "",
        template=header.template.to_bytes() if header.template is not None else b"",
        key_columns=header.key_columns,
        spans=list(map(_window_message, enforced.spans or ())),
        max_keys_per_id=enforced.keys_per_id,
        sampled=enforced.is_sampled,
        clocks=sorted(header.provenance.clocks),
        id_forms=[message.IdForm.Name(form) for form in sorted(header.provenance.id_forms)],
        listed_keys=[
            message.ListedValues(column=column, values=sorted(set(map(_valid, cut[column]))))
            for column in sorted(cut)
        ],
        where=sorted(set(map(_valid, enforced.where))),
        window=_window_message(window_of_cells) if window_of_cells else None,
    ).SerializeToString()


def read_header_frame(frame: bytes) -> tuple[FileHeader, Window | None]:
    """Reads the header, and the window of its blocks of cells if the file's body is those."""
    message = parsed(sketch_pb2.FileHeader(), frame)
    check_version(message.format_version, CELLS_VERSION)
    template = from_bytes(message.template) if message.template else None
    if template is not None and (message.published or not isinstance(template, RawSketch)):
        raise damaged("corrupt: its header mixes raw and published")
    period = Period.parse(message.period, message.timezone) if message.period else None
    empty = None if template is None else template._empty()
    columns = tuple(message.key_columns) or None
    header = FileHeader(
        message.published,
        message.keyed,
        message.windowed,
        period,
        empty,
        columns,
        _enforced_in(message),
    )
    forms = frozenset[int](message.id_forms).intersection(IdForm)
    if message.format_version == 1 and header != BLANK_HEADER:
        forms = frozenset([IdForm.VERSION_1])
    header = header._replace(provenance=Provenance(frozenset(message.clocks), forms))
    if message.format_version != CELLS_VERSION:
        return header, None
    if empty is None or empty._family != "kor":
        raise damaged("corrupt: its header names no sketch for its cells")
    header.check_window(window := Window(message.window.start, message.window.end))
    return header, window


def _enforced_in(message: sketch_pb2.FileHeader) -> Enforced:
    cut = {each.column: tuple(each.values) for each in message.listed_keys}
    if (message.key_columns or message.max_keys_per_id or cut) and not message.keyed:
        raise damaged("corrupt: its header tells of keys, and it has none")
    if not set(cut) <= set(cut_columns(message.key_columns)):
        raise damaged("corrupt: its header lists keys of a column that it does not have")
    spans = tuple(Window(span.start, span.end) for span in message.spans)
    if spans != joined_spans(spans):
        raise damaged("corrupt: the times in its header are out of order")
    bound = message.max_keys_per_id or None
    is_sampled = message.sampled or bound is not None
    return Enforced(spans or None, bound, is_sampled, cut or None, tuple(message.where))


def _window_message(window: Window) -> sketch_pb2.Window:
    return sketch_pb2.Window(start=window.start, end=window.end)


def _valid(text: str) -> str:
    """Python keeps an argument's undecodable bytes as surrogates, which protobuf refuses."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _mixed_error() -> MismatchError:
    return MismatchError("in one file, all sketches have a key or none does; so for windows.")
