"""Parts as versioned protobuf, so that a stream's state outlives the program that wrote it."""

from typing import Any, cast

import numpy as np
import pyarrow as pa

from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.tables.group_table import GroupTable, edges_of
from dpsketch_beam.tables.part import NO_ROWS, Part
from dpsketch_beam.wire import state_pb2
from dpsketch_beam.wire.state import STATE_VERSION, read_state

_COUNT, _TIME = np.dtype("<u4"), np.dtype("<i8")


def encode_part(part: Part, settings: bytes) -> bytes:
    labels = part.groups.labels
    offsets = np.frombuffer(labels.buffers()[1], np.int64, len(labels) + 1, 8 * labels.offset)
    codes, windows = part.groups.window_codes()
    return state_pb2.Part(
        version=STATE_VERSION,
        settings=settings,
        labels=bytes(memoryview(labels.buffers()[2] or b"")[offsets[0] : offsets[-1]]),
        label_lengths=(offsets[1:] - offsets[:-1]).astype(_COUNT).tobytes(),
        windows=edges_of(windows).astype(_TIME).tobytes(),
        window_codes=codes.astype(_COUNT).tobytes() if len(windows) > 1 else b"",
        sizes=part.sizes.astype(_COUNT).tobytes(),
        rows=part.rows.tobytes(),
        sketches=[sketch.to_bytes() for sketch in part.sketches.values()],
        sketch_groups=part.sketches,
        inputs=part.inputs,
    ).SerializeToString()


def decode_part(data: bytes, settings: bytes) -> Part:
    message = read_state(state_pb2.Part(), data, settings)
    sizes = np.frombuffer(message.sizes, _COUNT).astype(np.int64)
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(np.frombuffer(message.label_lengths, _COUNT), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(message.labels)]
    labels = pa.Array.from_buffers(pa.large_binary(), len(sizes), buffers)
    codes: Any = np.frombuffer(message.window_codes or bytes(4 * len(sizes)), _COUNT)
    edges = np.frombuffer(message.windows, _TIME).reshape(-1, 2)[codes]
    rows, count = message.rows, int(sizes.sum())
    sketches = (cast(RawSketch, from_bytes(each)) for each in message.sketches)
    return Part(
        GroupTable(labels, edges),
        sizes,
        np.frombuffer(rows, f"V{len(rows) // count}") if count else NO_ROWS,
        dict(zip(message.sketch_groups, sketches, strict=True)),
        message.inputs,
    )
