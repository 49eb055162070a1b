"""Counts the distinct ids so far, after every period, under one epsilon."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.release.request import Bound, Measure
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.transforms.steps.counting import (
    UNSTATED,
    Counting,
    CountingColumns,
    CountingRows,
)
from dpsketch_beam.transforms.steps.inputs import Batches, Elements
from dpsketch_beam.transforms.steps.recording import RecordPath
from dpsketch_beam.transforms.steps.windows import Instant, Windows

_KEY_OPTIONS = {"max_keys_per_id", "assume_keys_per_id", "keys"}


class RunningDistinct:
    """Gives an `Estimate` of the distinct ids since `start`, after each window of the input.

    One epsilon covers every total up to `end`, however often an id returns. Each estimate is in
    the window from `start` to its period's end. `max_keys_per_id` bounds an id over the whole run.
    The other options are those of `CountDistinct`, and the sketch is a `KorSketch`.

    Called directly, it is `PerKey` if an option speaks of keys, and `Globally` if not.
    """

    def __new__(
        cls,
        epsilon: float | None = None,
        delta: float | None = None,
        *,
        budget: Share | None = None,
        protect: str | None = None,
        noise: str | None = None,
        keys: Iterable[Any] | None = UNSTATED,
        start: Instant | None = None,
        end: Instant | None = None,
        window: Windows | None = None,
        assume_keys_per_id: int | None = UNSTATED,
        max_releases: int | None = None,
        record: RecordPath | None = None,
        max_keys_per_id: Bound = UNSTATED,
        max_windows_per_id: Bound = None,
        shards: int | None = None,
        sketch: IdSketch | None = None,
    ) -> Any:
        given = {name: value for name, value in locals().items() if value is not UNSTATED}
        del given["cls"]
        return (cls.PerKey if _KEY_OPTIONS & given.keys() else cls.Globally)(**given)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class Globally(Counting):
        """Takes ids, and gives estimates."""

        _measure = Measure.TOTAL

        def _input(self) -> Elements:
            return Elements(False, self.window)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class PerKey(Counting):
        """Takes (key, id) pairs, and gives (key, estimate) pairs."""

        _measure = Measure.TOTAL

        def _input(self) -> Elements:
            return Elements(True, self.window)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class FromBatches(CountingColumns):
        """Takes Arrow batches, and reads them as `CountDistinct.FromBatches` does."""

        _measure = Measure.TOTAL
        time: str = dataclasses.field()

        def _input(self) -> Batches:
            return self._columns(Batches, None)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class FromRows(CountingRows):
        """Takes and gives rows with named fields, as `CountDistinct.FromRows` does."""

        _measure = Measure.TOTAL
