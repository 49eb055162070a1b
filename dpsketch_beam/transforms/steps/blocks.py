"""Finished values, many to an element, as versioned protobuf."""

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

Entry = tuple[Group, Any]
"""A group with its estimate or its sketch."""
_BLOCK_BYTES = 32 * 2**20
_BLOCK_ESTIMATES = 2**20


@dataclasses.dataclass(frozen=True)
class Block:
    entries: Sequence[Entry]
    until: int | None = None
    """For an early release, the end of the time that it covers."""

    def encoded(self) -> Iterator[bytes]:
        """As few messages as stay small enough for any runner. None if there are no entries."""
        message, size = self._message(), 0
        estimates: dict[int, int] = {}
        guarantees: dict[Guarantee, int] = {}
        for (key, window), value in self.entries:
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
    message.guarantee_codes.append(guarantees[estimate.guarantee])
    message.figures.extend([estimate.value, estimate.low, estimate.high, estimate.std_error])


def _estimates(message: state_pb2.Release) -> list[Estimate]:
    guarantees = [
        Guarantee(each.epsilon, each.delta, each.unit, each.statement, tuple(each.assumptions))
        for each in map(sketch_pb2.Guarantee.FromString, message.guarantees)
    ]
    figures = iter(message.figures)
    return [
        Estimate(value, low, high, error, guarantees[code])
        for value, low, high, error, code in zip(
            *[figures] * 4, message.guarantee_codes, strict=True
        )
    ]
