"""Sketch files of version 3, whose body is blocks of cells."""

import io

import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.storage.cell_files import decode_cells, encode_cells
from dpsketch_beam.storage.frames import read_frames, write_frames
from dpsketch_beam.storage.sketch_files import SketchRecord, read_header, write_records
from dpsketch_beam.tables.cell_table import CellTable
from dpsketch_beam.wire import sketch_pb2
from tests.fixtures.v3.cells import DAY, FOLDER, files

FILES = files()
HEADER = FILES["raw-texts.sketch"][0]


def table_of(cells_by_key):
    pairs = [at << 32 | cell for at, cells in enumerate(cells_by_key.values()) for cell in cells]
    return CellTable(list(cells_by_key), np.array(pairs, np.uint64))


def cells_of(table):
    runs = np.split(table.cells(), table.edges()[1:-1])
    return {key: run.tolist() for key, run in zip(table.keys, runs, strict=False)}


@pytest.mark.parametrize("name", FILES)
def test_a_stored_file_opens_as_records_and_as_a_table_and_is_written_the_same(name):
    (header, sketches), data = FILES[name], (FOLDER / name).read_bytes()
    assert read_header(FOLDER / name) == header
    found = {(key, window): sketch for key, window, sketch in dps.read_sketches(FOLDER / name)}
    assert found == {(None if k is NO_KEY else k, DAY): each for k, each in sketches.items()}
    own, window, table = decode_cells(data, name)
    assert (own, window, dict(table.sketches(header.template))) == (header, DAY, sketches)
    assert encode_cells(header, DAY, CellTable.of_sketches(reversed(sketches.items()))) == data


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("copies", [0, 2])
def test_a_file_of_records_opens_as_a_table(name, copies):
    (header, sketches), file = FILES[name], io.BytesIO()
    records = [SketchRecord(None if k is NO_KEY else k, DAY, each) for k, each in sketches.items()]
    write_records(file, header, records * copies)
    _, window, table = decode_cells(file.getvalue(), name)
    assert (window, dict(table.sketches(header.template))) == (DAY, sketches if copies else {})


def test_many_blocks_and_every_length_of_gap_come_back():
    random = np.random.default_rng(0)
    cells = {f"k{n}": sorted(set(random.integers(0, 2**25, 3).tolist())) for n in range(5000)}
    cells["dense"] = list(range(70_000))
    cells["edges"] = [0, 255, 511, 511 + 65_535, 511 + 65_535 + 65_536, 2**25 - 1]
    data = encode_cells(HEADER, DAY, table_of(cells))
    assert cells_of(decode_cells(data, "")[2]) == cells
    assert encode_cells(HEADER, DAY, table_of({"empty": []} | dict(sorted(cells.items())))) == data


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (table_of({"a": [2, 1]}), "sorted and distinct"),
        (CellTable(["a"], np.array([1 << 32], np.uint64)), "each have a key"),
        (table_of({"a": [2**25]}), "outside"),
        (CellTable(["a", "a"], np.array([1], np.uint64)), "twice"),
        (table_of({NO_KEY: [1]}), "NO_KEY"),
        (table_of({"\ud800": [1]}), "surrogate"),
    ],
)
def test_a_table_that_would_not_come_back_is_refused(table, message):
    with pytest.raises(dps.DpSketchError, match=message):
        encode_cells(HEADER, DAY, table)


@pytest.mark.parametrize(
    "change",
    [
        {"texts": ["a", "a"]},
        {"texts": ["a"]},
        {"texts_per_key": 3},
        {"gap_bytes": 3},
        {"gaps": b"\1"},
        {"gaps": b"\1\0"},
        {"gaps": b"\1\0", "long_gaps": bytes(4)},
        {"gaps": b"\1\0", "long_gaps": (2**25 + 1).to_bytes(4, "little")},
        {"counts": bytes([2, 0, 0, 0, 0, 0, 0, 0])},
    ],
)
def test_a_block_that_contradicts_itself_is_corrupt(change):
    def read(fields):
        header = next(read_frames(io.BytesIO(encode_cells(HEADER, DAY, table_of({})))))
        write_frames(
            file := io.BytesIO(), [header, sketch_pb2.CellBlock(**fields).SerializeToString()]
        )
        return cells_of(decode_cells(file.getvalue(), "day")[2])

    sound = {"texts": ["a", "b"], "counts": b"\1\0\0\0" * 2, "gaps": b"\1\2", "gap_bytes": 1}
    assert read(sound) == {"a": [0], "b": [1]}
    with pytest.raises(dps.FormatError, match="cannot read day: the file is corrupt"):
        read(sound | change)
