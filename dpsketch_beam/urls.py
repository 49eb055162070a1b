"""Telling a URL from a local path, so that `s3://bucket/x` never becomes a folder named `s3:`."""

import os
import re

from dpsketch_beam.errors import DpSketchError

# pathlib leaves one slash of the two.
_URL = re.compile(r"([a-z][a-z0-9+.-]+)://|(s3a?|gs):/", re.IGNORECASE)


def is_remote(path: str | os.PathLike[str]) -> bool:
    """This is also true of a URL that cannot be used."""
    return bool(_URL.match(os.fspath(path)))


def local_only(path: str | os.PathLike[str], what: str) -> str:
    """`what` names the file, as in "a ledger"."""
    if is_remote(path):
        raise DpSketchError(f"{what} must be on a local disk, not at {path}. Give a local path.")
    return os.fspath(path)
