"""`dpsketch compare`: the overlap of two published sets, or the distance of two vectors."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

import dpsketch_beam as dps
from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import Format, print_results
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.projection import PublishedProjection
from dpsketch_beam.storage.merging import GroupName, Selection, StoredSketches
from dpsketch_beam.storage.results import group_order, result_row

_Groups = dict[GroupName, Any]


def compare(
    a: Annotated[str, typer.Argument(help="A file of published sketches.")],
    b: Annotated[str | None, typer.Argument(help="Another; by default the same.")] = None,
    key_a: Annotated[str | None, typer.Option(help="Take only this key from A.")] = None,
    key_b: Annotated[str | None, typer.Option(help="Take only this key from B.")] = None,
    form: o.FormatOption = Format.TABLE,
) -> None:
    """Compare published sketches, group by group. Spends nothing.

    Groups pair up by key and window. If each side has one sketch, those two are compared.
    """
    if b is None and (key_a is None or key_b is None):
        raise DpSketchError("give two files, or one with --key-a and --key-b.")
    b = b or a
    (first, timezone), (second, _) = _side(a, key_a), _side(b, key_b)
    try:
        rows = [
            result_row(key, window, value, timezone, measure=measure)
            for key, window, left, right in _pairs(first, second)
            for measure, value in _measures(left, right).items()
        ]
    except MismatchError as error:
        raise MismatchError(f"cannot compare {a} with {b}: {error}") from None
    print_results(rows, form)


def _side(path: str, key: str | None) -> tuple[_Groups, str]:
    chosen = Selection() if key is None else Selection(keys=[key], merge_keys=True)
    stored = StoredSketches([path], chosen)
    if not stored.header.published:
        raise DpSketchError(f"{path} holds raw sketches. Run `dpsketch publish` on it first.")
    if not (groups := stored.merged(keys_as_text=True)):
        raise DpSketchError(f"{path} holds no sketch{'' if key is None else ' of that key'}.")
    return groups, stored.timezone


def _pairs(first: _Groups, second: _Groups) -> Iterator[tuple[Any, Any, Any, Any]]:
    if len(first) == len(second) == 1:
        ((mine, left),), ((theirs, right),) = first.items(), second.items()
        key, window = (x if x == y else None for x, y in zip(mine, theirs, strict=True))
        yield key, window, left, right
        return
    shared: list[Any] = list(first.keys() & second.keys())
    if not shared:
        raise DpSketchError(
            "the files share no key and window. Publish both with the same --window and "
            "--timezone, or choose keys with --key-a and --key-b."
        )
    if unpaired := len(first.keys() ^ second.keys()):
        tell(f"Left out {unpaired:,} groups that only one side has.")
    for group in sorted(shared, key=lambda name: group_order(*name)):
        yield group[0], group[1], first[group], second[group]


def _measures(a: Any, b: Any) -> dict[str, Estimate]:
    if not isinstance(a, PublishedProjection):
        return vars(dps.compare_sets(a, b))
    return {
        "squared_distance": dps.squared_distance(a, b),
        "inner_product": dps.inner_product(a, b),
        "squared_norm_a": dps.squared_norm(a),
        "squared_norm_b": dps.squared_norm(b),
    }
