"""The options that several commands share."""

import csv
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dpsketch_beam.cli.output import Format
from dpsketch_beam.errors import DpSketchError

DEFAULT_DELTA = 1e-8

Events = Annotated[
    list[str], Argument(help="CSV, JSON Lines or Parquet files, plain, gzip or zip; or globs.")
]
Files = Annotated[list[str], Argument(help="Sketch files, or globs.")]
Out = Annotated[Path, Option(help="The sketch file to write.")]
FormatOption = Annotated[Format, Option("--format", help="json is one object a line.")]

IdColumn = Annotated[str, Option("--id", metavar="COL", help="The column that names a person.")]
KeyColumn = Annotated[str | None, Option(metavar="COL", help="The column to group by.")]
TimeColumn = Annotated[str | None, Option(metavar="COL", help="The column of event times.")]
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
Disjoint = Annotated[
    bool, Option("--disjoint", help="Promise that no id is in two of the linear sketches merged.")
]

Epsilon = Annotated[float, Option(help="The privacy to spend.")]
Delta = Annotated[
    float, Option(help="The most often that a group of one id shows, unless groups are public.")
]
Keys = Annotated[
    str | None, Option(metavar="A,B", help="The public keys, as one CSV line. Others are dropped.")
]
Start = Annotated[str | None, Option(metavar="TIME", help="The start of the public time range.")]
End = Annotated[str | None, Option(metavar="TIME", help="Its end, which is excluded.")]
LedgerPath = Annotated[Path | None, Option("--ledger", help="The ledger that records the release.")]
Budget = Annotated[
    float | None, Option(help="Refuse if any of these groups would pass this total epsilon.")
]
Refresh = Annotated[
    bool, Option("--refresh", help="Draw again and spend again, though the ledger has an answer.")
]

Buckets = Annotated[int | None, Option(help="The sketch's size; 4096 by default.")]
Seed = Annotated[int | None, Option(help="The seed of the public hash; 0 by default.")]
KeyFile = Annotated[Path | None, Option(help="The secret key, from `dpsketch keygen`.")]

Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1252.")]
Delimiter = Annotated[str | None, Option(help="The CSV delimiter: a mark, tab or space.")]
DateOrder = Annotated[str | None, Option(metavar="dmy|mdy", help="How to read 03/04/2013.")]
EpochUnit = Annotated[str | None, Option(metavar="s|ms|us|ns", help="The unit of numeric times.")]
InputFormat = Annotated[str | None, Option(metavar="csv|jsonl|parquet", help="The files' format.")]
VerbatimIds = Annotated[
    bool, Option("--verbatim-ids", help="Count ids such as 1.2E+15 as the text that they are.")
]


def parse_keys(keys: str | None) -> list[str] | None:
    if keys is None:
        return None
    listed = [
        key.strip() for key in next(csv.reader([keys.replace("\n", ",")], skipinitialspace=True))
    ]
    if not listed:
        raise DpSketchError("--keys is empty. List at least one key.")
    return sorted(set(listed))
