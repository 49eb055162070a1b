"""Result rows as a file: JSON Lines, CSV or Parquet, by the ending of its name."""

import codecs
import csv
import datetime
import json
import os
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

from dpsketch_beam.release.keys import key_text
from dpsketch_beam.storage import places
from dpsketch_beam.storage.result_columns import FIGURES, WINDOW
from dpsketch_beam.storage.results import Row, json_lines

JSON_LINES, CSV, PARQUET = SUFFIXES = (".jsonl", ".csv", ".parquet")
RESULT_FIELDS = ("key", *WINDOW, "estimate", "low", "high")
# A spreadsheet runs a cell that starts with one of these. The quote is guarded so it can be undone.
_FORMULA_STARTS = tuple("=+-@\t\r'")
_HEAD_BYTES = 2**16


def suffix_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def fields_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row)) or ["key", *WINDOW, *FIGURES]


def write_results(path: str, rows: Sequence[Row]) -> None:
    """Whole or not at all."""
    with places.whole_file(path) as file:
        if suffix_of(path) == PARQUET:
            _write_parquet(file, rows)
        elif suffix_of(path) == CSV:
            write_csv(codecs.getwriter("utf-8")(file), rows, fields_of(rows))
        else:
            file.writelines(line.encode() for line in json_lines(rows))


def write_csv(
    file: Any, rows: Sequence[Row], fields: Sequence[str], shown: Callable[[str], str] = str
) -> None:
    """`shown` may respell each text, as for a terminal."""
    writer = csv.writer(file, lineterminator="\r\n")
    writer.writerow(fields)
    writer.writerows([_csv_cell(row.get(name), shown) for name in fields] for row in rows)


def holds_results(path: str) -> bool:
    """Whether a file starts as those of `write_results` do."""
    with places.open_file(path) as file:
        try:
            if suffix_of(path) == PARQUET:
                import pyarrow.parquet

                names = pyarrow.parquet.read_schema(file).names
            else:
                line = file.readline(_HEAD_BYTES).decode("utf-8-sig").strip()
                names = json.loads(line) if line.startswith("{") else line.split(",")
        except (ValueError, RecursionError):
            return False
    return {*RESULT_FIELDS, "guarantee"} <= set(names)


def _csv_cell(value: object, shown: Callable[[str], str]) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    if not isinstance(value, str):
        return value
    text = shown(value)
    return "'" * text.startswith(_FORMULA_STARTS) + text


def _write_parquet(file: BinaryIO, rows: Sequence[Row]) -> None:
    """Windows are instants, and `by` is a struct of text, null where a column was rolled up."""
    import pyarrow as pa
    import pyarrow.parquet

    plain = {float: pa.float64(), str: pa.string()}
    types = {"key": pa.string()} | {name: plain[kind] for name, kind in FIGURES.items()}
    columns = {}
    for name in fields_of(rows):
        cells = [row.get(name) for row in rows]
        if name in WINDOW:
            times = [cell and datetime.datetime.fromisoformat(cell) for cell in cells]
            columns[name] = pa.array(times, pa.timestamp("us", "UTC"))
        elif name != "by":
            columns[name] = pa.array(cells, types.get(name))
        elif parts := dict.fromkeys(part for cell in cells for part in cell or ()):
            texts = [{part: key_text(own) for part, own in (cell or {}).items()} for cell in cells]
            columns[name] = pa.array(texts, pa.struct([(part, pa.string()) for part in parts]))
    pyarrow.parquet.write_table(pa.table(columns), file)
