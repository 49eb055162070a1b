"""The tables of a TOML file, read so that every error names its field and the mend."""

import codecs
import contextlib
import difflib
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

from dpsketch_beam.errors import DpSketchError, FormatError

MAX_FILE_BYTES = 4 * 2**20
Homes = Mapping[str, Collection[str]]
"""The fields of each table are listed under the words that say where that table is."""


class Fields:
    """Reads a table of the file. `prefix` comes before a field's name in messages."""

    def __init__(self, table: Mapping[str, Any], prefix: str) -> None:
        self._table, self._prefix = table, prefix

    def __contains__(self, field: str) -> bool:
        return field in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def name(self, field: str) -> str:
        return self._prefix + field

    def allow_only(self, known: Sequence[str], homes: Homes) -> None:
        for field in (each for each in self._table if each not in known):
            home = next((place for place, fields in homes.items() if field in fields), None)
            mend = f"Move it {home}." if home else choice_among(field, known)
            raise DpSketchError(f"{self.name(field)} is not a field. {mend}")

    def value(self, field: str, example: str | None = None) -> Any:
        """Returns None if the field is left out. With an `example`, it must be there."""
        if example is not None and field not in self._table:
            raise DpSketchError(f"{self.name(field)} is missing. Add it, as {field} = {example}.")
        return self._table.get(field)

    def text(self, field: str, example: str) -> str:
        self.value(field, f'"{example}"')
        if not (text := self.optional_text(field) or "").strip():
            raise DpSketchError(f'{self.name(field)} is blank. Give it, as {field} = "{example}".')
        return text

    def optional_text(self, field: str) -> str | None:
        value = self.value(field)
        if value is not None and (not isinstance(value, str) or not value):
            raise DpSketchError(f"{self.name(field)} must be text in quotes, and not empty.")
        return value

    def texts(self, field: str) -> tuple[str, ...]:
        """The field may be one text or a list of them."""
        value = self._table.get(field, [])
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(each, str) and each.strip() for each in values):
            raise DpSketchError(
                f'{self.name(field)} must be text in quotes, or a list such as ["a", "b"].'
            )
        return tuple(values)

    def flag(self, field: str) -> bool:
        if not isinstance(value := self._table.get(field, False), bool):
            raise DpSketchError(f"{self.name(field)} must be true or false, with no quotes.")
        return value

    def choice(self, field: str, known: Sequence[str]) -> str | None:
        if (word := self.optional_text(field)) is not None and word not in known:
            raise DpSketchError(
                f"{self.name(field)} cannot be {word!r}. {choice_among(word, known)}"
            )
        return word

    def period(self, field: str) -> str:
        text = self.text(field, "1d")
        if not re.fullmatch(r"[1-9][0-9]{0,3}(d|w|mo)", text.strip()):
            raise DpSketchError(
                f"{self.name(field)} is {text!r}, which does not fit a report's days. Give whole "
                'days, weeks or months, such as "1d", "28d", "1w" or "1mo".'
            )
        return text.strip()

    def day(self, field: str, example: str) -> date:
        return parse_day(self.value(field, example), self.name(field))

    def table(self, field: str) -> "Fields":
        if not isinstance(table := self._table.get(field, {}), dict):
            raise DpSketchError(f"{field} must be a table. Start it with the line [{field}].")
        return Fields(table, f"{field}.")


@contextlib.contextmanager
def naming(field: str) -> Iterator[None]:
    """Puts the field's name before the errors of checks that do not know it."""
    try:
        yield
    except DpSketchError as error:
        raise type(error)(f"{field}: {error}") from None


def read_toml(path: Path) -> Fields:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise DpSketchError(f"cannot read it: {error.strerror}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise FormatError(f"it is past {MAX_FILE_BYTES:,} bytes. Name a report file, in TOML.")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return Fields(tomllib.loads(data.decode("utf-16" if is_wide else "utf-8-sig")), "")
    except UnicodeError:
        raise FormatError("it is not UTF-8 text. Save the report file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise FormatError(
            f"it is not valid TOML: {error}. Put text in \"straight quotes\", or in 'single' "
            "ones if it holds a backslash, and give each field once."
        ) from None
    except (ValueError, RecursionError):
        raise FormatError("a value is too long or too deeply nested. Shorten it.") from None


def parse_day(value: object, name: str) -> date:
    if isinstance(value, date) and not isinstance(value, datetime):
        return value
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value.strip()):
        with contextlib.suppress(ValueError):
            return date.fromisoformat(value.strip())
    raise DpSketchError(f"{name} must be a date with no time, such as 2026-01-31, not {value}.")


def choice_among(given: str, known: Sequence[str]) -> str:
    """Says what to write in place of a word that is none of these."""
    spelled = {each.lower(): each for each in known}
    near = difflib.get_close_matches(given.lower(), spelled, n=1)
    return f"Did you mean {spelled[near[0]]}?" if near else f"Choose from: {', '.join(known)}."
