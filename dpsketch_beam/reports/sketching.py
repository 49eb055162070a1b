"""Reading event files into a batch's stored days, and what the operator hears of that."""

import collections
import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date

from dpsketch_beam import events
from dpsketch_beam.events.declared import check_listed_booleans
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.reports.day_files import DayRecipe, DaySketcher
from dpsketch_beam.reports.index import Index
from dpsketch_beam.reports.report_file import Keys, Report
from dpsketch_beam.reports.sources import Task
from dpsketch_beam.storage.provenance import check_id_forms

Parts = list[events.EventSource]
_UNLISTED_IN = "unlisted in "


@dataclasses.dataclass
class Sketched:
    """Holds what reading one batch gave. The counts are exact, and so for the operator alone."""

    files: Iterable[tuple[Breakdown, date, bytes]]
    """These can be taken once."""
    days: set[date]
    """These days have an event that passes the report's filter."""
    counts: collections.Counter[str]
    """These are the fields of the readers' counts, and "unlisted"."""
    spellings: dict[str, set[str]]
    """Each key column had these values, of those that resemble a listed one."""


def plan_tasks(
    report: Report, recipe: DayRecipe, index: Index, tasks: Sequence[Task]
) -> list[Parts]:
    """Checks every file's format and columns before any long work starts."""
    planned = [_plan_reads(report, recipe, task) for task in tasks]
    parts = [part for each in planned for part in each]
    if any(not part.is_empty for part in parts):
        index.columns = sorted(events.check_columns(parts, known=index.columns))
    check_listed_booleans(parts, report.keys)
    return planned


def check_forms_agree(index: Index, tasks: Iterable[tuple[Task, set[int]]]) -> None:
    """Refuses tasks whose ids have another form than those of the batches that will stay."""
    new = list(tasks)
    replaced = {id(task.earlier) for task, _ in new if not task.is_added}
    kept = (batch.id_forms for batch in index.batches if id(batch) not in replaced)
    check_id_forms(set[int]().union(*kept, *(forms for _, forms in new)))


def sketch_task(
    report: Report,
    recipe: DayRecipe,
    secret: bytes,
    task: Task,
    parts: Parts,
    advance: Callable[[int], None],
) -> Sketched:
    span, read = Span(report.origin, task.until), events.ReadCounts()
    sketchers = [DaySketcher(recipe, each, span, secret) for each in recipe.breakdowns]
    for part in parts:
        for batch in events.read_events(part, recipe.columns, recipe.reading, read):
            for sketcher in sketchers:
                sketcher.add(batch)
        advance(part.size)
    counts = vars(read) | unlisted_counts(sketchers, report.keys)
    return sketched_from(report, task, sketchers, counts)


def unlisted_counts(sketchers: Iterable[DaySketcher], keys: Keys) -> dict[str, int]:
    """Each breakdown has a count of its own, so that those of many workers add up."""
    return {_UNLISTED_IN + each.breakdown.name: each.unlisted_rows(keys) for each in sketchers}


def sketched_from(
    report: Report, task: Task, sketchers: Sequence[DaySketcher], read: Mapping[str, int]
) -> Sketched:
    """The sketchers have taken all of the task's events, and `read` has the counts of that."""
    span, counts = Span(report.origin, task.until), collections.Counter[str]()
    for name, count in read.items():
        name = "unlisted" if name.startswith(_UNLISTED_IN) else name
        counts[name] = max(counts[name], count)
    spellings = collections.defaultdict[str, set[str]](set)
    for sketcher in sketchers:
        for column in (each for each in sketcher.breakdown.by if each in report.keys):
            values, listed = sketcher.values_of(column), set(report.keys[column])
            spellings[column] |= (values & listed) | _resembling(values - listed, listed)

    def files() -> Iterator[tuple[Breakdown, date, bytes]]:
        # A date's own file is written even if it is empty, to show that the day is covered.
        own = {task.dated} if task.dated and span.start <= task.dated < span.end else set()
        for each in sketchers:
            yield from ((each.breakdown, day, each.take(day)) for day in sorted(each.days() | own))

    days = {day for each in sketchers for day in each.days()}
    return Sketched(files(), days, counts, dict(spellings))


def misspelled_keys(keys: Keys, index: Index) -> Iterator[str]:
    """Warns of each listed key that no event has had, while another spelling of it did occur."""
    for column, listed in keys.items():
        met = set(index.spellings.get(column, ()))
        others = {_folded(each): each for each in sorted(met - set(listed))}
        for value in (each for each in listed if others and each not in met):
            if other := others.get(_folded(value)):
                yield (
                    f"Warning: no event has had {value!r}, which keys.{column} lists, but some "
                    f"have had {other!r}. List the key as the events spell it."
                )


def _plan_reads(report: Report, recipe: DayRecipe, task: Task) -> Parts:
    if not task.listing.paths:
        return []
    try:
        paths = task.listing.paths
        return events.plan_reads(paths, recipe.columns, recipe.reading, check_columns=False)
    except events.EmptyFileError:
        if report.events.ready is None:
            raise
        return []


def _resembling(values: set[str], listed: set[str]) -> set[str]:
    alike = set(map(_folded, listed)) if values else set()
    return {each for each in values if _folded(each) in alike}


def _folded(value: str) -> str:
    """Drops what spellings of one key differ in: case, accents, punctuation and leading zeros."""
    bare = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", value.casefold()))
    return bare.lstrip("0") or value
