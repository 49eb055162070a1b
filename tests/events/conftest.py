import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import (
    EventColumns,
    ReadCounts,
    ReadOptions,
    find_event_files,
    plan_reads,
    read_events,
)
from dpsketch_beam.tables.filters import parse_filters


@pytest.fixture
def tally():
    return ReadCounts()


@pytest.fixture
def read_batches(tmp_path, tally):
    """Save text, bytes or a dict of Parquet columns, and read "id,key,time,feature,value".

    Several keys or times are joined by "+".
    """

    def read_batches(content, names="user", file_name="events", where=None, **flags):
        path = tmp_path / file_name
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        id_column, keys, times, feature, value = (names + ",,,,").split(",")[:5]
        columns = EventColumns(
            id_column,
            tuple(keys.split("+")) if keys else (),
            tuple(times.split("+")) if times else (),
            feature or None,
            value or None,
            parse_filters(where),
        )
        options = ReadOptions(**flags)
        sources = plan_reads([str(path)], columns, options)
        return [batch for each in sources for batch in read_events(each, columns, options, tally)]

    return read_batches


@pytest.fixture
def read(read_batches):
    """Each row as one string, its cells joined by "|"."""

    def read(*args, **flags):
        rows = [row for batch in read_batches(*args, **flags) for row in batch.to_pylist()]
        return ["|".join(map(str, row.values())) for row in rows]

    return read


@pytest.fixture
def refusal(read_batches, tmp_path):
    """The message for a bad file. It names the file, and never the id "secret"."""

    def refusal(*args, **flags):
        with pytest.raises(DpSketchError) as caught:
            read_batches(*args, **flags)
        assert caught.value.__context__ is None
        assert caught.value.__cause__ is None
        assert str(tmp_path) in str(caught.value)
        message = str(caught.value).replace(str(tmp_path), "")
        assert "secret" not in message
        return message

    return refusal


@pytest.fixture
def read_paths(tally):
    """The sorted rows under some paths, as `read` gives them. The ids are in "user"."""

    def read_paths(*patterns, keys=(), times=(), where=None):
        columns = EventColumns("user", keys, times, where=parse_filters(where))
        sources = plan_reads(find_event_files(patterns), columns, ReadOptions())
        batches = (
            batch for each in sources for batch in read_events(each, columns, ReadOptions(), tally)
        )
        rows = (row for batch in batches for row in batch.to_pylist())
        return sorted("|".join(map(str, row.values())) for row in rows)

    return read_paths


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
