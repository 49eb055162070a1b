"""Decides which rows may share a chart."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from datetime import datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from dpsketch_beam.dashboard.columns import Coded, Integers, ResultColumns
from dpsketch_beam.dashboard.results import COUNTS, Labels, Position
from dpsketch_beam.dashboard.timeline import MarkedWindow, sizes_of


class Chart(NamedTuple):
    title: str
    columns: ResultColumns
    labels: Labels
    """These are the labels of the latest window. A title or a term may have changed before it."""


def charts_of(columns: ResultColumns) -> list[Chart]:
    """Give one chart for each metric of each report. Rows that name no report are set apart by
    all of their labels, and rows that name no metric by the size of their windows as well."""
    charts = [
        Chart(title, part, _latest_labels(part))
        for alike in _split(columns, _metric_codes(columns))
        for title, part in _titled(alike)
    ]
    return sorted(charts, key=_order)


def spans_of(columns: ResultColumns) -> set[MarkedWindow]:
    return {
        MarkedWindow(each.window, each.partial) for each in columns.positions.values if each.window
    }


def _split(columns: ResultColumns, codes: Integers) -> Iterator[ResultColumns]:
    if len(codes) and codes.min() == codes.max():
        yield columns
    elif len(codes):
        order = np.argsort(codes, kind="stable")
        yield from map(columns.take, np.split(order, np.flatnonzero(np.diff(codes[order])) + 1))


def _metric_of(labels: Labels) -> Hashable:
    if labels.report and labels.metric:
        return labels.report, labels.metric, labels.count
    return labels._replace(sampled=False)


def _metric_codes(columns: ResultColumns) -> Integers:
    """Number the rows by metric.

    Rows from before an upgrade name no report. They join a report's metric if it is the only one
    of their name in their file, and if all of its windows there come after theirs.
    """
    labels = columns.labels.values
    metrics = Coded.of(map(_metric_of, labels))
    codes: Integers = metrics.codes[columns.labels.codes]
    if len({bool(each.report) for each in labels if each.metric}) < 2:
        return codes
    example = dict(zip(metrics.codes.tolist(), labels, strict=True))
    ends, in_file = _ends(columns), columns.files * len(metrics.values) + codes
    namesakes: dict[Hashable, list[int]] = defaultdict(list)
    for pair in np.flatnonzero(np.bincount(in_file)).tolist():
        file, code = divmod(pair, len(metrics.values))
        if example[code].metric:
            namesakes[file, example[code].metric, example[code].count].append(pair)
    for pairs in namesakes.values():
        named = [pair for pair in pairs if example[pair % len(metrics.values)].report]
        if len(named) == 1 and len(pairs) == 2:
            later, earlier = in_file == named[0], in_file == sum(pairs) - named[0]
            if ends[earlier].max() < ends[later].min():
                codes[earlier] = codes[later][0]
    return codes


def _ends(columns: ResultColumns) -> Integers:
    return columns.positions.numbered(
        lambda each: int(each.window.end.timestamp()) if each.window else 0
    )


def _latest_labels(columns: ResultColumns) -> Labels:
    labels: Labels = columns.labels.values[columns.labels.codes[_ends(columns).argmax()]]
    return labels


def _titled(columns: ResultColumns) -> Iterator[tuple[str, ResultColumns]]:
    spans, labels = spans_of(columns), columns.labels.values[0]
    name = labels.metric
    timeless = f"{name}, whole period" if name and spans else name or "Whole period"
    if name:
        titles = dict.fromkeys(spans, name)
    elif labels.running:
        titles = {span: f"Running total from {_in_words(span.window.start)}" for span in spans}
    else:
        titles = {
            span: f"Windows of {size.words}" if size else "Partial windows"
            for span, size in sizes_of(spans).items()
        }

    def title(position: Position) -> str:
        return (
            titles[MarkedWindow(position.window, position.partial)] if position.window else timeless
        )

    codes = Coded.of(map(title, columns.positions.values)).codes[columns.positions.codes]
    for part in _split(columns, codes):
        yield title(part.positions.values[0]), part


def _in_words(moment: datetime) -> str:
    return str(moment.date() if moment.time() == time.min else moment)


def _order(chart: Chart) -> tuple[object, ...]:
    """Named metrics come first, a report at a time: as numbered, or else by kind and from short
    windows to long."""
    labels, windows = chart.labels, {span.window for span in spans_of(chart.columns)}
    if not labels.metric:
        return True, labels.running, -len(windows)
    length = max((each.end - each.start for each in windows), default=timedelta.max)
    number = labels.metric_order is None, labels.metric_order or 0
    kind = COUNTS.index(labels.count or "active")
    return False, not labels.report, labels.report, number, kind, length, labels.metric
