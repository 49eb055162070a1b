"""Local files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dpsketch_beam.errors import DpSketchError


def unfinished_name() -> str:
    """A name for a file being written. The dot keeps it out of globs."""
    return f".dpsketch-{secrets.token_hex(8)}.part"


@contextlib.contextmanager
def atomic_output(
    path: str | os.PathLike[str], private: bool = False, replace: bool = True
) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only if the block ends without an error.

    A private file has mode 0600 from its first byte. Without `replace`, a file that is already
    there stays, and FileExistsError is raised.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DpSketchError(f"cannot write {path}: it is not a regular file. Name a file.")
    partial = target.with_name(unfinished_name())
    mode = 0o600 if private else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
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
