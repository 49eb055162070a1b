"""Finds the watermark with timers that no element sets, so that no one's events have a say."""

import dataclasses
from typing import Any

from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.periods import parse_instant
from dpsketch_beam.release.layout import TICK, Calendar, Grid, Layout, Rolling
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule


@dataclasses.dataclass(frozen=True)
class Ladder:
    """A timer tells only that the watermark has passed it. So rung k waits about 2^k windows
    ahead, and a leap of the watermark is measured in a few rounds.

    The lowest rung waits at the next closing, and holds the later steps' watermark there. Times
    are microseconds. Each timer is set `offset` after the time that it stands for.
    """

    schedule: ClosingSchedule
    layout: Grid | Calendar
    offset: int
    first: int = parse_instant("1900-01-01")
    last: int = parse_instant("9000-01-01")

    @classmethod
    def over(cls, schedule: ClosingSchedule, layout: Layout | None, offset: int) -> "Ladder | None":
        """Returns None if the windows follow no known pattern."""
        layout = Calendar(layout.pane) if isinstance(layout, Rolling) else layout
        return cls(schedule, layout, offset) if isinstance(layout, Grid | Calendar) else None

    def reached(self, fired_at: Any, known: int | None) -> int:
        """Returns how far the watermark has come, now that a timer has fired."""
        return max(int(fired_at.micros) - self.offset, self.first if known is None else known)

    def set(self, timer: Any, watermark: int | None, fired: str | None = None) -> int | None:
        """Sets the rungs up to the one that `fired`, or all. Returns the lowest timer's time."""
        watermark = self.first if watermark is None else watermark
        if watermark >= self.last:
            return None
        layout = self.layout
        length = layout.step if isinstance(layout, Grid) else layout.period.length
        step = -(-length // TICK) * TICK
        top = ((self.last - self.first) // step).bit_length() if fired is None else int(fired)
        closes = self.schedule.next_closing(layout, watermark)
        for rung in range(top + 1):
            time = min(closes + (2**rung - 1) * step, self.last) + self.offset
            timer.set(Timestamp(micros=time), dynamic_timer_tag=str(rung))
        return min(closes, self.last) + self.offset
