"""Which windows a report's metrics have next, and which stored days those need."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from datetime import date

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.metrics.kind import Counter, Kind
from dpsketch_beam.metrics.kinds import kinds_of
from dpsketch_beam.metrics.metric import Breakdown, Metric
from dpsketch_beam.metrics.timeline import DAY, Span, Timeline, is_whole, shifted
from dpsketch_beam.release.groups import MAX_PUBLIC_GROUPS
from dpsketch_beam.reports.fields import naming
from dpsketch_beam.reports.grants import days_read
from dpsketch_beam.reports.index import Index, lists_all
from dpsketch_beam.reports.report_file import MAX_DAYS, Keys, Report
from dpsketch_beam.reports.state import SeenFiles, State

_YEAR = 366 * DAY


def check_windows(report: Report) -> None:
    """Refuses a metric that would never have a row, or too many. It needs the file alone."""
    privacy = report.privacy
    timeline = Timeline(report.origin, (privacy.end,) if privacy.end else ())
    for kind in kinds_of(report.metrics, timeline).values():
        metric = kind.metric
        is_long = shifted(privacy.start, metric.window) - privacy.start > MAX_DAYS * DAY
        with naming(metric.field("every")):
            windows = [] if is_long else kind.windows(_first_stretch(report, metric))
        if metric.of and not windows:
            raise DpSketchError(
                f"{metric.field('to')} names a metric whose windows never end with those of "
                f'{metric.of!r}. Give it every = "1d".'
            )
        if not any(is_whole(each, metric.window) for each in windows):
            needed = "two whole ones do not" if metric.count == "retained" else "no whole one can"
            raise DpSketchError(
                f"{metric.field('window')} is {metric.window}, and {needed} fit between "
                "privacy.start and privacy.end. Shorten it, or widen those."
            )
        term_end = shifted(privacy.start, privacy.renew) if privacy.renew else date.max
        in_term = max(sum(each.end <= term_end for each in windows), 1)
        keys = math.prod(len(report.keys.get(column, "?")) for column in metric.by)
        if keys * in_term * ((metric.periods or 0) + 1) > MAX_PUBLIC_GROUPS:
            raise DpSketchError(
                f'metric "{metric.name}": the keys and windows make over {MAX_PUBLIC_GROUPS:,} '
                "rows in a term. Narrow them."
            )


@dataclasses.dataclass(frozen=True)
class Schedule:
    report: Report
    state: State
    index: Index

    @property
    def next_day(self) -> date:
        """No row has been released through this day."""
        through = self.state.through
        return through + DAY if through else self.report.privacy.start

    @property
    def has_ended(self) -> bool:
        end = self.report.privacy.end
        return end is not None and self.next_day >= end

    @property
    def needs_term(self) -> bool:
        return self.state.term is None or self.next_day >= self.state.term.span.end

    def timeline(self) -> Timeline:
        """The report's end cuts windows short, unless the term was planned to go past it."""
        end, term = self.report.privacy.end, self.state.term
        is_planned = end and (
            not term or end > term.span.end or (term.is_cut and end == term.span.end)
        )
        cuts = {*self.state.cuts, *([end] if end and is_planned else [])}
        return Timeline(self.report.origin, tuple(sorted(cuts)))

    def wanted(self, is_new_term: bool = False) -> dict[str, Kind]:
        """Lists the report file's metrics, each with the bound that it began with."""
        metrics = []
        for metric in self.report.metrics:
            if known := self.state.metrics.get(metric.name):
                keeps_three = known.has_three_counts and not is_new_term
                keeps_three &= metric.name in self.state.running
                own = {"keys_a_day": known.keys_a_day, "has_three_counts": keeps_three}
            else:
                own = {"keys_a_day": self._bound(metric)}
            metrics.append(dataclasses.replace(metric, **own))  # type: ignore[arg-type]
        return kinds_of(metrics, self.timeline())

    def running(self) -> dict[str, Kind]:
        return {name: kind for name, kind in self.wanted().items() if name in self.state.running}

    def breakdowns(self) -> list[Breakdown]:
        """Days are stored for a metric even while it waits for its term."""
        anywhen = Span(self.next_day, self.next_day + DAY)
        counters = (counter for kind in self.wanted().values() for counter, _ in kind.weights())
        read = (breakdown for counter in counters for breakdown, _ in counter.reads(anywhen))
        return list(dict.fromkeys(base for each in read for base in each.with_sampling_base()))

    def next_windows(self, kind: Kind) -> list[Span]:
        """Lists enough of them that the last reads only days which are still to come."""
        metric, after = kind.metric, self.state.running.get(kind.metric.name, self.next_day)
        latest = max([after, *(each for each in self.index.whole_from.values() if each < date.max)])
        end = shifted(shifted(latest + 3 * DAY, metric.window, 4), metric.every or metric.window)
        return kind.windows(Span(after, max(after, min(end, self.report.privacy.end or end))))

    def first_days_needed(self) -> dict[Breakdown, date]:
        """No row to come reads a day of the breakdown before this one."""
        needed: dict[Breakdown, date] = {}
        for kind in self.wanted().values():
            for window in self.next_windows(kind)[:1]:
                for breakdown, day in self._first_reads(kind, window, self.report.keys):
                    for each in breakdown.with_sampling_base():
                        needed[each] = min(day, needed.get(each, day))
        return needed

    def can_make(self, kind: Kind, window: Span, keys: Keys) -> bool:
        """Tells whether the stored days hold all that the window reads."""
        reads = self._first_reads(kind, window, keys)
        return all(self.index.first_whole_day(each, keys) <= day for each, day in reads)

    def seen_to_start_from(self, counter: Counter, window: Span, keys: Keys) -> SeenFiles | None:
        """A series goes on from its own cells, or starts from those of another."""
        name, own = counter.breakdown.name, self.state.seen.get(counter.name)
        usable = [
            each
            for each in ([own] if own else self.state.seen.values())
            if each.breakdown == name and each.done <= window.start
            if lists_all(each.only_keys, keys) and not each.needs_history
        ]
        return max(usable, key=lambda each: each.done, default=None)

    def _first_reads(
        self, kind: Kind, window: Span, keys: Keys
    ) -> Iterator[tuple[Breakdown, date]]:
        for counter, needed in kind.needs(window):
            yield from ((breakdown, span.start) for breakdown, span in counter.reads(needed))
            if counter.is_series:
                seen = self.seen_to_start_from(counter, needed, keys)
                yield counter.breakdown, seen.done if seen else self.report.origin

    def _bound(self, metric: Metric) -> int | None:
        """A bound that would not lower the noise is not enforced, as it would only drop ids.

        A series relies on none. It remembers every version of a day that it has read, and an id may
        keep other keys when its day is sketched again.
        """
        bound = self.report.privacy.max_keys_per_id
        if not bound or not metric.by or metric.of:
            return None
        (kind,) = kinds_of([metric], self.timeline()).values()
        counters = [counter for counter, _ in kind.weights()]
        if any(each.is_series for each in counters):
            return None
        if not metric.is_listed:
            return bound
        windows = kind.windows(_first_stretch(self.report, metric))
        days = _most_days(counters, windows)
        return (
            bound
            if bound * days < math.prod(len(self.report.keys[at]) for at in metric.by)
            else None
        )


def _most_days(counters: Iterable[Counter], windows: list[Span]) -> int:
    return max(days_read(counter, window).length for counter in counters for window in windows)


def _first_stretch(report: Report, metric: Metric) -> Span:
    """This is the whole report if it has one term, and otherwise long enough to stand for it."""
    privacy = report.privacy
    if not privacy.renew:
        return Span(privacy.start, privacy.end or privacy.start)
    end = max(shifted(privacy.start, privacy.renew), shifted(privacy.start, metric.window, 4))
    end = min(end, date.max - 2 * _YEAR) + _YEAR
    return Span(privacy.start, min(end, privacy.end or end))
