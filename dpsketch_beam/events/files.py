"""Finding event files, and getting at their bytes through gzip and zip."""

import glob
import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO

from dpsketch_beam.errors import DpSketchError, FormatError

# Event data packs 3 to 30 times; a decompression bomb, about 1,000 times.
MAX_EXPANSION = 250
FREE_EXPANSION_BYTES = 64 << 20

_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_NOT_DATA = re.compile(r"\..*|(readme|licen[cs]e)(\.txt|\.md)?")
# What Spark and Hadoop leave beside their output.
_JOB_MARKER = re.compile(r"_(SUCCESS|(started|committed)_\w+|(common_)?metadata)")
_UNPACKING_ERRORS = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error)
_DAMAGED_ARCHIVE = "the compressed data is truncated or corrupt. Copy or export the file again."


@dataclass(frozen=True)
class EventSource:
    """One unit of reading: a file, or a member of a zip file. `size` is its bytes on disk."""

    path: str
    size: int
    member: str | None = None

    def __str__(self) -> str:
        return self.path if self.member is None else f"{self.path} (member {self.member!r})"


class Contents:
    """The unpacked bytes of a source, read from the start."""

    def __init__(self, file: IO[bytes], unpacked: IO[bytes] | gzip.GzipFile) -> None:
        self.is_packed = unpacked is not file
        self._file = file
        self._unpacked = unpacked
        self._start = file.tell()

    @property
    def stored_bytes_read(self) -> int:
        return self._file.tell() - self._start

    def read(self, size: int) -> bytes:
        """The next `size` bytes; fewer only at the end."""
        try:
            block = self._unpacked.read(size)
        except _UNPACKING_ERRORS:
            raise FormatError(_DAMAGED_ARCHIVE) from None
        _check_expansion(self.stored_bytes_read, self._unpacked.tell())
        return block


def find_event_files(patterns: Iterable[str | os.PathLike[str]]) -> list[str]:
    """The files that these paths and globs name, each once however it is reached."""
    files: dict[object, str] = {}
    for pattern in patterns:
        for path in _matching_files(os.path.expanduser(pattern)):
            status = os.stat(path)
            # Some network file systems give every file the inode number 0.
            files.setdefault((status.st_dev, status.st_ino or os.path.realpath(path)), path)
    return list(files.values())


def sources_in(path: str) -> list[EventSource]:
    """The file itself, or each data file in it if it is a zip file."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        if not file.read(4).startswith(_ZIP_MAGIC):
            return [EventSource(path, size)]
        with _open_zip(file) as archive:
            members = [member for member in archive.infolist() if _is_data(member.filename)]
    names = {member.filename for member in members}
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise FormatError("this is a spreadsheet or another office document. Save it as CSV.")
    if not members or len(names) < len(members):
        raise FormatError("the zip file holds no data files, or two of one name. Pack it again.")
    for member in members:
        is_encrypted = member.flag_bits & 1
        # zipfile unpacks the other methods with no bound on memory.
        if is_encrypted or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FormatError("the zip file is encrypted, or not deflated. Unpack it first.")
    _check_expansion(size, sum(member.file_size for member in members))
    return [EventSource(path, member.compress_size, member.filename) for member in members]


@contextmanager
def open_contents(source: EventSource) -> Iterator[Contents]:
    """Open a source, unpacking it as its first bytes say, whatever its name."""
    with open(source.path, "rb") as file, ExitStack() as stack:
        unpacked: IO[bytes] | gzip.GzipFile = file
        if source.member is not None:
            archive = stack.enter_context(_open_zip(file))
            try:
                unpacked = stack.enter_context(archive.open(source.member))
            except (*_UNPACKING_ERRORS, KeyError, NotImplementedError, ValueError):
                raise FormatError(_DAMAGED_ARCHIVE) from None
        elif file.peek(2).startswith(_GZIP_MAGIC):
            unpacked = stack.enter_context(gzip.GzipFile(fileobj=file))
        yield Contents(file, unpacked)


def _matching_files(pattern: str) -> list[str]:
    if os.path.isfile(pattern):  # A real name may hold brackets.
        return [pattern]
    if os.path.isdir(pattern):
        inside = os.path.join(pattern, "*.csv")
        raise DpSketchError(f"{pattern} is a folder. Name the files in it, as in '{inside}'.")
    if os.path.exists(pattern):
        raise DpSketchError(f"{pattern} is a pipe or a device. Save the events to a file first.")
    files = filter(os.path.isfile, glob.glob(pattern, recursive=True))
    matches = sorted(path for path in files if not _JOB_MARKER.fullmatch(os.path.basename(path)))
    if not matches:
        raise DpSketchError(f"no file matches {pattern}. Check the path.")
    return matches


def _open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file)
    except (*_UNPACKING_ERRORS, NotImplementedError, ValueError):
        raise FormatError(_DAMAGED_ARCHIVE) from None


def _is_data(member_name: str) -> bool:
    name = PurePosixPath(member_name).name.lower()
    return not member_name.endswith("/") and not _NOT_DATA.fullmatch(name)


def _check_expansion(stored_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * stored_bytes):
        raise FormatError(
            f"it unpacks to over {MAX_EXPANSION} times its size, which is past the limit. "
            "If you trust the file, unpack it first."
        )
