"""Releases leave in an order that the data has no say in."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from dpsketch_beam.transforms.gather import label_of
from dpsketch_beam.transforms.groups import Group, untyped
from dpsketch_beam.transforms.runners import checkpoint

_CODER = beam.coders.FastPrimitivesCoder()


def checkpointed(drawn: Any, in_closing_windows: bool) -> Any:
    """Of (group, value) pairs, which in batch also come out sorted."""
    durable = checkpoint.checkpointed(drawn | "Encode" >> beam.Map(lambda x: _CODER.encode(x)))
    pairs = durable | "Decode" >> untyped(beam.Map(lambda data: _CODER.decode(data)))
    return pairs if in_closing_windows else in_public_order(pairs)


def in_public_order(drawn: Any) -> Any:
    """Of (group, value) pairs in batch.

    A shuffle may keep keys in the order of their first rows, so one person's row could show in
    the order of the output. Shards would have such an order too, hence the single key.
    """

    def place(element: tuple[Group, Any]) -> tuple[bytes, int, int]:
        keys, start, end = element[0]
        return label_of(keys), start or 0, end or 0

    def in_order(_: int, elements: Iterable[tuple[Group, Any]]) -> list[Any]:
        return sorted(elements, key=place)

    together = drawn | "OneKey" >> beam.Map(lambda pair: (0, pair)) | "All" >> beam.GroupByKey()
    return together | "Sort" >> untyped(beam.FlatMapTuple(in_order))
