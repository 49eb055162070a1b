"""What a reader of sketch files must know of the files in a report's folder."""

import json
import re

from dpsketch_beam.errors import FormatError
from dpsketch_beam.storage import places
from dpsketch_beam.storage.cuts import filter_texts
from dpsketch_beam.storage.file_header import FileHeader

_IN_A_REPORT = re.compile(r"(.*[/\\]raw[/\\])(?:days|seen)[/\\][^/\\]+[/\\][^/\\]+\.sketch")


def with_report_settings(header: FileHeader, path: places.Place) -> FileHeader:
    """Adds to the header the keys and filters of the report whose folder the file lies in.

    The first reports cut their days to both and stated neither, but their index has the settings.
    """
    if header.published or header.enforced.keys or header.enforced.where:
        return header
    found = _IN_A_REPORT.fullmatch(places.canonical(path))
    if not found or not places.is_file(index := found[1] + "sources.json"):
        return header
    try:
        with places.open_file(index) as file:
            settings = json.load(file).get("settings", {})
        lists = {name: settings.get(f"keys.{name}") for name in header.key_columns or ()}
        cut = {name: tuple(sorted(map(str, values))) for name, values in lists.items() if values}
        where: tuple[str, ...] = ()
        if texts := settings.get("events.where"):
            from dpsketch_beam.tables.filters import parse_filters  # This loads pyarrow.

            where = filter_texts(parse_filters(texts), settings["events.id"])
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise FormatError(
            f"{index} says which events it holds, and that file is damaged. Restore it."
        ) from None
    return header._replace(enforced=header.enforced._replace(keys=cut or None, where=where))


def hashed_ids_error() -> FormatError:
    """Makes the error for a file named `.ids` that does not start as a sketch file does."""
    return FormatError(
        "an .ids file holds a report's hashed ids, which the report samples under its "
        "max_keys_per_id, and no sketches. Only `dpsketch report` reads it. Take the .sketch files."
    )
