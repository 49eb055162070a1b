"""Reading users' event files into Arrow batches, in bounded memory."""

from dpsketch_beam.events.cleaning import Tally
from dpsketch_beam.events.columns import (
    FEATURE_COLUMN,
    ID_COLUMN,
    TIME_COLUMN,
    VALUE_COLUMN,
    EventColumns,
    mark_column,
)
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.finding import find_event_files
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.reader import plan_reads, read_events
from dpsketch_beam.events.versions import FileChangedError

__all__ = [
    "FEATURE_COLUMN",
    "ID_COLUMN",
    "TIME_COLUMN",
    "VALUE_COLUMN",
    "EventColumns",
    "EventSource",
    "FileChangedError",
    "ReadOptions",
    "Tally",
    "find_event_files",
    "mark_column",
    "plan_reads",
    "read_events",
]
