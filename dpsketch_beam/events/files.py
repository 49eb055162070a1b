"""Opens an event file's bytes, through any compression or zip file."""

import bz2
import dataclasses
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.columns import Slot
from dpsketch_beam.events.commits import JOB_MARKER, Commits
from dpsketch_beam.events.debugging import library_error
from dpsketch_beam.events.folders import Folders
from dpsketch_beam.storage import places
from dpsketch_beam.storage.object_stores import StoreError
from dpsketch_beam.storage.provenance import IdForm

# Event data packs 3 to 30 times; a decompression bomb, about 1,000 times.
MAX_EXPANSION = 250
FREE_EXPANSION_BYTES = 64 << 20
NOT_DATA = re.compile(r"\..*|(readme|licen[cs]e)(\.txt|\.md)?", re.IGNORECASE)
UNPACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda file: pa.CompressedInputStream(pa.PythonFile(file, mode="r"), "zstd"),
    "brotli": lambda file: pa.CompressedInputStream(pa.PythonFile(file, mode="r"), "brotli"),
}
UNPACKING_ERRORS = (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

_PACKED_START = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))|(?P<xz>\xfd7zXZ\0)"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"
)
# Brotli has no magic bytes, so its name tells it, unless something has already unpacked the file.
_UNPACKED_START = re.compile(rb"PAR1|[\xef\xbb\xbf]*[\t\n\r -~]{3}[^\0-\x08\x0e-\x1f]*\Z")
_START_BYTES = 512
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGED_ARCHIVE = "the compressed data is truncated or corrupt. Copy or export the file again."
_COPIED_BYTES = 1 << 20


@dataclasses.dataclass(frozen=True)
class EventSource:
    """A source is what one worker reads: a file or part of one, a zip member or a Delta table."""

    path: str
    size: int  # It takes this many bytes on disk.
    member: str | None = None
    part: range | None = None  # These are bytes of a text file, or row groups of a Parquet file.
    table_version: int | None = None  # Only a Delta table has one.
    file_version: str | None = None  # The file had this version when its read was planned.
    is_empty: bool = False
    # Every row gets these cells: from a folder named as column=value, or None for lack of a column.
    fixed_cells: tuple[tuple[Slot, str | None], ...] = ()
    # Each of these slots is a property inside the column that is named beside it.
    outer_columns: tuple[tuple[Slot, str], ...] = ()
    columns_found: tuple[str, ...] = ()
    # Each name comes with the message to give if no other file has the column either.
    columns_lacked: tuple[tuple[str, str], ...] = ()
    # The file's schema says these.
    id_form: IdForm | None = None
    boolean_keys: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.path if self.member is None else f"{self.path} (member {self.member!r})"

    def from_start(self) -> "EventSource":
        """Return the same source, to be read whole."""
        return dataclasses.replace(self, part=None)


class Contents:
    """Gives the unpacked bytes of a source, in order."""

    def __init__(
        self, file: IO[bytes], unpacked: IO[bytes], part: range | None, start: int, free_bytes: int
    ) -> None:
        """The source begins at `start` in `file`. Up to `free_bytes` may unpack at any ratio."""
        self.is_packed = unpacked is not file
        self.starts_midway = part is not None and part.start > 0
        self.file, self._unpacked, self._part = file, unpacked, part
        self._start = start if part is None else file.seek(part.start)
        self._free_bytes = free_bytes
        self._bytes_given = 0

    @property
    def stored_bytes_read(self) -> int:
        return self.file.tell() - self._start

    def read(self, size: int) -> bytes:
        """Read the next `size` bytes, or fewer at the end."""
        if self._part is not None:
            size = min(size, len(self._part) - self._bytes_given)
        try:
            block = self._unpacked.read(size)
        except UNPACKING_ERRORS as error:
            if getattr(error, "errno", None):  # The disk failed, not the data.
                raise
            raise library_error(_DAMAGED_ARCHIVE, error) from None
        self._bytes_given += len(block)
        check_expansion(self.stored_bytes_read, self._bytes_given, self._free_bytes)
        return block


def sources_in(path: str) -> list[EventSource]:
    """List the file itself, or each committed data file in it if it is a zip file."""
    size = places.size(path)
    with places.open_file(path) as file:
        if not file.read(4).startswith(_ZIP_MAGIC):
            return [EventSource(path, size)]
        with _open_zip(file) as archive:
            if not archive.infolist():
                return [EventSource(path, size, is_empty=True)]
            members = _data_members(archive, path, size)
    return [EventSource(path, member.compress_size, member.filename) for member in members]


@contextmanager
def open_contents(source: EventSource) -> Iterator[Contents]:
    """Open a source, unpacking it as its first bytes say, whatever its name."""
    with places.open_file(source.path) as file, ExitStack() as stack:
        unpacked: IO[bytes] = file
        start, packing, free_bytes = 0, None, FREE_EXPANSION_BYTES
        if source.member is not None:
            archive = stack.enter_context(_open_zip(file))
            try:
                unpacked = stack.enter_context(archive.open(source.member))
                start = file.tell()
                packing = _packing_of_file(source.member, unpacked.read(_START_BYTES))
                unpacked = stack.enter_context(archive.open(source.member))
            except StoreError:
                raise
            except (*UNPACKING_ERRORS, KeyError, NotImplementedError, ValueError) as error:
                raise library_error(_DAMAGED_ARCHIVE, error) from None
            if packing:  # The members share one allowance, or many small bombs would pass.
                free_bytes //= len(archive.infolist())
        elif source.part is None:
            packing = _packing_of_file(source.path, file.read(_START_BYTES))
            file.seek(0)
        if packing:
            unpacked = stack.enter_context(UNPACKERS[packing](unpacked))
        yield Contents(file, unpacked, source.part, start, free_bytes)


@contextmanager
def open_seekable(source: EventSource) -> Iterator[pa.NativeFile]:
    """Open a source that is read from its end. A packed one is unpacked to a temporary file."""
    with open_contents(source.from_start()) as contents, ExitStack() as stack:
        if contents.is_packed:
            copy = stack.enter_context(tempfile.TemporaryFile())
            while block := contents.read(_COPIED_BYTES):
                copy.write(block)
            yield pa.PythonFile(copy, mode="r")
        elif places.is_remote(source.path):
            yield pa.PythonFile(contents.file, mode="r")
        else:
            yield stack.enter_context(pa.OSFile(source.path))


def packing_of(start: bytes) -> str | None:
    """Name the compression, among `UNPACKERS`, that begins with these bytes."""
    match = _PACKED_START.match(start)
    return match.lastgroup if match else None


def _packing_of_file(name: str, start: bytes) -> str | None:
    is_brotli = name.lower().endswith(".br") and start and not _UNPACKED_START.match(start)
    return packing_of(start) or ("brotli" if is_brotli else None)


def _open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file)
    except StoreError:
        raise
    except (*UNPACKING_ERRORS, NotImplementedError, ValueError) as error:
        raise library_error(_DAMAGED_ARCHIVE, error) from None


def _data_members(archive: zipfile.ZipFile, path: str, size: int) -> list[zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if _is_data(member.filename)]
    names = {member.filename for member in members}
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise FormatError("this is a spreadsheet or another office document. Save it as CSV.")
    _check_members(members, size)

    def read(inner_path: str) -> bytes:
        try:
            member = archive.getinfo(inner_path.removeprefix(f"{path}/"))
            _check_members([member], member.compress_size)
            return archive.read(member)
        except DpSketchError:
            raise
        except (*UNPACKING_ERRORS, KeyError, NotImplementedError, ValueError) as error:
            raise library_error(_DAMAGED_ARCHIVE, error) from None

    folders = Folders(read)
    folders.add_listing(path, (f"{path}/{name}" for name in archive.namelist()))
    commits = Commits(folders, zip_path=path)
    kept = [member for member in members if commits.is_committed(f"{path}/{member.filename}", path)]
    if not kept or len(names) < len(members):
        raise FormatError("the zip file holds no data files, or two of one name. Pack it again.")
    return kept


def _check_members(members: list[zipfile.ZipInfo], stored_bytes: int) -> None:
    for member in members:
        is_encrypted = member.flag_bits & 1
        # zipfile unpacks the other methods with no bound on memory.
        if is_encrypted or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FormatError("the zip file is encrypted, or not deflated. Unpack it first.")
    check_expansion(stored_bytes, sum(member.file_size for member in members))


def _is_data(member_name: str) -> bool:
    name = PurePosixPath(member_name).name
    return not (member_name.endswith("/") or NOT_DATA.fullmatch(name) or JOB_MARKER.fullmatch(name))


def check_expansion(stored_bytes: int, unpacked_bytes: int, free_bytes: int | None = None) -> None:
    free_bytes = FREE_EXPANSION_BYTES if free_bytes is None else free_bytes
    if unpacked_bytes > max(free_bytes, MAX_EXPANSION * stored_bytes):
        raise FormatError(
            f"it unpacks to over {MAX_EXPANSION} times its size, which is past the limit. "
            "If you trust the file, unpack it first."
        )
