"""Reads Hive partitions: a folder named `country=NO` is a column of the files below it."""

import os
import re
from urllib.parse import unquote

from dpsketch_beam.events.files import EventSource
from dpsketch_beam.storage import places

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partitions_of(source: EventSource) -> dict[str, str | None]:
    """Give each partition column its cell. Of two folders with one name, the nearer wins."""
    path = source.path if places.is_remote(source.path) else os.path.abspath(source.path)
    folders = re.split(f"[/{re.escape(os.sep)}]", path)
    if source.table_version is None:  # A Delta table's path is itself a folder.
        folders.pop()
    folders += (source.member or "").split("/")[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}
