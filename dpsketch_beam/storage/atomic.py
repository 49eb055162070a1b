"""Local files that appear whole or not at all."""

import contextlib
import errno
import functools
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dpsketch_beam.errors import DpSketchError

_OWN_DESCRIPTORS = "/proc/self/fd"


def unfinished_name() -> str:
    """Names a file being written. The dot keeps it out of globs."""
    return f".dpsketch-{secrets.token_hex(8)}.part"


def is_unfinished(name: str) -> bool:
    """`name` is the last part of a path."""
    return name.startswith(".dpsketch-") and name.endswith(".part")


def sync_folder(folder: str) -> None:
    """A new file's name survives a loss of power only once its folder is on the disk too."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network disks cannot do it.
            raise
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def atomic_output(
    path: str | os.PathLike[str], private: bool = False, replace: bool = True
) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only if the block ends without an error.

    A private file has mode 0600 from its first byte. Without `replace`, a file that is already
    there stays, and FileExistsError is raised. On Linux such a file has no name until it is
    whole, so neither a race nor a kill leaves a second version to be read.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DpSketchError(f"cannot write {path}: it is not a regular file. Name a file.")
    partial = target.with_name(unfinished_name())
    mode = 0o600 if private else 0o666
    try:
        nameless = None if replace else _open_nameless(target.parent, mode)
        opener = functools.partial(os.open, mode=mode)
        with nameless or open(partial, "xb", opener=opener) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                _give_name(nameless, target)
                return
        (os.replace if replace else os.link)(partial, target)
    except OSError as error:
        if isinstance(error, FileExistsError) or error.filename not in (
            None,
            partial,
            str(partial),
        ):
            raise
        raise DpSketchError(f"cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _open_nameless(folder: Path, mode: int) -> BinaryIO | None:
    """Returns None where the system or the disk has no such files."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir(_OWN_DESCRIPTORS):
        with contextlib.suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, mode), "wb")
    return None


def _give_name(nameless: BinaryIO, target: Path) -> None:
    descriptors = os.open(_OWN_DESCRIPTORS, os.O_RDONLY)
    try:
        os.link(str(nameless.fileno()), target, src_dir_fd=descriptors)
    finally:
        os.close(descriptors)
