"""A report's rows as Arrow tables: made when they are drawn, and labelled when shown."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.metrics.kind import Kind, RowBlock
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.state import State, TextKey
from dpsketch_beam.reports.terms import guarantee_of
from dpsketch_beam.sketches.kor.touched_count import Figures
from dpsketch_beam.storage.result_columns import CodedColumn
from dpsketch_beam.storage.results import RowLabels, time_text

DUE = "due"
"""This column has the ordinal of the day after a row's last. It is never shown."""
_TEXT, _NUMBER, _FLAG = pa.dictionary(pa.int32(), pa.string()), pa.float64(), pa.bool_()
_FIELDS = {
    **dict.fromkeys(("key", "window_start", "window_end"), _TEXT),
    **dict.fromkeys(("estimate", "low", "high", "epsilon", "delta"), _NUMBER),
    **{"unit": _TEXT, "running": _FLAG, "title": _TEXT, "metric": _TEXT},
    **{"metric_order": pa.int64(), "count": _TEXT, "sampled": _FLAG, "guarantee": _TEXT},
    **{"by": _TEXT, "every": _TEXT, "partial": _FLAG, "unclamped": _NUMBER},
    **dict.fromkeys(("rate", "rate_low", "rate_high", "cohort_size"), _NUMBER),
    **dict.fromkeys(("part", "cohort_start", "of", "to", "where", "among", "id_means"), _TEXT),
    **dict.fromkeys(("report", "term_start", "term_end"), _TEXT),
    **dict.fromkeys(("epsilon_so_far", "delta_so_far"), _NUMBER),
}
_OWN_FIGURES = ("rate", "rate_low", "rate_high", "cohort_size")

Shown = Sequence[tuple[list[TextKey], RowBlock]]


def term_rows(report: Report, recipe: DayRecipe, state: State, kind: Kind, shown: Shown) -> Any:
    assert state.term is not None
    term, metric = state.term, kind.metric
    extra = {
        "where": " and ".join(recipe.stated_where(metric.where)),
        "among": " and ".join(recipe.stated(metric.among)),
        "id_means": report.events.id_means,
        "report": state.name,
        "term_start": str(term.span.start),
        "term_end": str(term.span.end),
    }
    so_far = {"epsilon_so_far": term.epsilon_so_far, "delta_so_far": term.delta_so_far}
    labels = {name: text for name, text in extra.items() if text} | so_far
    return metric_rows(recipe, kind, shown, guarantee_of(report, state), labels)


def metric_rows(
    recipe: DayRecipe, kind: Kind, shown: Shown, guarantee: Guarantee, labels: Mapping[str, Any]
) -> Any:
    metric, zone, blocks = kind.metric, recipe.reading.timezone, [block for _, block in shown]
    places: dict[TextKey, int] = {}
    codes_of_list: dict[int, Any] = {}
    for groups, _ in shown:
        if id(groups) not in codes_of_list:
            codes = [places.setdefault(group, len(places)) for group in groups]
            codes_of_list[id(groups)] = np.array(codes, np.intp)

    def joined(name: str) -> Any:
        return np.concatenate(
            [block.columns.get(name, block.columns["estimate"]) for block in blocks]
        )

    is_shown = ~np.isnan(joined("low"))
    key_codes = np.concatenate([codes_of_list[id(groups)] for groups, _ in shown])[is_shown]
    block_codes = np.repeat(np.arange(len(blocks)), [len(groups) for groups, _ in shown])[is_shown]
    # A column's dictionary is public, so its keys and their order follow from the shown rows alone.
    shown_keys = pa.array(key_codes).dictionary_encode()
    used, key_codes = shown_keys.dictionary.to_pylist(), shown_keys.indices.to_numpy()
    all_keys = list(places)
    is_plain = len(metric.by) == 1 and not metric.rollup
    keys = [all_keys[at][0] if is_plain else all_keys[at] for at in used] if metric.by else [NO_KEY]

    def of_blocks(values: list[Any]) -> CodedColumn:
        return CodedColumn(values, block_codes)

    starts = [each.cohort and recipe.window_of(Span(each.cohort, each.cohort)) for each in blocks]
    extra = {
        "metric": metric.name,
        "count": metric.count,
        "sampled": _is_sampled(kind) or None,
        "partial": of_blocks([each.is_partial or None for each in blocks]),
        "part": of_blocks([each.part for each in blocks]),
        "cohort_start": of_blocks([each and time_text(each.start, zone) for each in starts]),
        "of": metric.of,
        "to": metric.to,
        DUE: of_blocks([each.window.end.toordinal() for each in blocks]),
        **{name: joined(name)[is_shown] for name in _OWN_FIGURES if name in blocks[0].columns},
        **labels,
    }
    value, low, high, unclamped = (
        joined(name)[is_shown] for name in ("estimate", "low", "high", "unclamped")
    )
    maker = RowLabels(zone, metric.by, metric.rollup, None, metric.every, kind.is_running)
    windows = of_blocks([recipe.window_of(each.window) for each in blocks])
    figures = Figures(value, low, high, high, unclamped)
    return maker.rows_of_figures(
        CodedColumn(keys, key_codes), windows, figures, guarantee, extra
    ).table()


def labelled(rows: Any, report: Report) -> Any:
    """Gives the rows every field, the file's title and order, and that order within each day."""
    names = rows["metric"].combine_chunks() if len(rows) else pa.array([], _TEXT)
    order = {metric.name: at for at, metric in enumerate(report.metrics, 1)}
    for name in sorted(names.dictionary.to_pylist()):  # Metrics that were removed come last.
        order.setdefault(name, len(order) + 1)
    places = pa.array(map(order.get, names.dictionary.to_pylist()), pa.int64()).take(names.indices)
    title = pa.array([report.title], pa.string()).dictionary_encode().take(np.zeros(len(rows), int))
    own = {"metric_order": places, "title": title}
    columns = {
        name: own[name]
        if name in own
        else rows[name]
        if name in rows.column_names
        else pa.nulls(len(rows), kind)
        for name, kind in _FIELDS.items()
    }
    if not len(rows):
        return pa.table(columns)
    due, metric = rows[DUE].to_numpy(), places.to_numpy()
    is_sorted = (np.diff(due * (len(order) + 1) + metric) >= 0).all()
    return pa.table(columns) if is_sorted else pa.table(columns).take(np.lexsort((metric, due)))


def packed_rows(rows: Any) -> bytes:
    """Stores a table as an Arrow stream."""
    rows, file = rows.unify_dictionaries().combine_chunks(), pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(file, rows.schema, options=options) as writer:
        writer.write_table(rows)
    return bytes(file.getvalue())


def unpacked_rows(data: bytes | memoryview) -> Any:
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


def rows_after(rows: Any, ordinal: int) -> Any:
    """Dictionaries are made anew, or they would grow for as long as the report runs."""
    if not len(rows) or pc.min(rows[DUE]).as_py() > ordinal:
        return rows
    kept = rows.filter(pc.greater(rows[DUE], ordinal)).unify_dictionaries().combine_chunks()
    return pa.table({name: _compacted(kept[name].combine_chunks()) for name in kept.column_names})


def _compacted(column: Any) -> Any:
    if not pa.types.is_dictionary(column.type):
        return column
    used = column.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, column.dictionary.take(used.dictionary))


def _is_sampled(kind: Kind) -> bool:
    sides = [getattr(kind, field.name) for field in dataclasses.fields(kind)]
    return any(each.metric.keys_a_day for each in (kind, *sides) if isinstance(each, Kind))
