"""Reading users' event files into Arrow batches, in bounded memory."""

from dpsketch_beam.events.files import EventSource, find_event_files
from dpsketch_beam.events.options import EventColumns, ReadOptions
from dpsketch_beam.events.reader import Tally, plan_reads, read_events

__all__ = [
    "EventColumns",
    "EventSource",
    "ReadOptions",
    "Tally",
    "find_event_files",
    "plan_reads",
    "read_events",
]
