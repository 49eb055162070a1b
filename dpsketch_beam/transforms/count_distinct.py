"""Turns ids into private estimates in one step."""

import dataclasses

from dpsketch_beam.release.request import Measure
from dpsketch_beam.transforms.steps.counting import Counting, CountingColumns, CountingRows
from dpsketch_beam.transforms.steps.inputs import Batches, Elements


class CountDistinct:
    """Gives a private `Estimate` of the distinct ids in each key and window.

    Give `epsilon`, or `budget`: a share of a `Budget`. The other options are keywords:

    - List the public groups (`keys` if there are keys, `start` and `end` if there are windows),
      and each is released, even if empty. Or give `delta`, and small groups are withheld.
    - With `protect="id"` or a budget, epsilon covers an id in all of the groups. Otherwise an id
      in m groups spends m times epsilon, unless bounds limit m. Each estimate says which holds.
    - `max_keys_per_id` (in each window) and `max_windows_per_id` are enforced by sampling. In
      batch, "auto" chooses one privately. `assume_keys_per_id` is a promise instead. `shards` is
      how many parts the ids are split into for sampling.
    - `noise` is "laplace", "gaussian" or, in batch, "shared". Where delta may be spent, the
      default is the one that errs least.
    - `window`, such as "28d", replaces the input's own windows. With `every`, they roll.
    - `sketch` is an empty template. The default is the largest `KorSketch`.
    - `record` is a folder that holds each window's one draw. A retry or a second run then shows
      the recorded values, and spends nothing.

    On a stream, a group is released when the watermark passes its window's end plus the allowed
    lateness. `max_releases` splits epsilon to add early results, at even steps through the window.
    """

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class Globally(Counting):
        """Takes ids, and gives estimates."""

        _measure = Measure.ESTIMATE
        every: str | None = None

        def _input(self) -> Elements:
            return Elements(False, self.window, self.every)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class PerKey(Counting):
        """Takes (key, id) pairs, and gives (key, estimate) pairs."""

        _measure = Measure.ESTIMATE
        every: str | None = None

        def _input(self) -> Elements:
            return Elements(True, self.window, self.every)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class FromBatches(CountingColumns):
        """Takes Arrow batches, and reads them as `BuildSketch.FromBatches` does.

        `rollup` adds a subtotal for each shorter start of the key columns, and the total. Keys are
        then tuples: ("NO", "phone"), ("NO",) and ().
        """

        _measure = Measure.ESTIMATE
        every: str | None = None

        def _input(self) -> Batches:
            return self._columns(Batches, self.every)

    @dataclasses.dataclass(eq=False, repr=False, kw_only=True)
    class FromRows(CountingRows):
        """Takes `beam.Row`, named tuples or dicts, with the options of `FromBatches`.

        Without `time`, rows have Beam's own timestamps and windows. The output has a schema: the
        key fields, `rolled_up` under a rollup, `window_start` and `window_end` if there are
        windows, `estimate`, `low`, `high`, and the guarantee. A key field is text, unless the
        input's schema declares it an integer, a float or a bool.
        """

        _measure = Measure.ESTIMATE
