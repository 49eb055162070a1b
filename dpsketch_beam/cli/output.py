"""Rows of results on standard output, as a table, CSV or JSON Lines."""

import enum
import sys
import textwrap
from collections.abc import Sequence

from dpsketch_beam.cli.terminal import printable
from dpsketch_beam.storage.result_columns import RESULT_FIELDS
from dpsketch_beam.storage.result_files import fields_of, write_csv
from dpsketch_beam.storage.results import Row, json_lines, rows_of


class OutputFormat(enum.StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


def print_recorded(result: bytes, form: OutputFormat) -> None:
    """Prints results from JSON Lines, which is how a ledger keeps them."""
    if form == OutputFormat.JSON:
        print(result.decode(), end="", flush=True)
    else:
        print_results(rows_of(result), form)


def print_results(rows: Sequence[Row], form: OutputFormat) -> None:
    if form != OutputFormat.TABLE:
        print_rows(rows, form, fields_of(rows))
    elif not rows:
        print("No group is large enough to show. Public --keys, --start and --end show them all.")
    else:
        fields = ["key", "window_start", "window_end", "measure", "estimate", "low", "high"]
        used = [
            name for name in fields if name in RESULT_FIELDS[3:] or rows[0].get(name) is not None
        ]
        print_rows([_for_reading(row) for row in rows], form, used)
        kept = " for the ids that the bounds kept" * any(row.get("sampled") for row in rows)
        print(f"\nLow to high is a 95% interval{kept}.")
        if where := rows[0].get("where"):
            print(printable(f"These count only the events where {where}."))
        if recorded_at := rows[0].get("recorded_at"):
            print(f"This answer was recorded at {recorded_at}.")
        for statement in dict.fromkeys(row["guarantee"] for row in rows):
            print(printable(statement))


def print_rows(rows: Sequence[Row], form: OutputFormat, fields: Sequence[str]) -> None:
    if form == OutputFormat.JSON:
        sys.stdout.writelines(json_lines(rows))
    elif form == OutputFormat.CSV:
        write_csv(sys.stdout, rows, fields, printable if sys.stdout.isatty() else str)
    else:
        _print_table(rows, fields)
    sys.stdout.flush()


def print_paragraph(text: str) -> None:
    print(textwrap.fill(printable(text), 100, break_on_hyphens=False))


def _print_table(rows: Sequence[Row], fields: Sequence[str]) -> None:
    columns = []
    for name in fields:
        cells = [name.replace("_", " "), *(_table_cell(row.get(name)) for row in rows)]
        is_numeric = any(isinstance(row.get(name), int | float) for row in rows)
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if is_numeric else cell.ljust(width) for cell in cells])
    sys.stdout.writelines("  ".join(line).rstrip() + "\n" for line in zip(*columns, strict=True))


def _for_reading(row: Row) -> Row:
    """Shows whole numbers unless the interval is narrow, and midnights as plain dates."""
    shown = dict(row, high=float("inf") if row["high"] is None else row["high"])
    if row["low"] is not None and shown["high"] - row["low"] >= 1:
        shown |= {name: round(row[name]) for name in RESULT_FIELDS[3:] if row[name] is not None}
    times = [row["window_start"], row["window_end"]]
    if all(time and time[10:19] == "T00:00:00" for time in times):
        shown["window_start"], shown["window_end"] = (time[:10] for time in times)
    return shown | ({"key": '""'} if row["key"] == "" else {})


def _table_cell(value: object) -> str:
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.6g}"
    return "" if value is None else printable(str(value))
