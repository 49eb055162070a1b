"""Fuzz the event file reader: python fuzz/fuzz_event_files.py -max_total_time=60

A file is either refused with a message that shows no id, or read alike by the fast and slow paths.
"""

import gzip
import io
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path
from unittest import mock

import atheris
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

with atheris.instrument_imports(include=["dpsketch_beam.events"]):
    from dpsketch_beam.errors import DpSketchError
    from dpsketch_beam.events import (
        EventColumns,
        ReadOptions,
        Tally,
        csv_rows,
        json_rows,
        plan_reads,
        read_events,
    )

SECRET = "secret"
CSV = b'u,g.k,t,v\nsecret,"a,""b",2013-01-31,1.5\n17850.0,7,2013-02-01,2\nNA,,2013-02-02,3\n'
JSONL = (
    b'{"u":"secret","g":{"k":"a"},"t":1359624600.5,"v":1.5}\n'
    b'{"u":"17850","g":{"k":null},"t":1359624601,"v":2,"x":[{}]}\n'
)
COLUMNS = [
    EventColumns("u", ("g.k",), ("t",), value="v"),
    EventColumns("u", ("g.k",)),
    EventColumns("u"),
]


def examples() -> list[bytes]:
    parquet, archive = io.BytesIO(), io.BytesIO()
    pq.write_table(pyarrow.csv.read_csv(io.BytesIO(CSV)), parquet, compression="none")
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr(zipfile.ZipInfo("events.csv"), CSV, zipfile.ZIP_DEFLATED)
    aligned = b"u       g.k  t           v\nsecret  a b  2013-01-31  1.5\n"
    packed = [parquet.getvalue(), archive.getvalue(), gzip.compress(JSONL, mtime=0)]
    return [CSV, JSONL, aligned, CSV.decode().encode("utf-16"), b"", *packed]


def read(path: Path, columns: EventColumns) -> list[list[str]] | None:
    rows: list[tuple[str, ...]] = []
    try:
        for source in plan_reads([str(path)], columns, ReadOptions()):
            for batch in read_events(source, columns, ReadOptions(), Tally()):
                batch.validate(full=True)
                assert not any(column.null_count for column in batch.columns)
                rows += zip(*map(comparable, batch.columns), strict=True)
    except DpSketchError as error:
        message, context = str(error), error.__context__
    else:
        return [list(row) for row in rows]
    assert context is None
    # An edit can make the id one of a header's names, and those are listed.
    assert SECRET not in message.partition(" one of: ")[0]
    return None


def comparable(column: pa.Array) -> list[str]:
    is_time = pa.types.is_timestamp(column.type)
    return [str(cell) for cell in (column.cast(pa.int64()) if is_time else column).to_pylist()]


def check(path: Path, originals: list[bytes], data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    content, columns = source.PickValueInList(originals), source.PickValueInList(COLUMNS)
    while source.remaining_bytes():
        start = source.ConsumeIntInRange(0, len(content))
        inserted = source.ConsumeBytes(source.ConsumeIntInRange(0, 16))
        end = start + (len(inserted) if source.ConsumeBool() else source.ConsumeIntInRange(0, 16))
        content = content[:start] + inserted + content[end:]
    path.write_bytes(content)
    fast = read(path, columns)
    with (
        mock.patch.object(csv_rows, "_read_regular", return_value=None),
        mock.patch.object(json_rows, "_read_regular", return_value=None),
    ):
        assert read(path, columns) == fast, content


if __name__ == "__main__":
    with tempfile.NamedTemporaryFile() as scratch:
        atheris.Setup(sys.argv, partial(check, Path(scratch.name), examples()))
        atheris.Fuzz()
