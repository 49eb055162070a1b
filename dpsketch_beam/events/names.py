"""Matches the column names that were asked for with those in a file."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.columns import Slot

_MOST_NAMES_LISTED = 50
_COMMON_NAME = re.compile(
    r"(.+[ _.])?(id|key|name|time|date|timestamp)|(user|u|uu|visitor|customer|device|session)(id)?"
    r"|account|amount|category|city|country|day|email|event|feature|group|item|page|product"
    r"|region|site|ts|type|url|value"
)


class MissingColumnError(DpSketchError):
    """A file does not have a wanted column."""


def fold(name: str) -> str:
    """Strip a name of its case, its outer spaces and its way of storing accents."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def find_name(wanted: str, names: Sequence[str]) -> int | None:
    """Find `wanted` among `names`. An exact match wins over one in another case."""
    matches = [index for index, name in enumerate(names) if name == wanted] or [
        index for index, name in enumerate(names) if fold(name) == fold(wanted)
    ]
    if len(matches) > 1:
        raise DpSketchError(f"{len(matches)} columns are named {wanted!r}. Rename all but one.")
    return matches[0] if matches else None


def could_be_name(text: str) -> bool:
    """Tell a name from what is likelier data: a number, a date, an address or a sentence."""
    return bool(re.fullmatch(r"[^\W\d][\w .()/%#:?*-]{0,63}", text)) and not re.search(
        r"\d{3}|\d[^\W\d]+\d", text
    )


def are_surely_names(texts: Sequence[str], wanted: Iterable[str]) -> bool:
    """Tell whether their wording alone shows that these are column names."""
    folded = [fold(text) for text in texts]
    return (
        any(fold(name) in folded for name in wanted)
        or any(text.endswith("_id") for text in folded)
        or 2 * sum(bool(_COMMON_NAME.fullmatch(text)) for text in folded) > len(folded)
    )


def missing_column(slot: Slot, wanted: str, present: Sequence[str]) -> DpSketchError:
    """Make the error for an absent column. `present` is shown, so it must hold no data."""
    if not present:
        return MissingColumnError(
            f"no column {wanted!r} (--{slot.role}), and nothing that is surely a header, so no "
            "names are shown: they could be ids. Check that the file names its columns, or give "
            "--column-names, --delimiter, --encoding or --input-format."
        )
    listed = ", ".join(map(repr, present[:_MOST_NAMES_LISTED]))
    if len(present) > _MOST_NAMES_LISTED:
        listed += f" and {len(present) - _MOST_NAMES_LISTED} more"
    return MissingColumnError(f"no column {wanted!r}. Give --{slot.role} one of: {listed}.")
