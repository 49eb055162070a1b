"""`dpsketch ledger`: what was spent, and on what."""

import contextlib
import json
import os
from typing import Annotated

import typer

from dpsketch_beam.accounts.accounting import set_limit, spent_on, spent_per_id
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_entry import LedgerEntry
from dpsketch_beam.accounts.ledger_places import ledger_path, ledgers_beside, report_ledgers
from dpsketch_beam.accounts.per_id import bounded, usage
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import OutputFormat, print_rows
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import format_instant
from dpsketch_beam.storage import places
from dpsketch_beam.storage.frames import is_sketch_file
from dpsketch_beam.storage.object_stores import AccessDeniedError
from dpsketch_beam.storage.results import Row

_FIELDS = ("made_at", "command", "epsilon", "delta", "keys", "start", "end", "window", "source")
_SOURCES_SHOWN = 3


def ledger(
    place: Annotated[
        str, typer.Argument(help="A ledger, or a sketch file or folder that has one beside it.")
    ] = ".",
    named: Annotated[str | None, typer.Option("--ledger", help="The same, as an option.")] = None,
    limit_epsilon: Annotated[
        float | None,
        typer.Option(help="From now on, refuse whatever could take one id past this in all."),
    ] = None,
    limit_delta: Annotated[
        float | None, typer.Option(help="The limit's delta; 0 by default.")
    ] = None,
    form: o.FormatOption = OutputFormat.TABLE,
) -> None:
    """List the recorded releases and what one id can have spent in all, or set a limit on that."""
    path = _ledger_at(named or place)
    if limit_epsilon is not None:
        set_limit(path, limit_epsilon, limit_delta or 0.0)
        tell(f"Set the limit in {path}.")
    elif limit_delta is not None:
        raise DpSketchError("--limit-delta needs --limit-epsilon. Give both.")
    book = LedgerBook(path)
    if not book.exists:
        raise DpSketchError(f"there is no ledger at {path}. `dpsketch estimate` starts one.")
    entries = book.entries
    print_rows(
        [_row(entry) for entry in entries], form, [*_FIELDS, "secret_key", "id_epsilon", "id_delta"]
    )
    if form == OutputFormat.TABLE:
        columns = {entry.coverage.key_column for entry in entries} or {""}
        most = max(spent_on(entries, Coverage(key_column=column)) for column in columns)
        print(f"\nThe most epsilon spent on any one group is {most:g}.")
    # Rows for a program stay alone on standard output.
    say = print if form == OutputFormat.TABLE else tell
    say(spent_per_id(book).statement)
    if book.rule:
        used = usage(bounded([entry.per_id for entry in entries]) or [], book.rule)
        say(f"One id is limited to {book.limit}. The releases take {used}.")


def _ledger_at(place: str) -> str:
    """A report's stored days lead to the report's ledger, which is the one that they spend from."""
    if _is_sketch(place):
        return (report_ledgers([place]) or ledgers_beside([place]))[0]
    path = ledger_path(place)
    is_named_outright = places.canonical(path) == places.canonical(place)
    return path if is_named_outright else (report_ledgers([path]) or [path])[0]


def _is_sketch(place: str) -> bool:
    if not places.is_remote(place):
        return is_sketch_file(place)
    # Rights that are limited to a ledger's folder do not reach the folder's own name.
    with contextlib.suppress(AccessDeniedError):
        return places.is_file(place) and is_sketch_file(place)
    return False


def _row(entry: LedgerEntry) -> Row:
    request, span = json.loads(entry.request), entry.coverage.span
    sources = [os.path.basename(path) for path in request.get("files", ())] or [request["name"]]
    more = f" and {len(sources) - _SOURCES_SHOWN:,} more" * (len(sources) > _SOURCES_SHOWN)
    return {
        "made_at": entry.made_at,
        "command": request["command"],
        "epsilon": entry.epsilon,
        "delta": entry.delta,
        "keys": ",".join(entry.coverage.keys or ["(all)"]),
        "start": span and format_instant(span.start),
        "end": span and format_instant(span.end),
        "window": request.get("window"),
        "source": ", ".join(sources[:_SOURCES_SHOWN]) + more,
        "secret_key": entry.secret_key,
        "id_epsilon": entry.per_id and entry.per_id.epsilon,
        "id_delta": entry.per_id and entry.per_id.delta,
    }
