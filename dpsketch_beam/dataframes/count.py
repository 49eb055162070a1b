"""`count_distinct`: the options of `dpsketch count`, for a table in memory."""

import datetime
import logging
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

from dpsketch_beam.dataframes.loops import warn_if_looped
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period, parse_span, zone_name
from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.release.groups import Listing, check_listed_size
from dpsketch_beam.release.layout import layout_of
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import DEFAULT_DELTA, Bound, Measure, Request, Shape
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.results import RowLabels, check_key_names
from dpsketch_beam.tables.tally import Tally

_Frame = TypeVar("_Frame")
_LOG = logging.getLogger(__name__)


def count_distinct(
    frame: _Frame,
    *,
    id: str | Iterable[str],
    epsilon: float | None = None,
    delta: float | None = None,
    budget: Share | None = None,
    key: str | Iterable[str] | None = None,
    time: str | Iterable[str] | None = None,
    window: str | None = None,
    every: str | None = None,
    timezone: str = "UTC",
    rollup: bool = False,
    where: str | Iterable[str] | None = None,
    protect: str | None = None,
    noise: str | None = None,
    keys: Iterable[Any] | Mapping[str, Iterable[Any]] | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    max_keys_per_id: Bound = None,
    max_windows_per_id: Bound = None,
    assume_keys_per_id: int | None = None,
    running: bool = False,
    weight: str | None = None,
    buckets: int = MAX_BUCKETS,
) -> _Frame:
    """Counts the distinct ids in a pandas, Polars or Arrow table privately, as a table of its kind.

    The result has a row for each released group: the `key` columns, `rolled_up` under `rollup`,
    `window_start` and `window_end` if there is a `time`, `estimate` with its 95% interval from
    `low` to `high`, and the guarantee. Under a bound it also has `sampled`. For listed groups it
    has `unclamped`: the negative value, where that was raised to 0. Every call spends again.

    Pass the whole table, and name its groups with `key` and `window`. A loop over `groupby` shows
    which groups exist, which no guarantee covers.

    Args:
        frame: The events, one to a row.
        id: The column of ids, or several columns that make one id together.
        epsilon: The privacy to spend. Lower is more private, and noisier.
        delta: The chance that the guarantee may fail, 1e-8 by default. It pays for withholding
            small groups where they are not listed, or for Gaussian noise.
        budget: A share of a `Budget`, in place of epsilon and delta.
        key: The column or columns to count by.
        time: The column of event times, or a date's and a time's.
        window: The length of a window, such as "1d" or "1mo", or "all".
        every: The step of rolling windows. It needs `start` and `end`.
        timezone: The zone whose clocks cut the windows.
        rollup: Whether to add subtotals for the leading key columns, and the total.
        where: Filters that each row must pass, such as "event=purchase".
        protect: "id" makes epsilon cover an id in all of its groups together, not in each.
        noise: "laplace", "gaussian" or "shared". By default the plan takes the best that it may.
        keys: The public keys, which all show. For several columns, give a list for each.
        start: The first moment that is counted. With `end`, it makes the windows public.
        end: The first moment that is not counted.
        max_keys_per_id: The most keys that an id is counted in, in each window, or "auto".
        max_windows_per_id: The most windows that an id is counted in, or "auto".
        assume_keys_per_id: Your promise that no id has more keys. The guarantee rests on it.
        running: Whether to count the ids since `start`, after each window.
        weight: A column with each id's public weight, in (0, 1].
        buckets: The size of the sketches.
    """
    # Only those who count a table pay for pyarrow.
    from dpsketch_beam.dataframes import kinds, result_table
    from dpsketch_beam.dataframes.reading import FrameEvents
    from dpsketch_beam.tables.in_process import release_tables

    kind, timezone = kinds.kind_of(frame), zone_name(timezone)
    span = parse_span(start, end, timezone)
    period = None if window in (None, "all") else Period.parse(str(window), timezone)
    if not time and (period or span):
        raise DpSketchError("window, start and end need time, the column of event times.")
    if time and not window and not span:
        raise DpSketchError('time needs window, such as "1d" or "all".')
    if keys is not None and not key:
        raise DpSketchError("keys needs key, the column that holds them.")
    events = FrameEvents.of(kind, id, key, time, weight, where, timezone)
    check_key_names(events.key_names)
    layout = layout_of(period, every, span)
    check_listed_size(keys, events.key_names, layout, span)
    request = Request(
        epsilon,
        DEFAULT_DELTA if delta is None and budget is None else delta,
        budget,
        protect,
        noise,
        Listing(events.listed(keys, rollup), span),
        max_keys_per_id,
        max_windows_per_id,
        assume_keys_per_id,
    )
    shape = Shape(
        KorSketch(buckets, weighted=weight is not None),
        bool(events.keys),
        layout,
        Measure.TOTAL if running else Measure.ESTIMATE,
        events.key_names,
        rollup,
        has_ids=True,
        is_drawn_at_once=True,
    )
    warn_if_looped(frame)
    plan = make_plan(request, shape)
    released, tally = release_tables(plan, events.columns, [events.table], events.weight)
    tally.dropped_by_where = events.filtered
    _tell_operator(tally, events.table.num_rows + events.filtered)
    rows = RowLabels.of(plan, span, timezone).rows(released)
    table = result_table.table_of(rows, events.keys, has_windows=bool(shape.layout or span))
    return cast(_Frame, kind.of_arrow(table))


def _tell_operator(tally: Tally, rows: int) -> None:
    """Logs a warning if the counts leave out something that the caller did not ask them to."""
    losses = {
        "rows that lack an id, a time or a weight": tally.skipped_incomplete,
        "rows by where": tally.dropped_by_where,
        "rows outside the listed keys or times": tally.dropped_unlisted,
        f"of {tally.bounded_pairs:,} pairs of an id and a group, by the bounds": (
            tally.dropped_by_bounds
        ),
    }
    left_out = "".join(f" Left out {count:,} {what}." for what, count in losses.items() if count)
    is_nothing_left = rows and tally.dropped_by_where + tally.dropped_unlisted == rows
    is_surprising = tally.skipped_incomplete or tally.dropped_by_bounds or is_nothing_left
    level = logging.WARNING if is_surprising else logging.INFO
    _LOG.log(level, "Read %s rows.%s (Exact, so for the operator only.)", f"{rows:,}", left_out)
