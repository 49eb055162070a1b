"""A run's event files, sketched by a runner's workers in place of this process."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from dpsketch_beam import events
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.versions import check_unchanged
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.pieces import (
    Parcel,
    Piece,
    Workshop,
    decode_parcel,
    encode,
    gathered,
    is_abandoned,
    new_stamp,
    remove_half_written,
    take_pieces,
)
from dpsketch_beam.reports.sketching import Parts, Sketched, sketched_from, unlisted_counts
from dpsketch_beam.reports.sources import Task
from dpsketch_beam.reports.standing import Standing
from dpsketch_beam.storage import places

_FOLDER = "work/"
_PARTS_READ = "parts read"
_MEND = "Run this again."


@dataclasses.dataclass(frozen=True)
class Portion:
    """One worker reads this part of a task's files."""

    task: int
    span: Span
    source: events.EventSource

    def read(self, workshop: Workshop) -> Iterator[Piece | Parcel]:
        """Gives pieces, and last a parcel with the counts."""
        recipe, read, sketchers = (
            workshop.recipe,
            events.ReadCounts(),
            workshop.sketchers(self.span),
        )
        for batch in events.read_events(self.source, recipe.columns, recipe.reading, read):
            for sketcher in sketchers:
                sketcher.add(batch)
            if any(each.is_full for each in sketchers):
                yield from take_pieces(sketchers)
        yield from take_pieces(sketchers)
        counts = vars(read) | unlisted_counts(sketchers, workshop.keys) | {_PARTS_READ: 1}
        yield Parcel(counts=counts)


class Runner(Protocol):
    def __call__(self, workshop: Workshop, shares: Sequence[Portion]) -> None:
        """Reads the shares, stores their pieces, and calls `finish_task` for each task."""


def finish_task(workshop: Workshop, task: int, parcel: Parcel) -> None:
    workshop.folder.raw.create(_manifest_name(workshop, task), encode(parcel))


@contextlib.contextmanager
def sketched_by(
    runner: Runner, standing: Standing, recipe: DayRecipe, work: Sequence[tuple[Task, Parts]]
) -> Iterator[Callable[[int], Sketched]]:
    """Runs one job. The block may then ask for the result of each task, by its place in `work`."""
    report, folder = standing.report, standing.folder
    root = os.path.dirname(folder.raw.root)
    workshop = Workshop(root, standing.state.name, recipe, report.keys, f"{_FOLDER}{new_stamp()}.")
    shares = [
        Portion(number, Span(report.origin, task.until), _from_anywhere(part))
        for number, (task, parts) in enumerate(work)
        for part in parts
    ]

    def result(number: int) -> Sketched:
        task, parts = work[number]
        data = folder.raw.read(_manifest_name(workshop, number))
        parcel = Parcel() if data is None else decode_parcel(data)
        if parcel.counts.pop(_PARTS_READ, 0) < len(parts):
            raise DpSketchError(
                "the runner's job ended before it had sketched all the files. Nothing was "
                f"released. {_MEND}"
            )
        sketchers = gathered(folder, recipe, recipe.breakdowns, parcel, _MEND)
        return sketched_from(report, task, sketchers, parcel.counts)

    try:
        if shares:
            _run(runner, workshop, shares)
        yield result
    finally:
        for name in folder.raw.names(_FOLDER):
            if name.startswith(workshop.prefix) or is_abandoned(name):
                folder.raw.delete(name)
        remove_half_written(folder, _FOLDER)


def _run(runner: Runner, workshop: Workshop, shares: Sequence[Portion]) -> None:
    """A runner does not keep the type of a worker's error, so changed files are looked for here."""
    try:
        runner(workshop, shares)
    except DpSketchError:
        for path, version in {(each.source.path, each.source.file_version) for each in shares}:
            check_unchanged(path, version)
        raise


def _manifest_name(workshop: Workshop, task: int) -> str:
    run = workshop.prefix.removeprefix(_FOLDER)
    return f"{workshop.prefix}{task}.{run}manifest"


def _from_anywhere(source: events.EventSource) -> events.EventSource:
    """A worker has a working folder of its own."""
    if places.is_remote(source.path):
        return source
    return dataclasses.replace(source, path=os.path.join(os.getcwd(), source.path))
