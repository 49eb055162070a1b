"""Ids to private estimates in one step."""

from collections.abc import Iterable
from typing import Any

from dpsketch_beam.release.request import Measure
from dpsketch_beam.transforms.steps.counting import Counting, CountingRows
from dpsketch_beam.transforms.steps.inputs import Batches, Elements


class _Count(Counting):
    _measure = Measure.ESTIMATE


class CountDistinct:
    """A private `Estimate` of the distinct ids in each key and window.

    Give `epsilon`, or `budget`: a share of a `Budget`. The other options, all by keyword:

    - Which groups show. List the public ones (`keys` if there are keys, `start` and `end` if there
      are windows) and each is released, even if empty; or give `delta` to withhold small ones.
    - What epsilon covers. With `protect="id"` or a budget, an id in all of the groups. Otherwise an
      id in m groups spends m times epsilon, unless bounds limit m. Each estimate says which holds.
    - Bounds. `max_keys_per_id` (in each window) and `max_windows_per_id` are enforced by sampling;
      in batch, "auto" chooses one privately. `assume_keys_per_id` is a promise instead. `shards` is
      how many parts the ids are split into for sampling.
    - `noise` is "laplace" or "gaussian"; by default, whichever errs less where delta may be spent.
    - `window`, such as "28d", replaces the input's own windows. With `every`, they roll.
    - `sketch` is an empty template; by default the largest `KorSketch`.

    On a stream, a group is released when the watermark passes its window's end plus the allowed
    lateness. `max_releases` splits epsilon to add early results, at even steps through the window.
    """

    class Globally(_Count):
        """Ids to estimates."""

        def __init__(
            self,
            epsilon: float | None = None,
            delta: float | None = None,
            *,
            window: Any = None,
            every: str | None = None,
            **options: Any,
        ) -> None:
            super().__init__(Elements(False, window, every), epsilon, delta, **options)

    class PerKey(_Count):
        """(key, id) pairs to (key, estimate) pairs."""

        def __init__(
            self,
            epsilon: float | None = None,
            delta: float | None = None,
            *,
            window: Any = None,
            every: str | None = None,
            **options: Any,
        ) -> None:
            super().__init__(Elements(True, window, every), epsilon, delta, **options)

    class FromBatches(_Count):
        """Arrow batches, read as by `BuildSketch.FromBatches`.

        `rollup` adds a subtotal for each shorter start of the key columns, and the total. Keys are
        then tuples: ("NO", "phone"), ("NO",) and ().
        """

        def __init__(
            self,
            epsilon: float | None = None,
            delta: float | None = None,
            *,
            id: str,
            key: str | Iterable[str] | None = None,
            time: str | None = None,
            window: Any = None,
            every: str | None = None,
            weight: str | None = None,
            where: str | Iterable[str] | None = None,
            rollup: bool = False,
            **options: Any,
        ) -> None:
            source = Batches.named(id, key, time, window, every, weight, where, rollup)
            super().__init__(source, epsilon, delta, **options)

    class FromRows(CountingRows):
        """`beam.Row`, named tuples or dicts, by field name, with the options of `FromBatches`.

        Without `time`, rows have Beam's own timestamps and windows. The output has a schema: the
        key fields, `rolled_up` under a rollup, `window_start` and `window_end` if there are
        windows, `estimate`, `low`, `high`, and the guarantee. A key field is text, unless the
        input's schema declares it an integer, a float or a bool.
        """

        _measure = Measure.ESTIMATE
