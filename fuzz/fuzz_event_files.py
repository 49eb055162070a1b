"""Fuzz the event file reader: python fuzz/fuzz_event_files.py -max_total_time=60

A file is either refused with a message that shows no id, or read alike by the fast and slow paths,
whole or in parts.
"""

import bz2
import gzip
import io
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path
from unittest import mock

import atheris
import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.orc
import pyarrow.parquet as pq
from deltalake import write_deltalake

with atheris.instrument_imports(include=["dpsketch_beam.events"]):
    from dpsketch_beam.errors import DpSketchError
    from dpsketch_beam.events import (
        EventColumns,
        ReadCounts,
        ReadOptions,
        plan_reads,
        read_events,
        splitting,
    )
    from dpsketch_beam.events.formats import csv_rows, json_rows
    from dpsketch_beam.tables.filters import Filter

SECRET = "secret"
CSV = b'u,g.k,t,v\nsecret,"a,""b",2013-01-31,1.5\n17850.0,7,2013-02-01,2\nNA,,2013-02-02,3\n'
JSONL = (
    b'{"u":"secret","g":{"k":"a"},"t":1359624600.5,"v":1.5}\n'
    b'{"u":"17850","g":{"k":null},"t":1359624601,"v":2,"x":[{}]}\n'
)
ARRAY = b"[\n" + JSONL.replace(b"\n", b",\n", 1) + b"]"
ACCESS_LOG = (
    b'192.0.2.1 - secret [31/Jan/2013:09:30:00 +0000] "GET /a HTTP/1.1" 200 12 "-" "B"\n' * 2
)
PROXY_LOG = ACCESS_LOG.replace(b'"B"', b'"B" "192.0.2.2, 10.0.0.1"') + (
    b'h2 2013-01-31T09:30:00Z lb 192.0.2.1:80 - 0 0 0 200 200 1 2 "GET http://a/b H" "secret"\n'
)
JSON_IN_CSV = b'u,g,t,v\nsecret,"{""k"":""a""}",2013-01-31,1.5\n17850,,2013-02-01,2\n'
W3C_LOG = b'#Fields: t u g.k v\n2013-01-31 secret "a b" 1.5\n2013-02-01\t17850\t-\t2\n'
AVRO_TYPES = {
    "u": ["null", "string", "long"],
    "g": {"type": "record", "name": "G", "fields": [{"name": "k", "type": "string"}]},
    "t": {"type": "long", "logicalType": "timestamp-millis"},
    "v": {"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 1},
    "x": {"type": "array", "items": {"type": "map", "values": "int"}},
}
COLUMNS = [
    EventColumns("u", ("g.k",), ("t",), value="v"),
    EventColumns("u", ("g.k", "t"), where=(Filter.parse("v!=2"),)),
    EventColumns("u"),
    EventColumns("user", ("path", "agent"), ("time",)),
    EventColumns(("ip", "agent"), ("forwarded_for",)),
    EventColumns(("u", "v"), ("x.y",), marks=((Filter.parse("g.k=a"),),)),
]
OPTIONS = [
    ReadOptions(),
    ReadOptions(column_names="u,g.k,t,v"),
    ReadOptions(delimiter="::", epoch_unit="d"),
    *(ReadOptions(quoting=quoting) for quoting in ("double", "backslash", "none")),
]


def examples() -> list[bytes]:
    table = pyarrow.csv.read_csv(io.BytesIO(CSV))
    parquet, orc, archive = io.BytesIO(), io.BytesIO(), io.BytesIO()
    pq.write_table(table, parquet, compression="none")
    pyarrow.orc.write_table(table, orc)
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr(zipfile.ZipInfo("events.csv"), CSV, zipfile.ZIP_DEFLATED)
        members.writestr(zipfile.ZipInfo("part-0.gz"), gzip.compress(JSONL, mtime=0))
        members.writestr(zipfile.ZipInfo("_committed_1"), '{"added": ["part-0.gz"]}')
    aligned = b"u       g.k  t           v\nsecret  a b  2013-01-31  1.5\n"
    quoted = CSV + b'1,"a\nb",2013-02-03,4\n2,"\\"a\\"",2013-02-04,5\n'
    texts = [CSV, quoted, JSONL, ARRAY, ACCESS_LOG, W3C_LOG, aligned, CSV.decode().encode("utf-16")]
    packed = [gzip.compress(JSONL, mtime=0), bz2.compress(CSV), pa.compress(CSV, "zstd", True)]
    texts += [PROXY_LOG, JSON_IN_CSV, CSV.replace(b",", b"::"), JSONL.replace(b"\n", b"")]
    maps = pa.array([{"k": "a"}, None, {}], pa.map_(pa.string(), pa.string()))
    pq.write_table(table.set_column(1, "g", maps), with_map := io.BytesIO(), compression="none")
    binary = [parquet.getvalue(), orc.getvalue(), archive.getvalue(), avro("null"), avro("deflate")]
    return [b"", *texts, *packed, *binary, with_map.getvalue()]


def avro(codec: str) -> bytes:
    fields = [{"name": name, "type": kind} for name, kind in AVRO_TYPES.items()]
    row = {"u": SECRET, "g": {"k": "a"}, "t": 1359624600000, "v": b"\x0f", "x": [{"y": 1}]}
    file, schema = io.BytesIO(), {"type": "record", "name": "E", "fields": fields}
    fastavro.writer(file, schema, [row, row | {"u": 17850}], codec, sync_marker=bytes(range(16)))
    return file.getvalue()


def read(path: Path, columns: EventColumns, options: ReadOptions) -> list[list[str]] | None:
    rows: list[tuple[str, ...]] = []
    try:
        for source in plan_reads([str(path)], columns, options):
            for batch in read_events(source, columns, options, ReadCounts()):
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


def delta_table(folder: Path) -> Path:
    """Makes a table, and gives its one data file. Its log is not edited, since that names paths."""
    write_deltalake(folder, pyarrow.csv.read_csv(io.BytesIO(CSV)))
    return next(folder.glob("*.parquet"))


def check(path: Path, table_file: Path, originals: list[bytes], data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    content, columns = source.PickValueInList(originals), source.PickValueInList(COLUMNS)
    options = source.PickValueInList(OPTIONS)
    while source.remaining_bytes():
        start = source.ConsumeIntInRange(0, len(content))
        inserted = source.ConsumeBytes(source.ConsumeIntInRange(0, 16))
        end = start + (len(inserted) if source.ConsumeBool() else source.ConsumeIntInRange(0, 16))
        content = content[:start] + inserted + content[end:]
    path.write_bytes(content)
    if content.startswith(b"PAR1") and len(content) == table_file.stat().st_size:
        table_file.write_bytes(content)
        read(table_file.parent, columns, options)
    fast = read(path, columns, options)
    with (
        mock.patch.object(csv_rows, "_read_regular", return_value=None),
        mock.patch.object(json_rows, "_read_regular", return_value=None),
    ):
        assert read(path, columns, options) == fast, content
    if content.startswith(CSV[: CSV.index(b"17850")]) or content.startswith(b"{"):
        # A real part is far longer than the stretch in which a header is looked for.
        with mock.patch.object(splitting, "PART_BYTES", max(len(content) // 3, 40)):
            assert read(path, columns, options) == fast, content


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table_file = delta_table(Path(scratch, "table"))
        originals = [*examples(), table_file.read_bytes()]
        atheris.Setup(sys.argv, partial(check, Path(scratch, "events"), table_file, originals))
        atheris.Fuzz()
