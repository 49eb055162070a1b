"""Finding, reading and writing files, on the local disk or under `s3://` and `gs://`.

Keep such paths as text: `pathlib.Path` turns `s3://bucket` into `s3:/bucket`.
"""

import contextlib
import fnmatch
import glob
import io
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from typing import BinaryIO, cast

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage.atomic import atomic_output
from dpsketch_beam.storage.object_stores import (
    AccessDeniedError,
    Address,
    ObjectReader,
    ObjectStore,
    StoredObject,
    StoreError,
    default_store,
)
from dpsketch_beam.urls import is_remote as is_remote
from dpsketch_beam.urls import local_only as local_only

Place = str | os.PathLike[str]

STORE_SCHEMES = ("s3", "gs")
FOLDER_MARKERS = ("/", "_$folder$")
_READ_AHEAD_BYTES = 2**20


def canonical(path: Place) -> str:
    """Returns the one spelling that a file has."""
    return str(address_of(path)) if is_remote(path) else os.path.realpath(path)


def match(pattern: Place, folders: bool = False) -> list[str]:
    """Lists in order the files that a path or a shell's glob names, and with `folders` those too.

    `**` stands for any depth, and no wildcard matches a leading dot. A file's exact name wins
    over reading it as a glob. A broken link that matches is listed, so that opening it fails. One
    that stands where the glob would search a folder is refused.
    """
    if not is_remote(pattern):
        text = os.path.expanduser(pattern)
        found = [text] if os.path.exists(text) else _glob(text)
        return sorted(path for path in found if folders or not os.path.isdir(path))
    address = address_of(pattern)
    if _find(address):
        return [str(address)]
    wanted = address.name.rstrip("/").split("/") if address.name else []
    prefix = re.split(r"[*?[]", address.name)[0]
    names = set()
    for name in _names(address._replace(name=prefix)):
        parts = name.split("/")
        depths = range(len(parts) + 1) if folders else [len(parts)]
        names |= {"/".join(parts[:depth]) for depth in depths if _fits(parts[:depth], wanted)}
    return [str(address._replace(name=name)) for name in sorted(names)]


def files_under(folder: Place) -> list[str]:
    """Lists in order every file at any depth, hidden ones and broken links too."""
    if not is_remote(folder):
        walk = os.walk(folder, onerror=_raise, followlinks=True)
        return sorted(os.path.join(parent, name) for parent, _, names in walk for name in names)
    address = _as_folder(address_of(folder))
    return [str(address._replace(name=name)) for name in sorted(_names(address))]


def refuse_broken_link(path: str) -> None:
    # A path through a loop of links may be too long to open, though its last link is sound.
    if os.path.islink(path) and not os.path.exists(os.path.realpath(path)):
        raise StoreError(
            f"{path} is a broken link, so files may be missing. Restore {os.readlink(path)}, or "
            "remove the link."
        )


def is_file(path: Place) -> bool:
    return bool(_find(address_of(path))) if is_remote(path) else os.path.isfile(path)


def is_folder(path: Place) -> bool:
    """In a bucket, a folder exists while some file is under it."""
    return any(_names(_as_folder(address_of(path)))) if is_remote(path) else os.path.isdir(path)


def size(path: Place) -> int:
    return _existing(address_of(path)).size if is_remote(path) else os.path.getsize(path)


def version(path: Place) -> str:
    """Returns text that changes when the file does."""
    if is_remote(path):
        return _existing(address_of(path)).version
    status = os.stat(path)
    return f"{status.st_size}-{status.st_mtime_ns}"


def open_file(path: Place) -> BinaryIO:
    """The file can seek. A local failure is an OSError, and a remote one a StoreError."""
    if not is_remote(path):
        return open(path, "rb")
    address = address_of(path)
    reader = ObjectReader(default_store(address), address, _existing(address))
    return io.BufferedReader(reader, _READ_AHEAD_BYTES)


@contextlib.contextmanager
def whole_file(
    path: Place, private: bool = False, replace: bool = True, store: ObjectStore | None = None
) -> Iterator[BinaryIO]:
    """The file appears only if the block ends without an error. Its folder is made if need be.

    Without `replace`, a file that is already there stays, and FileExistsError is raised. A private
    local file has mode 0600; in a bucket, the bucket's own rules say who may read it.
    """
    if not is_remote(path):
        try:
            os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        except OSError as error:
            raise DpSketchError(
                f"cannot make the folder of {path}: {error.strerror}. Check the path."
            ) from None
        with atomic_output(path, private, replace) as file:
            yield file
        return
    address = address_of(path)
    if not address.name or address.name.endswith("/"):
        raise StoreError(f"cannot write {path}: it is a folder. Name a file.")
    store = store or default_store(address)
    # The bytes wait in a local file with no name, so the bucket never holds a losing copy.
    with tempfile.TemporaryFile() as staged:
        yield cast(BinaryIO, staged)
        staged.seek(0)
        # Asking first covers a store that ignores the condition on the write.
        if (not replace and store.find(address)) or not store.put(address, staged, replace):
            raise FileExistsError(f"{path} already exists")


def address_of(path: Place) -> Address:
    text = os.fspath(path)
    scheme, _, rest = text.partition(":")
    if scheme.lower() not in STORE_SCHEMES:
        raise StoreError(f"cannot use {text}: only local, s3:// and gs:// paths work here.")
    if not rest.startswith("//"):
        raise StoreError(f"{text} lacks a slash. Give {scheme}:/{rest} as text, not as a Path.")
    return Address.parse(text)


def _glob(pattern: str) -> list[str]:
    """A plain glob passes in silence over a folder that it cannot search."""
    spelled = pattern.split(os.sep)
    for depth in range(1, len(spelled)):
        for path in glob.iglob(os.sep.join(spelled[:depth]) or os.sep, recursive=True):
            matched = set(path.split(os.sep)).difference(spelled)
            # Spark and Hadoop stage unfinished work under such names, where anything may be broken.
            if any(name.startswith("_") and "=" not in name for name in matched):
                continue
            refuse_broken_link(path)
            needs = os.R_OK | os.X_OK if glob.has_magic(spelled[depth]) else os.X_OK
            if os.path.isdir(path) and not os.access(path, needs):
                raise StoreError(f"cannot list the folder {path}. Check its permissions.")
    return glob.glob(pattern, recursive=True)


def _as_folder(address: Address) -> Address:
    return address._replace(name=address.name and address.name.rstrip("/") + "/")


def _find(address: Address) -> StoredObject | None:
    is_marker = not address.name or address.name.endswith(FOLDER_MARKERS)
    try:
        return None if is_marker else default_store(address).find(address)
    except AccessDeniedError:
        # Rights to `events/*` do not reach the name `events`, but a listing shows it is a folder.
        if any(_names(_as_folder(address))):
            return None
        raise


def _existing(address: Address) -> StoredObject:
    if found := _find(address):
        return found
    raise StoreError(f"cannot read {address}: there is no such file. Check the path.")


def _names(prefix: Address) -> Iterator[str]:
    """Consoles and Hadoop leave empty objects that stand for folders. They are not files."""
    names = default_store(prefix).names(prefix)
    return (name for name in names if not name.endswith(FOLDER_MARKERS))


def _fits(parts: Sequence[str], wanted: Sequence[str]) -> bool:
    if not wanted:
        return not parts
    if wanted[0] == "**" and _fits(parts, wanted[1:]):
        return True
    if not parts or (parts[0].startswith(".") and not wanted[0].startswith(".")):
        return False
    rest = wanted if wanted[0] == "**" else wanted[1:]
    return fnmatch.fnmatchcase(parts[0], wanted[0]) and _fits(parts[1:], rest)


def _raise(error: OSError) -> None:
    raise error
