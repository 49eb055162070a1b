"""`dpsketch compare`: the overlap of two sets, or the distance of two published vectors."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any

import typer

import dpsketch_beam as dps
from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import OutputFormat, print_recorded, print_results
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
from dpsketch_beam.sketches.projection import PublishedProjection
from dpsketch_beam.storage.merging import StoredSketches
from dpsketch_beam.storage.offline_overlap import OfflineOverlap
from dpsketch_beam.storage.provenance import check_id_forms
from dpsketch_beam.storage.regrouping import ALL
from dpsketch_beam.storage.result_columns import CodedColumn
from dpsketch_beam.storage.results import ResultRows, RowLabels

_Groups = dict[Group, Any]
_Start = Annotated[str | None, typer.Option(metavar="TIME", help="Take that side from this time.")]
_End = Annotated[str | None, typer.Option(metavar="TIME", help="And up to this one, excluded.")]


def compare(
    context: typer.Context,
    a: Annotated[str, typer.Argument(help="A sketch file, or a glob in quotes.")],
    b: Annotated[str | None, typer.Argument(help="Another; by default the same.")] = None,
    epsilon: Annotated[
        float | None, typer.Option(help="The privacy to spend. Published sketches need none.")
    ] = None,
    key_a: Annotated[str | None, typer.Option(help="Take only this key from A.")] = None,
    key_b: Annotated[str | None, typer.Option(help="Take only this key from B.")] = None,
    start_a: _Start = None,
    end_a: _End = None,
    start_b: _Start = None,
    end_b: _End = None,
    timezone: o.StoredTimezone = None,
    keys: o.KeysOption = None,
    merge_keys: o.MergeKeys = False,
    protect: o.Protect = None,
    delta: o.Delta = o.DEFAULT_DELTA,
    noise: o.NoiseOption = None,
    assume_keys_per_id: o.AssumeKeysPerId = None,
    buckets: o.StoredBuckets = None,
    allow_missing: o.AllowMissing = False,
    form: o.FormatOption = OutputFormat.TABLE,
    ledger: o.LedgerPath = None,
    budget: o.BudgetOption = None,
    refresh: o.Refresh = False,
) -> None:
    """How two sets overlap, key by key. Raw sketches spend epsilon, through a ledger.

    Each side of raw sketches is merged over its time. Published groups pair up by key and window,
    or by key alone if each side has one window.
    """
    if b is None and (key_a is None or key_b is None) and not (start_a and start_b):
        raise DpSketchError(
            "give two files, or one with --key-a and --key-b, or one with a range for each side: "
            "--start-a, --end-a, --start-b and --end-b."
        )
    names = {"a": a, "b": b or a}
    first, second = sides = [_side(context.params, *each) for each in names.items()]
    try:
        if first.header.published != second.header.published:
            raise MismatchError("one is raw and the other published. Publish both, or neither.")
        check_id_forms(first.header.provenance.id_forms | second.header.provenance.id_forms)
        if first.header.published:
            check_nothing_to_spend(context.params)
            print_results(_published_rows(first, second).dicts(), form)
            return
        if epsilon is None:
            raise DpSketchError(f"{a} holds raw sketches. Give --epsilon, the privacy to spend.")
        sides = [
            StoredSketches(side.given, dataclasses.replace(side.selection, window=ALL))
            for side in sides
        ]
        overlap = OfflineOverlap(sides[0], sides[1], request_for(first, context.params))
    except MismatchError as error:
        raise MismatchError(f"cannot compare {a} with {b or a}: {error}") from None

    def draw() -> bytes:
        labels = RowLabels.of(overlap.plan, None, where=_where(*sides))
        with reading(*sides) as advance:
            return _rows(labels, overlap.draw(advance)).json_lines()

    recording, asked = Recording(ledger, budget, refresh), {"command": "compare"}
    print_recorded(recording.release_stored(sides, overlap.plan, asked, draw), form)


def _side(options: Mapping[str, Any], side: str, pattern: str) -> StoredSketches:
    key, start, end = (options[f"{name}_{side}"] for name in ("key", "start", "end"))
    if key is not None and options["keys"]:
        raise DpSketchError(f"--key-{side} takes one key, and --keys takes several. Give one.")
    chosen = {"files": [pattern], "start": start, "end": end, "window": start and ALL}
    chosen["merge_keys"] = options["merge_keys"] or key is not None
    stored = open_stored({**options, **chosen}, key)
    check_covered(stored, options["allow_missing"])
    return stored


def _rows(labels: RowLabels, compared: Iterable[tuple[Group, Any]]) -> ResultRows:
    """Each group has a row for each of its measures."""
    measured = [
        (name, (group, estimate))
        for group, measures in compared
        for name, estimate in (measures if isinstance(measures, dict) else vars(measures)).items()
    ]
    names = CodedColumn.of(name for name, _ in measured)
    return labels.rows((entry for _, entry in measured), {"measure": names})


def _where(first: StoredSketches, second: StoredSketches) -> tuple[str, ...]:
    if first.where == second.where:
        return first.where
    sides = {"a": first, "b": second}
    return tuple(f"{text} (in {name})" for name, side in sides.items() for text in side.where)


def _published_rows(first: StoredSketches, second: StoredSketches) -> ResultRows:
    columns = first.header.key_columns
    named = columns if columns == second.header.key_columns else None
    labels = RowLabels(first.timezone, named, where=_where(first, second))
    pairs = _pairs(_groups(first), _groups(second))
    return _rows(labels, ((group, _measures(left, right)) for group, left, right in pairs))


def _groups(stored: StoredSketches) -> _Groups:
    if not (groups := stored.merged(keys_as_text=True)):
        which = " of that key" * bool(stored.selection.keys)
        raise DpSketchError(f"{stored.given[0]} holds no sketch{which}.")
    keyed = stored.header.keyed
    return {Group(key if keyed else NO_KEY, window): each for (key, window), each in groups.items()}


def _pairs(first: _Groups, second: _Groups) -> Iterator[tuple[Group, Any, Any]]:
    ours, theirs = ({group.window for group in side} for side in (first, second))
    if len(ours) == len(theirs) == 1 and ours != theirs:
        first, second = ({Group(g.key): x for g, x in side.items()} for side in (first, second))
    if len(first) == len(second) == 1:
        ((mine, left),), ((other, right),) = first.items(), second.items()
        yield mine if mine == other else Group(NO_KEY, mine.window), left, right
        return
    if not (shared := first.keys() & second.keys()):
        raise DpSketchError(
            "the files share no key and window. Publish both with the same --window and "
            "--timezone, or choose keys with --key-a and --key-b."
        )
    if unpaired := len(first.keys() ^ second.keys()):
        tell(f"Left out {unpaired:,} groups that only one side has.")
    for group in sorted(shared, key=Group.order):
        yield group, first[group], second[group]


def _measures(a: Any, b: Any) -> dict[str, Estimate]:
    if not isinstance(a, PublishedProjection):
        return vars(dps.compare_sets(a, b))
    return {
        "squared_distance": dps.squared_distance(a, b),
        "inner_product": dps.inner_product(a, b),
        "squared_norm_a": dps.squared_norm(a),
        "squared_norm_b": dps.squared_norm(b),
    }
