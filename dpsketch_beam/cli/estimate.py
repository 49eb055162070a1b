"""`dpsketch estimate`: stored sketches to estimates."""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.destination import Destination
from dpsketch_beam.cli.output import OutputFormat
from dpsketch_beam.cli.recording import Recording
from dpsketch_beam.cli.sketch_paths import (
    check_covered,
    check_nothing_to_spend,
    open_stored,
    reading,
    request_for,
)
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.published import PublishedKorSketch
from dpsketch_beam.sketches.kor.union import union
from dpsketch_beam.storage.merging import StoredSketches
from dpsketch_beam.storage.offline_release import OfflineRelease
from dpsketch_beam.storage.result_columns import CodedColumn
from dpsketch_beam.storage.results import ResultRows, RowLabels

_Measured = tuple[Group, Estimate, str | None]
"""Holds a group, its estimate, and what that measures if it is no plain count."""


def estimate(
    context: typer.Context,
    files: o.Files,
    epsilon: Annotated[
        float | None, typer.Option(help="The privacy to spend. Published sketches need none.")
    ] = None,
    window: o.WindowOption = None,
    every: o.Every = None,
    timezone: o.StoredTimezone = None,
    merge_keys: o.MergeKeys = False,
    rollup: o.Rollup = False,
    protect: o.Protect = None,
    delta: o.Delta = o.DEFAULT_DELTA,
    noise: o.NoiseOption = None,
    assume_keys_per_id: o.AssumeKeysPerId = None,
    keys: o.KeysOption = None,
    start: o.Start = None,
    end: o.End = None,
    allow_missing: o.AllowMissing = False,
    buckets: o.StoredBuckets = None,
    form: o.FormatOption = OutputFormat.TABLE,
    out: o.ResultsOut = None,
    ledger: o.LedgerPath = None,
    budget: o.BudgetOption = None,
    refresh: o.Refresh = False,
    disjoint: o.Disjoint = False,
) -> None:
    """Merge stored sketches and estimate each group. Raw ones spend epsilon, through a ledger."""
    stored = open_stored(context.params)
    check_covered(stored, allow_missing)
    destination = Destination.checked(form, out, [*stored.given, ledger])
    if stored.header.published:
        check_nothing_to_spend(context.params)
        with reading(stored) as advance:
            estimates = list(_from_published(stored, advance))
        destination.send(_rows(stored, estimates).dicts())
        if drowned := sum(each.std_error > each.value / 2 for _, each, _ in estimates):
            tell(f"Noise has drowned {drowned:,} of these estimates: read the interval alone.")
        tell("These sketches were already published, so this spent nothing.")
        return
    release = OfflineRelease.planned(stored, request_for(stored, context.params), rollup=rollup)

    def draw() -> bytes:
        with reading(stored) as advance:
            labels = RowLabels.of(release.plan, stored.span, stored.timezone, stored.where)
            return labels.rows(release.draw(advance)).json_lines()

    result = Recording(ledger, budget, refresh).release_stored(
        [stored], release.plan, {"command": "estimate"}, draw
    )
    destination.send_recorded(result)


def _rows(stored: StoredSketches, estimates: Sequence[_Measured]) -> ResultRows:
    columns = stored.header.key_columns if stored.header.keyed else ()
    labels = RowLabels(stored.timezone, columns, covered=stored.span, where=stored.where)
    measures = CodedColumn.of(measure for _, _, measure in estimates)
    return labels.rows((each[:2] for each in estimates), {"measure": measures})


def _from_published(stored: StoredSketches, advance: Callable[[int], None]) -> Iterator[_Measured]:
    groups: dict[Group, list[tuple[str, Any]]] = {}
    for path, (key, window), sketch in stored.records(advance=advance):
        group = Group(key if stored.header.keyed else NO_KEY, window)
        groups.setdefault(group, []).append((path, sketch))
    for group in sorted(groups, key=Group.order):
        paths, sketches = zip(*groups[group], strict=True)
        try:
            yield group, _estimate_of_all(list(sketches)), sketches[0]._measure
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
