"""Fuzz the sketch decoder and the file reader: python fuzz/fuzz_sketches.py -max_total_time=60

Stored sketches are edited, and their checksums repaired. Each is then either refused with a
DpSketchError, or can be stored, estimated and combined with no other error and no warning.
"""

import contextlib
import io
import math
import struct
import sys
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import atheris
from message_edits import edit_bytes, edit_message

with atheris.instrument_imports(include=["dpsketch_beam"]):
    import dpsketch_beam as dps
    from dpsketch_beam.periods import format_instant
    from dpsketch_beam.privacy.budget import lone_budget
    from dpsketch_beam.release.keys import key_text
    from dpsketch_beam.storage.frames import read_frames, write_frames
    from dpsketch_beam.storage.sketch_files import read_records
    from dpsketch_beam.wire import sketch_pb2

FIXTURES = Path(__file__).parents[1] / "tests/fixtures"
# Noise for a larger sketch is rightly slow, and would pass for a hang.
MOST_CELLS_RELEASED = 1024
MOST_CELLS_LISTED = 100_000
COMBINATIONS: list[Callable[[Any, Any], Any]] = [
    lambda a, b: dps.union([a, b]),
    lambda a, b: dps.compare_sets(a, b).intersection,
    dps.squared_distance,
    dps.inner_product,
]


def stored_frames() -> list[list[bytes]]:
    paths = sorted(FIXTURES.glob("*/*.sketch"))
    return [list(read_frames(io.BytesIO(path.read_bytes()))) for path in paths]


def edited(message: Any, source: atheris.FuzzedDataProvider) -> bytes:
    edit_message(message, source)
    data: bytes = message.SerializeToString()
    return edit_bytes(data, source) if source.ConsumeIntInRange(0, 7) == 7 else data


def edited_sketch(original: bytes, source: atheris.FuzzedDataProvider) -> bytes:
    body = edited(sketch_pb2.Sketch.FromString(original[:-5]), source)
    return body + struct.pack("<BI", 0x7D, zlib.crc32(body))


def of_another_origin(data: bytes) -> Any:
    """The same sketch again, which would otherwise be refused as given twice."""
    sketch = dps.from_bytes(data)
    if origins := getattr(sketch, "_origins", None):
        origins.clear()
        origins.add(0x0DD)
    return sketch


def check_estimate(estimate: dps.Estimate) -> None:
    assert math.isfinite(estimate.value), estimate
    assert estimate.low <= estimate.high, estimate
    assert estimate.std_error >= 0, estimate


def check_reading(sketch: Any) -> None:
    if isinstance(sketch, dps.PublishedSketch):
        check_estimate(sketch.estimate())
        return
    sizes = [sketch.parameters.get(name, 0) for name in ("buckets", "size", "dimension")]
    if max(sizes) <= MOST_CELLS_RELEASED:
        # Not private_estimate: a secret key has only one release in a process.
        with contextlib.suppress(dps.DpSketchError):
            check_estimate(sketch._draw_estimate(lone_budget(1.0)))


def check_cells(sketch: dps.KorSketch) -> None:
    """Whatever was read is a set of cells of the sketch's own grid."""
    if len(sketch._touched) <= MOST_CELLS_LISTED:
        cells = sketch._touched.cells()
        assert len(cells) == len(sketch._touched)
        assert (cells[1:] > cells[:-1]).all()
        assert (cells < sketch._grid.cells).all()


def check_sketch(originals: list[bytes], source: atheris.FuzzedDataProvider) -> None:
    original = source.PickValueInList(originals)
    data = edited_sketch(original, source)
    try:
        sketch: Any = dps.from_bytes(data)
    except dps.FormatError:
        return
    assert dps.from_bytes(sketch.to_bytes()) == sketch
    if isinstance(sketch, dps.KorSketch):
        check_cells(sketch)
    check_reading(sketch)
    other = of_another_origin(original if source.ConsumeBool() else data)
    for combine in COMBINATIONS:
        with contextlib.suppress(dps.DpSketchError):
            check_estimate(combine(sketch, other))
    with contextlib.suppress(dps.DpSketchError):
        sketch.merge(other)
        check_reading(sketch)
        sketch.to_bytes()


def check_file(files: list[list[bytes]], source: atheris.FuzzedDataProvider) -> None:
    first, *rest = source.PickValueInList(files)
    header = sketch_pb2.FileHeader.FromString(first)
    record = sketch_pb2.Record.FromString(source.PickValueInList(rest))
    if header.template:
        header.template = edited_sketch(header.template, source)
    record.sketch = edited_sketch(record.sketch, source)
    file = io.BytesIO()
    write_frames(file, [edited(header, source), edited(record, source), rest[0]])
    data = file.getvalue()
    if source.ConsumeIntInRange(0, 7) == 7:
        data = edit_bytes(data, source)
    with contextlib.suppress(dps.DpSketchError):
        stored, records = read_records(io.BytesIO(data), "fuzzed")
        for key, window, _ in records:
            key_text(key).encode()
            for edge in window or ():
                format_instant(edge, stored.period.timezone if stored.period else "UTC")
                if stored.period:
                    stored.period.window_at(edge)


def check(files: list[list[bytes]], sketches: list[bytes], data: bytes) -> None:
    source = atheris.FuzzedDataProvider(data)
    if source.ConsumeBool():
        check_file(files, source)
    else:
        check_sketch(sketches, source)


if __name__ == "__main__":
    # NumPy reports overflow and NaN as warnings.
    warnings.simplefilter("error", RuntimeWarning)
    stored = stored_frames()
    records = [sketch_pb2.Record.FromString(frame) for frames in stored for frame in frames[1:]]
    atheris.Setup(sys.argv, partial(check, stored, [record.sketch for record in records]))
    atheris.Fuzz()
