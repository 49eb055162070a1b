"""Packs finished values as versioned protobuf, many to an element."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.labels import key_of, label_of
from dpsketch_beam.sketches.base import Sketch
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.wire import sketch_pb2, state_pb2
from dpsketch_beam.wire.state import STATE_VERSION, read_state

GroupValue = tuple[Group, Any]
"""An entry is a group with its estimate or its sketch."""
_BLOCK_BYTES = 32 * 2**20
_BLOCK_ESTIMATES = 2**20


@dataclasses.dataclass(frozen=True)
class Block:
    entries: Sequence[GroupValue]
    until: int | None = None
    """An early release covers the time up to this."""

    def encoded(self) -> Iterator[bytes]:
        """Yields messages that are small enough for any runner, and none without entries."""
        message, size = self._message(), 0
        estimates: dict[int, int] = {}
        guarantees: dict[Guarantee, int] = {}
        for (key, window), value in self.entries:
            # A message states one time of recording for all its values.
            if (recorded_at := getattr(value, "recorded_at", None) or "") != message.recorded_at:
                if message.labels:
                    yield message.SerializeToString()
                    message, size, estimates, guarantees = self._message(), 0, {}, {}
                message.recorded_at = recorded_at
            if isinstance(value, Sketch):
                message.value_codes.append(len(message.sketches))
                message.sketches.append(value.to_bytes())
                size += len(message.sketches[-1])
            else:
                if id(value) not in estimates:  # Groups with the same noisy count share one.
                    estimates[id(value)] = len(estimates)
                    _add_estimate(message, value, guarantees)
                message.value_codes.append(estimates[id(value)])
            message.labels.append(label_of(key))
            message.edges.extend(window or (0, 0))
            if size >= _BLOCK_BYTES or len(message.labels) >= _BLOCK_ESTIMATES:
                yield message.SerializeToString()
                message, size, estimates, guarantees = self._message(), 0, {}, {}
        if message.labels:
            yield message.SerializeToString()

    @classmethod
    def decode(cls, data: bytes) -> "Block":
        message = read_state(state_pb2.Release(), data)
        values: list[Any] = list(map(from_bytes, message.sketches)) or _estimates(message)
        edges = list(message.edges)
        spans = list(zip(edges[::2], edges[1::2], strict=True))
        windows = {span: Window(*span) if span[0] != span[1] else None for span in set(spans)}
        groups = map(Group, map(key_of, message.labels), map(windows.__getitem__, spans))
        entries = list(zip(groups, map(values.__getitem__, message.value_codes), strict=True))
        return cls(entries, message.until if message.HasField("until") else None)

    def _message(self) -> state_pb2.Release:
        return state_pb2.Release(version=STATE_VERSION, until=self.until)


def as_recorded(data: bytes, recorded_at: str | None) -> bytes:
    """Adds the time to an encoded block. Protobuf reads two joined messages as one."""
    return data + state_pb2.Release(recorded_at=recorded_at).SerializeToString()


def checked_estimate(value: object) -> Estimate:
    if not isinstance(value, Estimate):
        raise DpSketchError(
            f"expected an Estimate, not {type(value).__name__}. Use ReleaseEstimates first."
        )
    return value


def _add_estimate(
    message: state_pb2.Release, estimate: Estimate, guarantees: dict[Guarantee, int]
) -> None:
    if estimate.guarantee not in guarantees:
        guarantees[estimate.guarantee] = len(guarantees)
        stated = sketch_pb2.Guarantee(**vars(estimate.guarantee))
        message.guarantees.append(stated.SerializeToString())
    if estimate.unclamped is not None:
        message.unclamped[len(message.guarantee_codes)] = estimate.unclamped
    message.guarantee_codes.append(guarantees[estimate.guarantee])
    message.figures.extend([estimate.value, estimate.low, estimate.high, estimate.std_error])


def _estimates(message: state_pb2.Release) -> list[Estimate]:
    guarantees = [
        Guarantee(each.epsilon, each.delta, each.unit, each.statement, tuple(each.assumptions))
        for each in map(sketch_pb2.Guarantee.FromString, message.guarantees)
    ]
    figures, recorded_at = iter(message.figures), message.recorded_at or None
    rows, unclamped = zip(*[figures] * 4, message.guarantee_codes, strict=True), message.unclamped
    return [
        Estimate(value, low, high, error, guarantees[code], recorded_at, unclamped.get(place))
        for place, (value, low, high, error, code) in enumerate(rows)
    ]
