"""Holds the options that settle what an event file leaves open."""

import io
import re
from collections.abc import Collection
from dataclasses import dataclass

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import find_zone

NANOSECONDS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Days are read only on request, since a number's size cannot tell them from other small numbers.
EPOCH_UNITS = {"d": 86_400 * 10**9} | NANOSECONDS_PER_UNIT
_INPUT_FORMATS = ("csv", "jsonl", "json", "parquet", "orc", "avro", "log", "w3c")
_DELIMITER = re.compile(r'[^A-Za-z0-9"\r\n\0\ud800-\udfff]{1,8}')
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name. `None` leaves it to the file."""

    timezone: str = "UTC"
    encoding: str | None = None
    delimiter: str | None = None
    date_order: str | None = None
    epoch_unit: str | None = None
    input_format: str | None = None
    verbatim_ids: bool = False
    column_names: str | None = None
    quoting: str | None = None
    uuid_bytes: bool = False

    def __post_init__(self) -> None:
        find_zone(self.timezone)
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        _check_choice("--epoch-unit", self.epoch_unit, EPOCH_UNITS)
        _check_choice("--input-format", self.input_format, _INPUT_FORMATS)
        _check_choice("--quoting", self.quoting, ("double", "backslash", "none"))
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter_named(self.delimiter))
        if self.column_names is not None and not any(self.names_given()):
            raise DpSketchError("--column-names is empty. Name every column in order, as A,B,C.")

    def names_given(self) -> tuple[str, ...]:
        """Split `column_names`. The name of a column that is not read may be empty."""
        return tuple(name.strip() for name in (self.column_names or "").split(","))


def is_delimiter(text: str) -> bool:
    """Tell whether this text can separate the fields of a CSV file."""
    is_spaces = len(text) > 1 and not text.strip(" ")
    return bool(_DELIMITER.fullmatch(text)) and not is_spaces


def _check_choice(flag: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise DpSketchError(f"{flag} must be one of {', '.join(choices)}, not {value!r}.")


def _check_encoding(encoding: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)  # This refuses "hex", unlike `codecs.lookup`.
    except (LookupError, ValueError):
        raise DpSketchError(
            f"unknown --encoding {encoding!r}. Give a name such as utf-8, cp1252 or shift_jis."
        ) from None


def _delimiter_named(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text, text)
    if not is_delimiter(delimiter):
        raise DpSketchError(
            f"--delimiter must be 1 to 8 marks such as ; or ::, or tab or space, not {text!r}."
        )
    return delimiter
