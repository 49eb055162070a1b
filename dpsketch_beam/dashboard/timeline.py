"""Works out, from their bounds alone, what size windows are and where some are missing."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from dpsketch_beam.dashboard.results import Window

_DAY = timedelta(days=1)
_CLOCK_CHANGE = timedelta(hours=1)
_UNITS = (("week", 604800), ("day", 86400), ("hour", 3600), ("minute", 60))
# Above a long month over a short one (31/28), and below two steps.
_STEPS_THAT_MAKE_A_GAP = 1.5


def window_sizes(windows: Collection[Window]) -> dict[Window, str]:
    """Each window's size in words, such as "1 day".

    February is both a month and four weeks, so a window takes the size that most others share.
    """
    jumps = {window.end: _clock_jump(window) for window in windows if _clock_jump(window)}
    readings = {
        window: _possible_sizes(window, jumps.get(window.start, timedelta())) for window in windows
    }
    votes = Counter(size for sizes in readings.values() for size in set(sizes))
    return {window: max(sizes, key=votes.__getitem__) for window, sizes in readings.items()}


def _clock_jump(window: Window) -> timedelta:
    start, end = window
    return (end.replace(tzinfo=None) - start.replace(tzinfo=None)) - (end - start)


def _possible_sizes(window: Window, jump_before: timedelta) -> list[str]:
    start, end = window
    elapsed = end - start
    sizes = []
    months = (end.year - start.year) * 12 + end.month - start.month
    if months and _opens_month(start) and _opens_month(end):
        sizes.append(_counted(months, "month"))
    days = round(elapsed / _DAY) * _DAY
    if days and abs(elapsed - days) <= _CLOCK_CHANGE:
        sizes.append(_duration_in_words(days))
    # When 02:00 is skipped, the two hours from 02:00 are written as 03:00 to 04:00.
    lengths = (elapsed, elapsed + _clock_jump(window), elapsed + jump_before)
    return sizes + [_duration_in_words(length) for length in lengths]


def _opens_month(time: datetime) -> bool:
    # Where clocks go forward at midnight, a day starts at 01:00.
    return time.day == 1 and time.hour <= 1


def _duration_in_words(duration: timedelta) -> str:
    seconds = duration.total_seconds()
    unit, length = next((each for each in _UNITS if seconds % each[1] == 0), ("second", 1))
    return _counted(seconds / length, unit)


def _counted(count: float, unit: str) -> str:
    return f"{count:.15g} {unit}{'' if count == 1 else 's'}"


def size_when_whole(partial: Window, sizes: Mapping[Window, str]) -> str | None:
    """The size of the nearest whole window that is longer, if there is one."""
    longer = (each for each in sizes if each.end - each.start > partial.end - partial.start)
    nearest = min(longer, key=lambda each: abs(each.start - partial.start), default=None)
    return nearest and sizes[nearest]


def compared_with(windows: Sequence[Window]) -> Window | None:
    """For the last of these sorted windows: the one that ends as it starts, else the one before."""
    earlier = windows[:-1]
    adjoining = (each for each in earlier if each.end == windows[-1].start)
    return next(adjoining, earlier[-1] if earlier else None)


def overlap(windows: Sequence[Window]) -> bool:
    """Whether any of these sorted windows starts before the one before it ends."""
    return any(later.start < earlier.end for earlier, later in pairwise(windows))


def followed_by_gap(windows: Sequence[Window], step: timedelta | None) -> set[Window]:
    """Those of these sorted windows after which at least one window is missing."""
    if step is None and not overlap(windows):
        return {earlier for earlier, later in pairwise(windows) if later.start > earlier.end}
    steps = {earlier: later.end - earlier.end for earlier, later in pairwise(windows)}
    # Where the rows do not state the step, the shortest one stands in for it.
    longest_whole_step = (step or min(steps.values())) * _STEPS_THAT_MAKE_A_GAP
    return {window for window, each in steps.items() if each > longest_whole_step}
