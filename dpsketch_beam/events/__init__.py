"""Reads users' event files into Arrow batches, in bounded memory."""

from dpsketch_beam.events.column_search import check_columns
from dpsketch_beam.events.columns import (
    FEATURE_COLUMN,
    ID_COLUMN,
    TIME_COLUMN,
    VALUE_COLUMN,
    EventColumns,
    mark_column,
)
from dpsketch_beam.events.counts import ReadCounts, reading_warnings
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.finding import find_event_files
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.reader import plan_reads, read_events
from dpsketch_beam.events.rows import EmptyFileError
from dpsketch_beam.events.versions import FileChangedError

# An example pipeline of version 0.2.0 used this name, so programs that copied it still do.
Tally = ReadCounts

__all__ = [
    "FEATURE_COLUMN",
    "ID_COLUMN",
    "TIME_COLUMN",
    "VALUE_COLUMN",
    "EmptyFileError",
    "EventColumns",
    "EventSource",
    "FileChangedError",
    "ReadCounts",
    "ReadOptions",
    "Tally",
    "check_columns",
    "find_event_files",
    "mark_column",
    "plan_reads",
    "read_events",
    "reading_warnings",
]
