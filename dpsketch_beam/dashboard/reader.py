"""Reads one results file, JSON or CSV, as shells and spreadsheets save it."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from dpsketch_beam.dashboard.results import REQUIRED_FIELDS, Result, RowFigures, parse_result
from dpsketch_beam.errors import FormatError
from dpsketch_beam.storage import places

_SKETCH_MAGIC = b"DPSKETCH"
_MEND = "Give what `dpsketch count` or `dpsketch estimate` prints with --format json or csv."
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Joining files leaves byte-order marks between their rows.
_JSON_VALUE_START = re.compile(r"[^\s\ufeff\x1a]")
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@\t\r'])")
_NUMBER_COLUMNS = frozenset(
    {*RowFigures._fields, "epsilon", "delta", "epsilon_so_far", "delta_so_far", "metric_order"}
)
_FLAG_COLUMNS = frozenset({"running", "partial", "sampled"})
_LINES_SEARCHED_FOR_HEADER = 20


class FileResults(NamedTuple):
    results: list[Result]
    unfinished: bool


class _CutShortError(FormatError):
    """The last row stops in the middle, as it does while a pipeline writes it."""


def read_results(path: places.Place, *, growing: bool = False) -> FileResults:
    """Read every row of the file. If it may be `growing`, a half-written last row is left out."""
    text = _read_text(path, growing)
    is_json = text.lstrip().startswith(("{", "[")) or not text.strip()
    results: list[Result] = []
    try:
        # Rows are added one at a time, to keep those that come before a cut.
        for result in _json_results(text) if is_json else _csv_results(text, growing):
            results.append(result)
    except FormatError as error:
        if growing and isinstance(error, _CutShortError):
            return FileResults(results, unfinished=True)
        raise FormatError(f"{path}, {error}. {_MEND}") from None
    return FileResults(results, unfinished=False)


def _read_text(path: places.Place, growing: bool) -> str:
    try:
        with places.open_file(path) as file:
            head = file.read(len(_SKETCH_MAGIC))
            if head == _SKETCH_MAGIC:
                raise FormatError(
                    f"{path} is a sketch file, and the dashboard shows released results only. "
                    f"Release it first: dpsketch estimate {path} --epsilon E --format json "
                    "> results.jsonl"
                )
            decoder = codecs.getincrementaldecoder(_encoding(head))()
            return decoder.decode(head + file.read(), final=not growing)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise FormatError(
            f"{path} is neither UTF-8 nor UTF-16 text. If it holds results, save it as UTF-8."
        ) from None


def _encoding(head: bytes) -> str:
    for marks, encoding in _MARKED_ENCODINGS:
        if head.startswith(marks):
            return encoding
    # Results start with an ASCII character, so a zero byte there gives away unmarked UTF-16.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(head.find(0), "utf-8-sig")


def _json_results(text: str) -> Iterator[Result]:
    """Read objects or arrays of them, one after another, however they are spread over lines."""
    decoder = json.JSONDecoder()
    end = 0
    while found := _JSON_VALUE_START.search(text, end):
        start = found.start()
        try:
            value, end = decoder.raw_decode(text, start)
            yield from map(parse_result, value if isinstance(value, list) else [value])
        except FormatError as error:
            raise FormatError(f"line {_line_at(text, start)}: {error}") from None
        except json.JSONDecodeError as error:
            if "\n" not in text[error.pos :]:
                raise _CutShortError(f"line {_line_at(text, start)}: the row is cut off") from None
            raise FormatError(f"line {error.lineno}: this is not valid JSON") from None
        except (ValueError, RecursionError):
            line = _line_at(text, start)
            raise FormatError(f"line {line}: a value is too long or too deeply nested") from None


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _csv_results(text: str, growing: bool) -> Iterator[Result]:
    lines = io.StringIO(text, newline="").readlines()
    # A CSV row that is cut short can still look whole, so only its line end is trusted.
    cut_short = growing and not text.endswith(("\n", "\r"))
    if cut_short:
        lines.pop()
    if lines:
        yield from _csv_rows(lines)
    if cut_short:
        raise _CutShortError


def _csv_rows(lines: list[str]) -> Iterator[Result]:
    header_line, delimiter, columns = _find_header(lines)
    rows = csv.reader(lines[header_line:], delimiter=delimiter, strict=True)
    try:
        for cells in rows:
            if not any(map(str.strip, cells)) or _column_names(cells) == columns:
                continue
            if len(cells) < len(columns) or any(cells[len(columns) :]):
                raise FormatError(f"there are {len(cells)} cells for {len(columns)} columns")
            named = zip(columns, cells, strict=False)
            yield parse_result({column: _cell_value(column, cell) for column, cell in named})
    except (FormatError, csv.Error) as error:
        kind = _CutShortError if str(error) == "unexpected end of data" else FormatError
        raise kind(f"line {header_line + rows.line_num}: {error}") from None


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Give the header's line number, its delimiter and its column names."""
    for number, line in enumerate(lines[:_LINES_SEARCHED_FOR_HEADER], start=1):
        for delimiter in ",;\t|":
            columns = _column_names(line.split(delimiter))
            if set(columns) >= set(REQUIRED_FIELDS):
                return number, delimiter, columns
    raise FormatError(
        f"line 1: this is neither JSON nor CSV with the columns {', '.join(REQUIRED_FIELDS)}"
    )


def _column_names(cells: list[str]) -> list[str]:
    return [cell.strip(' \t\r\n"\ufeff\xa0').lower() for cell in cells]


def _cell_value(column: str, cell: str) -> object:
    """Convert the cell to what JSON would hold, or leave it as text to be refused by name."""
    if column != "key":
        cell = cell.strip()
    if not cell:
        return None
    if column == "by":
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            return cell
    if column in _FLAG_COLUMNS:
        return {"true": True, "false": False}.get(cell.lower(), cell)
    if column in _NUMBER_COLUMNS:
        try:
            return float(cell)
        except ValueError:
            return cell
    return _FORMULA_GUARD.sub("", cell)
