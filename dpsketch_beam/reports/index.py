"""The index of a report's stored days: the files that they come from, and which are whole.

As in `state`, the names of the fields are the stored format.
"""

import dataclasses
from collections.abc import Iterator
from datetime import date

from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.reports.report_file import Keys
from dpsketch_beam.reports.state import StoredFile


@dataclasses.dataclass
class Batch:
    """A batch is the files that a pattern matched for a date, or a pipeline's delivery of a day.

    The events of files may be of any day. Each counts on the day of its own time.
    """

    dated: date | None
    """This is None if the pattern has no date, and its files hold every day."""
    pattern: int
    """Pipelines have the negative numbers."""
    names: list[str] | None
    """These are digests of the files' names. A version 1 folder did not keep them."""
    version: str
    """For a delivery, this is the name of its manifest."""
    size: int
    until: date
    """Events of this day and later ones were left out."""
    days: dict[str, dict[date, StoredFile]] = dataclasses.field(default_factory=dict)
    """Each breakdown's files are listed under its name."""
    days_with_events: list[date] = dataclasses.field(default_factory=list)
    id_forms: list[int] = dataclasses.field(default_factory=list)
    is_gone: bool = False
    """A run has found none of its files."""
    is_closed: bool = False
    """Later files were added beside it, so nothing replaces it."""


@dataclasses.dataclass
class OldDays:
    """A version 1 folder stored only the listed keys, in the days before `until`."""

    keys: Keys
    until: date


@dataclasses.dataclass
class Streamed:
    """A pipeline's stream delivered these breakdowns with its latest day."""

    day: date
    breakdowns: list[str]


@dataclasses.dataclass
class Index:
    patterns: dict[int, str] = dataclasses.field(default_factory=dict)
    batches: list[Batch] = dataclasses.field(default_factory=list)
    whole_from: dict[str, date] = dataclasses.field(default_factory=dict)
    """Each breakdown has all the events of this day and later ones."""
    old_days: dict[str, OldDays] = dataclasses.field(default_factory=dict)
    columns: list[str] = dataclasses.field(default_factory=list)
    """Some file has had each of these columns."""
    spellings: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """Each key column has had these values, of those that resemble a listed one."""
    pipelines: list[str] = dataclasses.field(default_factory=list)
    """The batches of the first have the pattern -1, those of the second -2, and so on."""
    streamed: dict[str, Streamed] = dataclasses.field(default_factory=dict)

    def number_of(self, pipeline: str) -> int:
        """A pipeline that is new gets the next number."""
        if pipeline not in self.pipelines:
            self.pipelines.append(pipeline)
        return ~self.pipelines.index(pipeline)

    def deliveries(self) -> dict[tuple[str, date], Batch]:
        """Lists each pipeline's batch of each day."""
        batches = (each for each in self.batches if each.pattern < 0)
        return {(self.pipelines[~at.pattern], at.dated): at for at in batches if at.dated}

    def first_whole_day(self, breakdown: Breakdown, keys: Keys) -> date:
        """Returns the day from which the stored days can serve these keys."""
        days = []
        for each in breakdown.with_sampling_base():
            days.append(self.whole_from.get(each.name, date.max))
            if (old := self.old_days.get(each.name)) and not lists_all(old.keys, keys):
                days.append(old.until)
        return max(days)

    def files(self) -> Iterator[StoredFile]:
        return (file for at in self.batches for days in at.days.values() for file in days.values())


def lists_all(stored: Keys | None, wanted: Keys) -> bool:
    """Tells whether cells that were cut to the `stored` keys hold all the `wanted` ones."""
    lists = (stored or {}).items()
    return all(column in wanted and set(wanted[column]) <= set(own) for column, own in lists)
