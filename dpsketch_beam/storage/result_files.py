"""Result rows as a file: JSON Lines, CSV or Parquet, by the ending of its name."""

import codecs
import csv
import functools
import json
import os
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, BinaryIO

from dpsketch_beam.release.keys import key_text
from dpsketch_beam.storage import places
from dpsketch_beam.storage.result_columns import (
    BY,
    RESULT_FIELDS,
    WINDOW,
    Row,
    as_table,
    columns_of_dicts,
    columns_of_table,
)
from dpsketch_beam.storage.results import FLAT_FIELDS, json_lines

JSON_LINES, CSV, PARQUET = SUFFIXES = (".jsonl", ".csv", ".parquet")
# A spreadsheet runs a cell that starts with one of these. The quote is guarded so it can be undone.
_FORMULA_STARTS = tuple("=+-@\t\r'")
_HEAD_BYTES = 2**16
_unescaped_json = json.JSONEncoder(ensure_ascii=False).encode


def suffix_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def fields_of(rows: Sequence[Row]) -> list[str]:
    names = dict.fromkeys(name for row in rows for name in row)
    return list(names) or ["key", *WINDOW, *FLAT_FIELDS]


def write_results(path: str, rows: Sequence[Row]) -> None:
    """The file appears whole or not at all."""
    with places.whole_file(path) as file:
        if suffix_of(path) == PARQUET:
            write_parquet(file, as_table(columns_of_dicts(rows, fields_of(rows))))
        elif suffix_of(path) == CSV:
            write_csv(codecs.getwriter("utf-8")(file), rows, fields_of(rows))
        else:
            file.writelines(line.encode() for line in json_lines(rows))


def write_csv(
    file: Any, rows: Sequence[Row], fields: Sequence[str], shown: Callable[[str], str] = str
) -> None:
    """Writes rows as CSV. `shown` may respell each text, as for a terminal."""
    writer = csv.writer(file, lineterminator="\r\n")
    writer.writerow(fields)
    # Most texts, such as the guarantee, are the same in every row.
    text_cell = functools.lru_cache(maxsize=2**10)(functools.partial(_csv_text, shown=shown))
    writer.writerows(
        [text_cell(x) if isinstance(x, str) else _csv_cell(x) for x in map(row.get, fields)]
        for row in rows
    )


def write_parquet(file: BinaryIO, table: Any) -> None:
    """Writes an Arrow table of result rows, such as `ResultRows.table` gives.

    Windows become instants, and `by` a struct of text that is null where a column was rolled up.
    """
    import pyarrow as pa
    import pyarrow.parquet

    coded = columns_of_table(table.select([*RESULT_FIELDS, *{BY}.intersection(table.column_names)]))
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name in WINDOW:
        times, codes = coded[name].mapped(lambda text: text and datetime.fromisoformat(text))
        columns[name] = pa.array(times, pa.timestamp("us", "UTC")).take(codes)
    if BY in coded:
        named, codes = coded[BY].mapped(lambda text: json.loads(text or "{}"))
        parts = pa.struct({part: pa.string() for by in named for part in by})
        texts = [{part: key_text(value) for part, value in by.items()} for by in named]
        columns[BY] = pa.array(texts, parts).take(codes)
        if not parts.num_fields:  # Parquet cannot hold an empty struct.
            del columns[BY]
    # Without Arrow's own schema, readers get plain text and not categories.
    pyarrow.parquet.write_table(pa.table(columns), file, store_schema=False)


def holds_results(path: str) -> bool:
    """Tells whether a file starts as those of `write_results` do."""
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


def _csv_cell(value: object) -> object:
    if type(value) is bool:
        return str(value).lower()
    return _unescaped_json(value) if type(value) is dict else value


def _csv_text(value: str, shown: Callable[[str], str]) -> str:
    text = shown(value)
    return "'" * text.startswith(_FORMULA_STARTS) + text
