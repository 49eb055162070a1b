"""The keys and the time range that the caller declares to be public."""

import functools
import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import canonical_key, key_text
from dpsketch_beam.transforms.groups import METRICS, Group
from dpsketch_beam.transforms.steps.windows import (
    LATEST_MICROS,
    Instant,
    check_stamped,
    is_global,
    micros_of,
    windows_between,
)

MAX_PUBLIC_GROUPS = 10_000_000
UNLISTED = beam.metrics.Metrics.counter(METRICS, "dropped_unlisted")
_LOG = logging.getLogger(__name__)


class Scope:
    """`keys` and `span` are None where they are not public."""

    def __init__(
        self,
        keys: Iterable[Any] | None = None,
        start: Instant | None = None,
        end: Instant | None = None,
    ) -> None:
        self.keys = None if keys is None else _distinct_keys(keys)
        self.span = None
        if (start is None) != (end is None):
            raise DpSketchError("give both start and end, or neither.")
        if start is not None and end is not None:
            self.span = Window(micros_of(start), micros_of(end))
            if self.span.start >= self.span.end:
                raise DpSketchError(f"start ({start}) must come before end ({end}).")

    def lists_all(self, keyed: bool, windowed: bool) -> bool:
        return (self.keys is not None or not keyed) and (self.span is not None or not windowed)

    def listed_keys(self) -> list[tuple[Any, ...]]:
        return [()] if self.keys is None else [(key,) for key in self.keys]

    def groups(self, window_fn: Any) -> list[Group]:
        """Every public group. Only if `lists_all`."""
        keys = self.listed_keys()
        windows: list[Any] = [(None, None)]
        if self.span is not None and not is_global(window_fn):
            windows = windows_between(window_fn, self.span)
        if len(keys) * len(windows) > MAX_PUBLIC_GROUPS:
            raise DpSketchError(
                f"the keys and windows make over {MAX_PUBLIC_GROUPS:,} groups. Narrow them."
            )
        return [(key, *window) for key, window in itertools.product(keys, windows)]

    def admitted(self, group: Group) -> Group | None:
        """The group, or None if it is outside."""
        keys, start, end = group
        if self.span and start is not None and (end <= self.span.start or start >= self.span.end):
            return None
        return group if self.has_keys(keys) else None

    def has_keys(self, keys: tuple[Any, ...]) -> bool:
        if self.keys is None:
            return True
        if not keys:
            raise DpSketchError("keys were listed, but the input is not (key, value) pairs.")
        if keys[0] in self.keys:
            return True
        if keys[0] is not None and (listed := self._type_of_text.get(key_text(keys[0]))):
            _warn_once(
                f"Keys of type {type(keys[0]).__name__} are being dropped, though keys that read "
                f"the same are listed as {listed}. Give both one type."
            )
        return False

    def in_span(self, pcoll: Any) -> Any:
        """A PCollection less the elements whose timestamps are outside."""
        if (span := self.span) is None:
            return pcoll

        def is_inside(_element: Any, time: Any = beam.DoFn.TimestampParam) -> bool:
            if span.start <= time.micros < span.end:
                return True
            check_stamped(time.micros)
            if time.micros >= LATEST_MICROS:
                _warn_once("Elements past the year 9999 are being dropped. Give times in seconds.")
            UNLISTED.inc()
            return False

        return pcoll | "KeepInSpan" >> beam.Filter(is_inside)

    def filtered(self, groups: Any) -> Any:
        """A PCollection of (group, value), less the groups outside."""
        if self.keys is None and self.span is None:
            return groups
        return groups | "KeepListed" >> beam.FlatMapTuple(self._keep)

    def keeps(self, group: Group, elements: int) -> bool:
        """Whether the group is admitted. If not, its elements are counted as dropped."""
        is_listed = self.admitted(group) is not None
        if not is_listed:
            UNLISTED.inc(elements)
        return is_listed

    @functools.cached_property
    def _type_of_text(self) -> dict[str, str]:
        return {key_text(key): type(key).__name__ for key in self.keys or ()}

    def _keep(self, group: Group, value: Any) -> Iterator[tuple[Any, Any]]:
        if self.keeps(group, 1):
            yield group, value


@functools.cache
def _warn_once(message: str) -> None:
    """No error: one odd element must not decide whether a release happens, or stop a stream."""
    _LOG.warning(message)


def _distinct_keys(keys: Iterable[Any]) -> dict[Any, None]:
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise DpSketchError(f"keys must be a list of keys, not a {type(keys).__name__}.")
    plain = dict.fromkeys(map(canonical_key, keys))
    if not plain:
        raise DpSketchError("keys is empty, so nothing would be released. List at least one.")
    return plain
