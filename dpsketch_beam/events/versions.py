"""Notices a file that changes between the planning of its read and the end of that read."""

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage import places


class FileChangedError(DpSketchError):
    """A file changed after its read was planned. Discard what was read, and plan again."""


def check_unchanged(path: str, version: str | None) -> None:
    """Raise `FileChangedError` unless the file still has this version. None skips the check.

    Row groups and byte ranges that were planned for one version would skip rows of another.
    """
    if version is not None and _version_now(path) != version:
        raise FileChangedError(
            f"{path} was changed, replaced or removed while it was being read. Run this again "
            "when nothing is writing it, or read a copy."
        )


def _version_now(path: str) -> str | None:
    try:
        return places.version(path)
    except OSError:
        return None
    except DpSketchError:
        if places.is_file(path):  # The bucket failed, and the file may well be unchanged.
            raise
        return None
