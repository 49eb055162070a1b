"""Distinct ids so far, released after every period under one epsilon."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Duration, Timestamp

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import format_instant
from dpsketch_beam.privacy.budget import GroupBudget, plan_release
from dpsketch_beam.privacy.guarantee import noting
from dpsketch_beam.sketches.kor.running_total import RunningTotal
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.transforms.batch_bounds import Bounds
from dpsketch_beam.transforms.combiners import checked_template
from dpsketch_beam.transforms.count_distinct import UNSTATED, stated_key_bound
from dpsketch_beam.transforms.gather import GroupSketches, gather, keys_of, label_of
from dpsketch_beam.transforms.groups import Group, from_groups, schedule_of, untyped, with_windowing
from dpsketch_beam.transforms.ordering import checkpointed
from dpsketch_beam.transforms.release_plan import Request, check_fires_once
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.sources import Batches, Elements, Feed
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import check_pipeline, marked
from dpsketch_beam.transforms.steps.windows import (
    TICK,
    Instant,
    StoredWindows,
    is_global,
    overlap,
    period_of,
    windows_between,
)

_Part = tuple[int, KorSketch | None]
"""A period's index, and its sketch."""


@dataclasses.dataclass(frozen=True)
class _Series:
    """What is public about a run."""

    template: KorSketch
    budget: GroupBudget
    start: int
    ends: list[int]
    lateness: int

    def begin(self, first: int) -> RunningTotal:
        return RunningTotal(self.template, self.budget, len(self.ends), first)

    def close(self, label: bytes, total: RunningTotal, sketch: KorSketch | None) -> Iterator[Any]:
        end = self.ends[total.next_period]
        if (estimate := total.close_period(sketch)) is not None:
            yield (keys_of(label), self.start, end), estimate

    def closes_at(self, period: int) -> Any:
        return Timestamp(micros=self.ends[period] + self.lateness)

    def whole(self, label: bytes, parts: Iterable[_Part]) -> Iterator[Any]:
        sketches = dict(parts)
        total = self.begin(min(sketches))
        while total.next_period < len(self.ends):
            yield from self.close(label, total, sketches.get(total.next_period))


class _CloseEachPeriod(beam.DoFn):
    """A timer steps through the periods, quiet ones too, and leaves no state after the last."""

    _WAITING = userstate.BagStateSpec("waiting", beam.coders.PickleCoder())
    _TOTAL = userstate.ReadModifyWriteStateSpec("total", beam.coders.PickleCoder())
    _DUE = userstate.ReadModifyWriteStateSpec("due", beam.coders.VarIntCoder())
    _CLOSE = userstate.TimerSpec("close", beam.TimeDomain.WATERMARK)

    def __init__(self, series: _Series) -> None:
        super().__init__()
        self._series = series

    def process(
        self,
        element: tuple[bytes, _Part],
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        due: Any = beam.DoFn.StateParam(_DUE),
        timer: Any = beam.DoFn.TimerParam(_CLOSE),
    ) -> None:
        # A period's sketch holds the watermark back, so it is here before its timer can fire.
        period, earliest = element[1][0], due.read()
        waiting.add(element[1])
        if earliest is None or period < earliest:
            due.write(period)
            timer.set(self._series.closes_at(period))

    @userstate.on_timer(_CLOSE)
    def close(
        self,
        label: Any = beam.DoFn.KeyParam,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        stored: Any = beam.DoFn.StateParam(_TOTAL),
        due: Any = beam.DoFn.StateParam(_DUE),
        timer: Any = beam.DoFn.TimerParam(_CLOSE),
    ) -> Iterator[Any]:
        series, period, sketches = self._series, due.read(), dict(waiting.read())
        if period is None:
            return
        total = stored.read() or series.begin(period)
        yield from series.close(label, total, sketches.pop(period, None))
        waiting.clear()
        if total.next_period == len(series.ends):
            stored.clear()
            due.clear()
            return
        for part in sketches.items():
            waiting.add(part)
        stored.write(total)
        due.write(total.next_period)
        timer.set(series.closes_at(total.next_period))


class _Running(NamespacedTransform):
    def __init__(
        self, source: Elements | Batches, request: Request, sketch: KorSketch | None
    ) -> None:
        super().__init__()
        if request.scope.span is None:
            raise DpSketchError("a running total needs start and end: its noise depends on them.")
        self._source, self._request, self._span = source, request, request.scope.span
        self._template = checked_template(KorSketch() if sketch is None else sketch, KorSketch)

    def display_data(self) -> dict[str, Any]:
        return {**self._request.display_data(), "sketch": repr(self._template)}

    def expand(self, pcoll: Any) -> Any:
        check_pipeline(pcoll)
        check_fires_once(pcoll.windowing.triggerfn)
        source, scope, window_fn = self._source, self._request.scope, self._source.window_fn(pcoll)
        if is_global(window_fn) or overlap(window_fn) > 1:
            raise DpSketchError("a running total needs fixed or calendar windows as its periods.")
        periods, schedule = windows_between(window_fn, self._span), schedule_of(pcoll, window_fn)
        ends, budget = [period.end for period in periods], self._budget(len(periods))
        series = _Series(self._template, budget, self._span.start, ends, schedule.lateness)
        index_of = {end: index for index, end in enumerate(ends)}

        def by_key(group: Group, sketch: KorSketch) -> Iterator[Any]:
            time = Timestamp(micros=group[2] + schedule.lateness - TICK)
            yield GlobalWindows.windowed_value(
                (label_of(group[0]), (index_of[group[2]], sketch)), time
            )

        bounds = Bounds(self._request.max_keys_per_id, keys_span_windows=True)
        sketches = GroupSketches(self._template)
        groups = source.groups(pcoll, Feed(window_fn, schedule, scope, bounds, sketches))
        firsts = [] if budget.delta else [(keys, *periods[0]) for keys in scope.listed_keys()]
        by_key_step = "ByKey" >> beam.FlatMapTuple(by_key).with_output_types(tuple[bytes, Any])
        parts = gather(groups, sketches, schedule, firsts) | by_key_step
        parts = with_windowing(parts, Windowing(GlobalWindows()))
        if schedule.streaming:
            totals = parts | "ClosePeriods" >> untyped(beam.ParDo(_CloseEachPeriod(series)))
        else:
            totals = parts | beam.GroupByKey() | "ClosePeriods" >> beam.FlatMapTuple(series.whole)
        totals = checkpointed(totals, schedule.streaming)
        declared = StoredWindows(period_of(window_fn), running=True)
        # A timer fires a tick after its period has closed.
        lateness = Duration(micros=schedule.lateness + TICK)
        estimates = from_groups(totals, Windowing(declared, allowed_lateness=lateness))
        return marked(estimates, span=self._span)

    def _budget(self, periods: int) -> GroupBudget:
        request, keyed = self._request, self._source.keyed
        budget = plan_release(
            request.epsilon,
            request.threshold_delta(keyed, windowed=False),
            keyed=keyed,
            max_keys_per_id=request.max_keys_per_id,
        )
        start, end = map(format_instant, self._span)
        covers = f"This covers all {periods:,} running totals from {start} to {end} together."
        return dataclasses.replace(budget, guarantee=noting(budget.guarantee, covers))


class RunningDistinct:
    """After each window of the input, an `Estimate` of the distinct ids since `start`.

    One epsilon covers every total up to `end`, however often an id returns. Each estimate is in
    the window from `start` to its period's end. `max_keys_per_id` bounds an id over the whole run.
    The other arguments are as for `CountDistinct`; the sketch is a `KorSketch`.

    Called directly, it is `PerKey` if `max_keys_per_id` is given, and `Globally` if not.
    """

    def __new__(cls, *args: Any, **settings: Any) -> Any:
        return (cls.PerKey if "max_keys_per_id" in settings else cls.Globally)(*args, **settings)

    class Globally(_Running):
        """Ids to estimates."""

        def __init__(
            self, epsilon: float, *, start: Instant, end: Instant, sketch: KorSketch | None = None
        ) -> None:
            request = Request(epsilon, None, Scope(None, start, end))
            super().__init__(Elements(keyed=False), request, sketch)

    class PerKey(_Running):
        """(key, id) pairs to (key, estimate) pairs."""

        def __init__(
            self,
            epsilon: float,
            delta: float | None = None,
            *,
            start: Instant,
            end: Instant,
            max_keys_per_id: int | None,
            keys: Iterable[Any] | None = None,
            sketch: KorSketch | None = None,
        ) -> None:
            request = Request(epsilon, delta, Scope(keys, start, end), max_keys_per_id)
            super().__init__(Elements(keyed=True), request, sketch)

    class FromBatches(_Running):
        """Arrow batches, read as by `BuildSketch.FromBatches`. `key` needs `max_keys_per_id`."""

        def __init__(
            self,
            epsilon: float,
            delta: float | None = None,
            *,
            id: str,
            time: str,
            start: Instant,
            end: Instant,
            key: str | None = None,
            window: Any = None,
            weight: str | None = None,
            max_keys_per_id: int | None = UNSTATED,
            keys: Iterable[Any] | None = None,
            sketch: KorSketch | None = None,
        ) -> None:
            bound = stated_key_bound(max_keys_per_id, key)
            request = Request(epsilon, delta, Scope(keys, start, end), bound)
            super().__init__(Batches(id, key, time, window, weight), request, sketch)
