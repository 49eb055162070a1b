"""From a column of times to each row's windows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window, instants_from_wall
from dpsketch_beam.release.layout import Calendar, Grid, Layout, Rolling
from dpsketch_beam.tables.codes import Codes, dense_codes

LATEST_MICROS = 253_402_300_800 * 10**6  # The year 10,000 starts here.


def micros_in(column: Any, name: str, timezone: str) -> NDArray[np.int64]:
    """Numbers are seconds since 1970, as in Beam. A date is its first moment in the time zone."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        zone = getattr(column.type, "tz", None)
        times = np.asarray(column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64()))
        return instants_from_wall(times, timezone) if pa.types.is_date(column.type) else times
    if not pa.types.is_integer(column.type) and not pa.types.is_floating(column.type):
        raise DpSketchError(f"the time column {name!r} holds {column.type}. Cast it to timestamp.")
    seconds = column.to_numpy()
    if not np.all(np.abs(seconds.astype(np.float64)) < LATEST_MICROS / 1e6):
        raise DpSketchError(f"the time column {name!r} is not in seconds. Cast it to timestamp.")
    if seconds.dtype.kind == "f":
        return np.asarray(np.floor(seconds.astype(np.float64) * 1e6), np.int64)
    return np.asarray(seconds.astype(np.int64) * 10**6)


def assign_windows(
    layout: Layout, times: NDArray[np.int64]
) -> Iterator[tuple[Codes, Sequence[Window]]]:
    """Yields each row's code and the windows, once for each window that a row can be in.

    A code one past the last is in none. For rolling windows these are the panes.
    """
    if isinstance(layout, Calendar | Rolling):
        yield (layout.period if isinstance(layout, Calendar) else layout.pane).assign(times)
        return
    assert isinstance(layout, Grid)
    size, step, shifted = layout.size, layout.step, times - layout.offset
    steps = shifted // step
    codes, used = dense_codes(steps)
    for back in range(layout.overlap):
        starts = ((used - back) * step + layout.offset).tolist()
        windows = [Window(start, start + size) for start in starts]
        if size >= (back + 1) * step:
            yield codes, windows
        else:  # The window ends within the step.
            held = shifted - (steps - back) * step < size
            yield np.where(held, codes, np.int32(len(used))), windows
