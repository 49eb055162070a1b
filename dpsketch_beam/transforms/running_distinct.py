"""Distinct ids so far, released after every period under one epsilon."""

from collections.abc import Iterable
from typing import Any

from dpsketch_beam.release.request import Measure
from dpsketch_beam.transforms.steps.counting import Counting, CountingRows
from dpsketch_beam.transforms.steps.inputs import Batches, Elements

_KEY_OPTIONS = {"max_keys_per_id", "assume_keys_per_id", "keys"}


class _Running(Counting):
    _measure = Measure.TOTAL


class RunningDistinct:
    """After each window of the input, an `Estimate` of the distinct ids since `start`.

    One epsilon covers every total up to `end`, however often an id returns. Each estimate is in
    the window from `start` to its period's end. `max_keys_per_id` bounds an id over the whole run.
    The other options are those of `CountDistinct`; the sketch is a `KorSketch`.

    Called directly, it is `PerKey` if an option speaks of keys, and `Globally` if not.
    """

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return (cls.PerKey if _KEY_OPTIONS & options.keys() else cls.Globally)(*args, **options)

    class Globally(_Running):
        """Ids to estimates."""

        def __init__(
            self,
            epsilon: float | None = None,
            delta: float | None = None,
            *,
            window: Any = None,
            **options: Any,
        ) -> None:
            super().__init__(Elements(False, window), epsilon, delta, **options)

    class PerKey(_Running):
        """(key, id) pairs to (key, estimate) pairs."""

        def __init__(
            self,
            epsilon: float | None = None,
            delta: float | None = None,
            *,
            window: Any = None,
            **options: Any,
        ) -> None:
            super().__init__(Elements(True, window), epsilon, delta, **options)

    class FromBatches(_Running):
        """Arrow batches, read as by `CountDistinct.FromBatches`."""

        def __init__(
            self,
            epsilon: float | None = None,
            delta: float | None = None,
            *,
            id: str,
            time: str,
            key: str | Iterable[str] | None = None,
            window: Any = None,
            weight: str | None = None,
            where: str | Iterable[str] | None = None,
            rollup: bool = False,
            **options: Any,
        ) -> None:
            source = Batches.named(id, key, time, window, None, weight, where, rollup)
            super().__init__(source, epsilon, delta, **options)

    class FromRows(CountingRows):
        """Rows with named fields, read and given as by `CountDistinct.FromRows`."""

        _measure = Measure.TOTAL
