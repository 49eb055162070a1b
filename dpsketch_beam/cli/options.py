"""The options that several commands share."""

import contextlib
import csv
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dpsketch_beam.cli.output import OutputFormat
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.request import AUTO, Bound
from dpsketch_beam.release.request import DEFAULT_DELTA as DEFAULT_DELTA

EventsArgument = Annotated[
    list[str], Argument(help="Event files, folders, Delta tables or globs; local, s3:// or gs://.")
]
Files = Annotated[list[str], Argument(help="Sketch files, or globs: local, s3:// or gs://.")]
Out = Annotated[
    str, Option(metavar="PATH", help="The sketch file to write: local, s3:// or gs://.")
]
ResultsOut = Annotated[
    str | None,
    Option(metavar="FILE", help="Write the results to a .jsonl, .csv or .parquet file instead."),
]
FormatOption = Annotated[OutputFormat, Option("--format", help="json is one object a line.")]

IdColumn = Annotated[
    list[str],
    Option(
        "--id", metavar="COL", help="The column that names a person. Repeat it to join several."
    ),
]
KeyColumns = Annotated[
    list[str] | None, Option(metavar="COL", help="A column to group by. May be repeated.")
]
TimeColumns = Annotated[
    list[str] | None,
    Option(metavar="COL", help="The column of event times. Repeat it to join a date and a clock."),
]
WeightColumn = Annotated[
    str | None, Option(metavar="COL", help="Each id's public weight, in (0, 1]. KOR sketches only.")
]
WindowOption = Annotated[
    str | None, Option(help="15m, 1h, 1d, 1w (from Monday), 1mo, another multiple, or all.")
]
Timezone = Annotated[str, Option(help="The IANA zone of windows, and of times with no offset.")]
StoredTimezone = Annotated[
    str | None, Option(help="The IANA zone of windows and times. By default, the stored one.")
]
MergeKeys = Annotated[
    bool, Option("--merge-keys", help="Merge all keys, or all of --keys, into one.")
]
StoredBuckets = Annotated[
    int | None, Option(help="Resize raw KOR sketches first, to a number that divides their size.")
]
AllowMissing = Annotated[
    bool, Option("--allow-missing", help="Take time that no file covers as really empty.")
]
Disjoint = Annotated[
    bool, Option("--disjoint", help="Promise that no id is in two of the linear sketches merged.")
]

Epsilon = Annotated[float, Option(help="The privacy to spend. Less is more private, and noisier.")]
Delta = Annotated[
    float, Option(help="The chance that epsilon fails, for thresholds or --protect id.")
]
KeysOption = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="The public keys, once for each key column. Others are dropped."),
]
Every = Annotated[
    str | None, Option(help="Roll the window by this much, such as 1d. Needs --start and --end.")
]
Rollup = Annotated[
    bool, Option("--rollup", help="Add subtotals for the leading key columns, and the total.")
]
Protect = Annotated[
    str | None, Option(metavar="id", help="Let epsilon cover an id in all groups, not in each.")
]
NoiseOption = Annotated[
    str | None, Option(metavar="laplace|gaussian|shared", help="By default, the best that fits.")
]
AssumeKeysPerId = Annotated[
    int | None, Option(min=1, help="Your promise that an id has at most this many keys, ever.")
]
Shards = Annotated[
    int | None,
    Option(min=1, help="On Beam: how many parts a bound splits ids into. By input size."),
]
Start = Annotated[str | None, Option(metavar="TIME", help="The start of the public time range.")]
End = Annotated[str | None, Option(metavar="TIME", help="Its end, which is excluded.")]
LedgerPath = Annotated[
    str | None, Option("--ledger", metavar="PATH", help="The ledger that records the release.")
]
BudgetOption = Annotated[
    float | None, Option(help="Refuse if any of these groups would pass this total epsilon.")
]
Refresh = Annotated[
    bool, Option("--refresh", help="Draw again and spend again, though the ledger has an answer.")
]

Buckets = Annotated[int | None, Option(help="The sketch's size; 4096 by default.")]
Seed = Annotated[int | None, Option(help="The seed of the public hash; 0 by default.")]
KeyFile = Annotated[Path | None, Option(help="The secret key, from `dpsketch keygen`.")]


def _reading_options(
    where: Annotated[
        list[str] | None,
        Option(metavar="COL=A,B", help="Keep only these rows; also COL!=A. Repeats must all hold."),
    ] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1252.")] = None,
    delimiter: Annotated[
        str | None, Option(help="The CSV delimiter: one or more marks, tab or space.")
    ] = None,
    quoting: Annotated[
        str | None,
        Option(metavar="double|backslash|none", help="How a CSV field holds a quote mark."),
    ] = None,
    column_names: Annotated[
        str | None, Option(metavar="A,B", help="Name all the columns of a CSV with no header.")
    ] = None,
    date_order: Annotated[
        str | None, Option(metavar="dmy|mdy", help="How to read 03/04/2013.")
    ] = None,
    epoch_unit: Annotated[
        str | None, Option(metavar="d|s|ms|us|ns", help="The unit of times since 1970.")
    ] = None,
    input_format: Annotated[
        str | None,
        Option(metavar="FORMAT", help="csv, jsonl, json, parquet, orc, avro, log or w3c."),
    ] = None,
    verbatim_ids: Annotated[
        bool, Option("--verbatim-ids", help="Count ids such as 1.2E+15 as the text that they are.")
    ] = False,
    uuid_bytes: Annotated[
        bool, Option("--uuid-bytes", help="Read ids of type UUID as 16 bytes, not as their text.")
    ] = False,
) -> None:
    """Only its signature is used."""


def reads_events(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the reading options to a command. `EventInput` finds them in `context.params`."""
    own, added = inspect.signature(command), inspect.signature(_reading_options).parameters

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        command(**{name: arguments[name] for name in own.parameters})

    signature = own.replace(parameters=[*own.parameters.values(), *added.values()])
    with_options.__signature__ = signature  # type: ignore[attr-defined]
    with_options.__annotations__ = command.__annotations__ | _reading_options.__annotations__
    return with_options


def parse_keys(lines: Sequence[str] | None, columns: int = 1) -> list[list[str]]:
    """Reads the keys of each column from one CSV line each.

    The list is empty if none are listed.
    """
    if lines and len(lines) != columns:
        given, needed = (f"{n} time{'s' * (n != 1)}" for n in (len(lines), columns))
        raise DpSketchError(
            f"--keys is given {given}, and is needed {needed}: once for each key column, in their "
            "order, as A,B."
        )
    lists = [
        next(csv.reader([line.replace("\n", ",")], skipinitialspace=True)) for line in lines or ()
    ]
    if not all(lists):
        raise DpSketchError("--keys is empty. List at least one key.")
    return [sorted({key.strip() for key in keys}) for keys in lists]


def parse_bound(text: str | None, flag: str) -> Bound:
    if text is None or text == AUTO:
        return None if text is None else AUTO
    with contextlib.suppress(ValueError):
        if int(text) >= 1:
            return int(text)
    raise DpSketchError(f"{flag} must be a whole number of 1 or more, or auto, not {text!r}.")
