"""The release of how two selections of stored raw sketches overlap, key by key."""

import dataclasses
from collections.abc import Callable

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.release.gate import Gate, Released
from dpsketch_beam.release.groups import NO_KEY, Group, Listing
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.shared_cells import SharedCells
from dpsketch_beam.storage.enforced import summed_key_bound
from dpsketch_beam.storage.merging import StoredSketches


class OfflineOverlap:
    """Releases an overlap. Each side has all its windows merged, and both list the same keys."""

    def __init__(self, a: StoredSketches, b: StoredSketches, request: Request) -> None:
        self._sides, first, second = (a, b), a.header, b.header
        assert a.layout is b.layout is None
        template = first.template or second.template or KorSketch()
        if not isinstance(template, KorSketch):
            raise DpSketchError(
                "among raw sketches, only KOR ones can be compared. Run `dpsketch publish` on "
                "these first."
            )
        template._check_matches(second.template or template)
        if first.keyed != second.keyed:
            raise MismatchError("only one has keys. Choose one of its keys, or give --merge-keys.")
        columns = first.key_columns if first.key_columns == second.key_columns else None
        if columns is None and len(first.key_columns or ()) > 1:
            raise MismatchError("key columns differ. Build both with the same --key options.")
        keys = a.keys.listed() if first.keyed else None
        if first.keyed and keys is None:
            raise DpSketchError(
                "that a key exists would show that someone has it. List the public ones with "
                "--keys, or give --merge-keys."
            )
        shape = Shape(
            template,
            first.keyed,
            measure=Measure.OVERLAP,
            key_columns=columns if first.keyed else (),
            is_stored=True,
            stated_keys_per_id=summed_key_bound([first.source, second.source], None),
            is_sampled=first.enforced.is_sampled or second.enforced.is_sampled,
        )
        self.plan = make_plan(dataclasses.replace(request, listing=Listing(keys)), shape)

    def draw(self, advance: Callable[[int], None] = lambda amount: None) -> list[Released]:
        """Draws a `SetComparison` for each group."""
        first, second = (side.merged(True, advance) for side in self._sides)
        shape = self.plan.shape
        assert isinstance(shape.template, KorSketch)
        empty, readings = shape.template._empty(), []
        for name in first.keys() | second.keys():
            a, b = first.get(name, empty), second.get(name, empty)
            empty._check_matches(a)
            readings.append((Group(name[0] if shape.keyed else NO_KEY), SharedCells.of(a, b)))
        return Gate(self.plan).release(readings)
