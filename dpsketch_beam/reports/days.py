"""A report's days, as dates and as windows."""

import bisect
from datetime import date

from dpsketch_beam.periods import Period, Window, format_instant, parse_instant


class Days:
    """From `start` up to, and not including, `end`, by a zone's clocks."""

    def __init__(self, start: date, end: date, timezone: str) -> None:
        self.period = Period(1, "d", timezone)
        self.span = Window(parse_instant(start, timezone), parse_instant(end, timezone))
        self._windows = self.period.windows_between(*self.span)
        self.dates = [
            date.fromisoformat(format_instant(each.start, timezone)[:10]) for each in self._windows
        ]

    def window_of(self, day: date) -> Window:
        return self._windows[bisect.bisect_left(self.dates, day)]

    def within(self, window: Window) -> list[date]:
        return self.dates[self._place(window.start) : self._place(window.end)]

    def last_of(self, window: Window) -> date:
        """The day after which a window can be released."""
        return self.dates[self._place(window.end) - 1]

    def _place(self, instant: int) -> int:
        return bisect.bisect_left(self._windows, instant, key=lambda each: each.start)
