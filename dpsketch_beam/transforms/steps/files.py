"""Finds, reads and writes files on any of Beam's file systems, with the job's options."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.options.value_provider import RuntimeValueProvider

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage import places
from dpsketch_beam.storage.atomic import unfinished_name
from dpsketch_beam.storage.object_stores import (
    Address,
    GcsStore,
    ObjectStore,
    S3Store,
    StoreError,
    require_client,
)
from dpsketch_beam.storage.store import Store

_connected: dict[str, tuple[Any, int, ObjectStore]] = {}


def anchored(pattern: str) -> str:
    """Beam finds nothing for a local glob with no folder in it."""
    return pattern if _scheme(pattern) else os.path.abspath(pattern)


def matches(patterns: list[str]) -> list[str]:
    """Returns the sketch files that these globs name, each once."""
    paths: dict[str, None] = {}
    for pattern in patterns:
        if not (found := sorted(filter(_is_whole_file, matching(pattern)))):
            raise DpSketchError(f"no sketch file matches {pattern}. Check the path.")
        paths.update(dict.fromkeys(found))
    return list(paths)


def store_at(folder: str) -> Store:
    """Refuses Beam's other file systems, which have no create-only write."""
    if (scheme := _scheme(folder)) and scheme not in places.STORE_SCHEMES:
        raise StoreError(
            f"cannot keep a record in {folder}, where two workers could each write their own "
            "draw. Give record a folder on a shared disk, or under s3:// or gs://."
        )
    return Store(folder, _client_for)


def open_file(path: str) -> Any:
    return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)


@contextlib.contextmanager
def whole_file(path: str, private: bool = False, replace: bool = True) -> Iterator[BinaryIO]:
    """Without `replace`, the first file to be finished under a name is the one that stays."""
    scheme = _scheme(path)
    if scheme is None or scheme in places.STORE_SCHEMES:
        store = _store(scheme) if scheme else None
        output = places.whole_file(path, private, replace, store)
        with contextlib.suppress(FileExistsError), output as file:
            yield file
        return
    with tempfile.TemporaryFile() as staged:
        yield cast(BinaryIO, staged)
        staged.seek(0)
        if replace or not FileSystems.exists(path):
            _copy_then_rename(cast(BinaryIO, staged), path, replace)


def _copy_then_rename(staged: BinaryIO, path: str, replace: bool) -> None:
    """Beam has no conditional write, so on its other file systems two writers can still race."""
    partial = FileSystems.join(FileSystems.split(path)[0], unfinished_name())
    try:
        with FileSystems.create(partial, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            shutil.copyfileobj(staged, file)
        if replace or not FileSystems.exists(path):
            FileSystems.rename([partial], [path])
    finally:
        if FileSystems.exists(partial):
            FileSystems.delete([partial])


def _scheme(path: str) -> str | None:
    scheme: str | None = FileSystems.get_scheme(path)
    if scheme in places.STORE_SCHEMES:
        require_client(scheme)
    elif scheme is None:
        places.canonical(path)  # Refuses an s3:// path that pathlib has left with one slash.
    return scheme


def _client_for(address: Address) -> ObjectStore:
    return _store(address.scheme)


def _store(scheme: str) -> ObjectStore:
    """Uses the client that Beam itself would, so that --s3_endpoint_url and the like hold."""
    options = FileSystems._pipeline_options or RuntimeValueProvider.runtime_options
    known = _connected.get(scheme)
    # A client serves one job's options, and does not survive a fork.
    if known is None or known[0] is not options or known[1] != os.getpid():
        known = _connected[scheme] = options, os.getpid(), _connect(scheme, options)
    return known[2]


def _connect(scheme: str, options: Any) -> ObjectStore:
    if scheme == "s3":
        from apache_beam.io.aws.clients.s3.boto3_client import Client

        return S3Store(Client(options or PipelineOptions([])).client)
    from apache_beam.io.gcp.gcsio import GcsIO

    return GcsStore(GcsIO(pipeline_options=options or PipelineOptions([])).client)


def matching(pattern: str) -> list[str]:
    try:
        return [each.path for each in FileSystems.match([pattern])[0].metadata_list]
    except BeamIOError as error:
        while isinstance(cause := next(iter(error.exception_details.values())), BeamIOError):
            error = cause
        reason = getattr(cause, "message", None) or cause
        raise StoreError(f"cannot list {pattern}: {reason}. Check the path and access.") from None


def _is_whole_file(path: str) -> bool:
    """Beam's globs, unlike the shell's, match folder markers, ledgers and unfinished files."""
    folder, name = FileSystems.split(path)
    is_own = any(each.startswith(".dpsketch-") for each in (name, folder.rpartition("/")[2]))
    return not is_own and not path.endswith(places.FOLDER_MARKERS)
