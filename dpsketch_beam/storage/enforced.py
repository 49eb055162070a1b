"""What was enforced while sketching, and what of it still holds once sketches are merged.

All of it comes from options and headers, never from rows, so a plan may rest on it.
"""

import bisect
import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period, Window, format_instant
from dpsketch_beam.release.layout import (
    Calendar,
    Grid,
    Layout,
    Rolling,
    Unpatterned,
    windows_holding,
)
from dpsketch_beam.storage.cuts import Cut, cut_texts, joined_cut, joined_filters
from dpsketch_beam.storage.provenance import Provenance

_DAY = Period(1, "d").length
_HIGHEST_BOUND = 2**63


class Enforced(NamedTuple):
    """Says what was left out of some sketches. A field of None states nothing."""

    spans: tuple[Window, ...] | None = None
    """The sketches cover this time, ascending and apart. Other events were left out."""
    keys_per_id: int | None = None
    """One id is in at most this many keys in each window."""
    is_sampled: bool = False
    """A bound may have left ids out of some keys. This outlasts the bound."""
    keys: Cut | None = None
    """These key columns were cut to these listed values, which are text."""
    where: tuple[str, ...] = ()
    """Every event passed these filters, which `filter_texts` has worded."""

    @property
    def hull(self) -> Window | None:
        return Window(self.spans[0].start, self.spans[-1].end) if self.spans else None

    def meets(self, window: Window) -> bool:
        """Tells whether the sketches can hold any event of that time."""
        if self.spans is None:
            return True
        first = bisect.bisect_right(self.spans, window.start, key=lambda span: span.end)
        return first < len(self.spans) and self.spans[first].start < window.end

    def gaps(self, layout: Layout | None, span: Window | None) -> list[Window]:
        """Lists the time that a release needs, and that is known not to be covered.

        Without a `span`, it needs all that lies between the first stated time and the last.
        """
        if isinstance(layout, Unpatterned) and span is None:
            return []  # Only the stored windows show, each as it is.
        if isinstance(layout, Rolling):
            span = Window(layout.windows[0].start, layout.windows[-1].end)
        if self.spans is None or (span := span or self.hull) is None:
            return []
        edges = [span.start, *(edge for each in _within(self.spans, span) for edge in each)]
        pairs = zip(edges[::2], [*edges[1::2], span.end], strict=True)
        return [Window(start, end) for start, end in pairs if start < end]

    def without_keys(self) -> "Enforced":
        """Says what holds once the keys are merged or changed. A cut then acts as a filter."""
        return self._replace(keys_per_id=None, keys=None, where=self.filters_and_cut())

    def filters_and_cut(self) -> tuple[str, ...]:
        """Words what a result must say of its events, unless it is of listed keys alone."""
        return tuple(sorted({*self.where, *cut_texts(self.keys)}))

    def once_published(self, span: Window | None) -> "Enforced":
        """Drops the bound and the gaps: guarantees tell of one, and the others count as empty."""
        span = span or self.hull
        spans = (span,) if span and self.spans is not None else None
        return Enforced(spans, keys=self.keys, where=self.where)

    def voided(self) -> "Enforced":
        """Says what holds after a step that may have changed keys and times."""
        return self.without_keys()._replace(spans=None)


@dataclasses.dataclass(frozen=True)
class SketchSource:
    """Stands for a file or a pipeline's step, whose sketches share a layout and rules."""

    layout: Layout | None
    enforced: Enforced
    provenance: Provenance = dataclasses.field(default_factory=Provenance)

    def without_keys(self) -> "SketchSource":
        return dataclasses.replace(self, enforced=self.enforced.without_keys())

    def voided(self) -> "SketchSource":
        return SketchSource(None, self.enforced.voided(), self.provenance)


UNKNOWN_SOURCE = SketchSource(None, Enforced())


def together(
    sources: Sequence[SketchSource],
    layout: Layout | None,
    span: Window | None = None,
    keys: Cut | None = None,
) -> Enforced:
    """Says what holds when the sources are merged into the windows of `layout`, within `span`.

    `keys` are the only ones that are taken. A key that a source's cut left out is refused.
    """
    stated = [source.enforced for source in sources]
    return Enforced(
        covered(sources, span).spans,
        summed_key_bound(sources, layout, span),
        any(each.is_sampled for each in stated),
        _cut_together(stated, span, keys),
        joined_filters(each.where for each in stated),
    )


def summed_key_bound(
    sources: Sequence[SketchSource], layout: Layout | None, span: Window | None = None
) -> int | None:
    """Gives the most keys that an id has in one window of `layout`, or None if that is unbounded.

    An id may have other keys in each source and in each stored window, so their bounds add up.
    With no layout, the one window is all of `span`.
    """
    if not sources or not all(source.enforced.keys_per_id for source in sources):
        return None
    bound = _keys_per_id(sources, layout, span)
    return None if bound is None or bound > _HIGHEST_BOUND else max(bound, 1)


def covered(sources: Sequence[SketchSource], span: Window | None = None) -> Enforced:
    """States the time that the sources cover within `span`, if all of them state theirs."""
    stated = [source.enforced.spans for source in sources]
    if not stated or None in stated:
        return Enforced()
    return Enforced(_within(joined_spans(one for each in stated for one in each or ()), span))


def joined_spans(spans: Iterable[Window]) -> tuple[Window, ...]:
    """Gives the time that the spans cover, as spans that ascend and are apart."""
    joined: list[Window] = []
    for span in sorted(spans):
        if joined and span.start <= joined[-1].end:
            joined[-1] = Window(joined[-1].start, max(joined[-1].end, span.end))
        elif span.start < span.end:
            joined.append(span)
    return tuple(joined)


def spans_text(spans: Sequence[Window], timezone: str, most: int = 5) -> str:
    """Words the first `most` spans for a message. A whole day is given as its date."""

    def text(span: Window) -> str:
        start, end = (format_instant(edge, timezone) for edge in span)
        if not start[10:19] == end[10:19] == "T00:00:00":
            return f"{start} to {end}"
        return start[:10] if span.end - span.start < 1.5 * _DAY else f"{start[:10]} to {end[:10]}"

    more = len(spans) - most
    return ", ".join(map(text, spans[:most])) + f" and {more:,} more" * (more > 0)


def missing_error(gaps: Sequence[Window], timezone: str, option: str) -> DpSketchError:
    return DpSketchError(
        f"no sketches cover {spans_text(gaps, timezone)}, so counts would come out too low. Add "
        f"them, or choose a start and end that are covered. If that time was really empty, give "
        f"{option}."
    )


def _within(spans: Iterable[Window], span: Window | None) -> tuple[Window, ...]:
    if span is None:
        return tuple(spans)
    return joined_spans(Window(max(start, span.start), min(end, span.end)) for start, end in spans)


def _cut_together(stated: Sequence[Enforced], span: Window | None, keys: Cut | None) -> Cut | None:
    cuts: list[Cut] = []
    for each in stated:
        if (each.keys or {}) not in cuts:
            cuts.append(each.keys or {})
    if len(cuts) < 2 or any(each.spans is None for each in stated):
        return joined_cut(cuts, [range(len(cuts))] if cuts else [], keys)
    times = [
        covered([SketchSource(None, each) for each in stated if (each.keys or {}) == cut], span)
        for cut in cuts
    ]
    edges = sorted({edge for each in times for window in each.spans or () for edge in window})
    concurrent = {
        tuple(place for place, each in enumerate(times) if each.meets(Window(*stretch)))
        for stretch in itertools.pairwise(edges)
    }
    return joined_cut(cuts, sorted(concurrent - {()}), keys)


def _keys_per_id(
    sources: Sequence[SketchSource], layout: Layout | None, span: Window | None
) -> int | None:
    if isinstance(layout, Grid) and layout.overlap > 1:
        span = None  # Sliding windows reach past it, and keep what they hold there.
    everywhere, by_window = 0, collections.Counter[Window | None]()
    for source in sources:
        own, spans, bound = source.layout, source.enforced.spans, source.enforced.keys_per_id
        assert bound is not None
        spans = (span and (span,)) if spans is None else _within(spans, span)
        is_alone = own == layout and len(sources) == 1
        if is_alone or isinstance(layout, Unpatterned) or own is layout is None:
            everywhere += bound  # Its windows stay as they are.
        elif own is None or isinstance(own, Unpatterned):
            return None
        elif spans is not None:
            for stored in {window for each in spans for window in own.windows_in(each)}:
                for holder in [stored] if own == layout else windows_holding(stored, layout):
                    by_window[holder] += bound
        elif most := _most_in_one(own, layout):
            everywhere += bound * most
        else:
            return None
    return everywhere + max(by_window.values(), default=0)


class _Lengths(NamedTuple):
    """A layout's windows are this short and this long, on the wall clock."""

    timezone: str
    shortest: int
    longest: int


def _most_in_one(inner: Layout, outer: Layout | None) -> int | None:
    """Gives the most windows of `inner` in one of `outer` at any date, if that can be known."""
    if inner == outer:
        return 1
    small, large = _lengths(inner), _lengths(outer)
    if small is None or large is None or small.timezone != large.timezone:
        return None
    return -(-large.longest // small.shortest)


def _lengths(layout: Layout | None) -> _Lengths | None:
    if isinstance(layout, Grid):
        return _Lengths("UTC", layout.step, layout.size)
    if not isinstance(layout, Calendar):
        return None
    period = layout.period
    if period.unit == "mo":
        return _Lengths(period.timezone, 28 * _DAY * period.count, 31 * _DAY * period.count)
    # A change of the clocks gives a day more hours, and nothing says how many.
    is_steady = period.timezone == "UTC" or period.unit in ("d", "w")
    return _Lengths(period.timezone, period.length, period.length) if is_steady else None
