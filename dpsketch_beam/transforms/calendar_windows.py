"""Windows by a time zone's clocks."""

from typing import Any

from apache_beam.coders.coders import IntervalWindowCoder
from apache_beam.transforms.window import IntervalWindow, NonMergingWindowFn
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.periods import Period


class CalendarWindows(NonMergingWindowFn):
    """Cuts windows such as "1d", "1w" (from Monday) or "1mo" by the clocks of a time zone."""

    def __init__(self, period: str, timezone: str = "UTC") -> None:
        self.period = Period.parse(period, timezone)

    def assign(self, context: Any) -> list[Any]:
        start, end = self.period.window_at(context.timestamp.micros)
        return [IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))]

    def get_window_coder(self) -> Any:
        return IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalendarWindows) and self.period == other.period

    def __hash__(self) -> int:
        return hash(self.period)
