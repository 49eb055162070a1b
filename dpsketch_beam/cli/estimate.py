"""`dpsketch estimate`: stored sketches to estimates."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import Format, print_recorded, print_results
from dpsketch_beam.cli.recording import Recording
from dpsketch_beam.cli.sketch_paths import file_progress, open_stored
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.periods import Window
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.published import PublishedKorSketch
from dpsketch_beam.sketches.kor.union import union
from dpsketch_beam.storage.merging import StoredSketches
from dpsketch_beam.storage.offline_release import OfflineRelease
from dpsketch_beam.storage.results import (
    Row,
    RowLabels,
    clipped,
    group_order,
    json_lines,
    result_row,
)

_Estimates = Iterable[tuple[str | None, Window | None, Estimate, str | None]]
"""(key, window, estimate, what it measures)."""


def estimate(
    context: typer.Context,
    files: o.Files,
    epsilon: Annotated[
        float | None, typer.Option(help="The privacy to spend. Published sketches need none.")
    ] = None,
    window: o.WindowOption = None,
    timezone: o.StoredTimezone = None,
    merge_keys: o.MergeKeys = False,
    delta: o.Delta = o.DEFAULT_DELTA,
    keys: o.Keys = None,
    start: o.Start = None,
    end: o.End = None,
    form: o.FormatOption = Format.TABLE,
    ledger: o.LedgerPath = None,
    budget: o.Budget = None,
    refresh: o.Refresh = False,
    disjoint: o.Disjoint = False,
) -> None:
    """Merge stored sketches and estimate each group. Raw ones spend epsilon, through a ledger."""
    stored = open_stored(context.params)
    if stored.header.published:
        estimates = list(_from_published(stored))
        print_results(list(_rows(stored, estimates)), form)
        if drowned := sum(each.std_error > each.value / 2 for _, _, each, _ in estimates):
            tell(f"Noise has drowned {drowned:,} of these estimates: read the interval alone.")
        tell("These sketches were already published, so this spent nothing.")
        return
    release = OfflineRelease(stored, epsilon, delta)

    def draw() -> bytes:
        with file_progress(stored.paths) as advance:
            labels = RowLabels.of(release.plan, stored.selection.span, stored.timezone)
            rows = (labels.row(*each) for each in release.draw(advance))
            return "".join(json_lines(rows)).encode()

    result = Recording(ledger, budget, refresh).release_stored(
        release, {"command": "estimate"}, draw
    )
    print_recorded(result, form)


def _rows(stored: StoredSketches, estimates: _Estimates) -> Iterator[Row]:
    for key, window, value, measure in estimates:
        covered = clipped(window, stored.selection.span)
        yield result_row(key, covered, value, stored.timezone, measure=measure)


def _from_published(stored: StoredSketches) -> _Estimates:
    groups: dict[Any, list[tuple[str, Any]]] = {}
    for path, group, sketch in stored.records():
        groups.setdefault(group, []).append((path, sketch))
    for group in sorted(groups, key=lambda name: group_order(*name)):
        paths, sketches = zip(*groups[group], strict=True)
        try:
            yield group[0], group[1], _estimate_of_all(list(sketches)), sketches[0]._measure
        except MismatchError as error:
            names = " with ".join(list(dict.fromkeys(paths))[:3])
            raise DpSketchError(f"cannot combine {names}: {error}") from None


def _estimate_of_all(sketches: list[Any]) -> Estimate:
    if isinstance(sketches[0], PublishedKorSketch):
        return union(sketches)
    for other in sketches[1:]:
        sketches[0].merge(other)
    merged: Estimate = sketches[0].estimate()
    return merged
