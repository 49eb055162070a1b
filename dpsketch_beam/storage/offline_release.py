"""The release of stored sketches, without Beam."""

from collections.abc import Callable, Mapping
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import format_instant
from dpsketch_beam.release.gate import Gate, Released
from dpsketch_beam.release.groups import NO_KEY, Group, Listing
from dpsketch_beam.release.layout import Calendar, Unpatterned
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.merging import StoredSketches


class OfflineRelease:
    """Planned from headers and options alone, so the data has no say in whether it is refused.

    With `publishing`, the options of the sketches' `publish`, it gives published sketches.
    """

    def __init__(
        self,
        stored: StoredSketches,
        epsilon: float | None,
        delta: float,
        publishing: Mapping[str, Any] | None = None,
    ) -> None:
        self.stored, header, selection = stored, stored.header, stored.selection
        template = header.template or KorSketch()
        epsilon = template.parameters.get("epsilon") if epsilon is None else epsilon
        if epsilon is None:
            raise DpSketchError("these sketches are raw. Give --epsilon, the privacy to spend.")
        keys = tuple(selection.keys) if header.keyed and selection.keys else None
        shape = Shape(
            template,
            header.keyed,
            (Calendar(header.period) if header.period else Unpatterned())
            if header.windowed
            else None,
            Measure.ESTIMATE if publishing is None else Measure.SKETCH,
            is_stored=True,
            publishing=publishing or {},
        )
        self.plan = make_plan(Request(epsilon, delta, listing=Listing(keys, selection.span)), shape)

    def draw(self, advance: Callable[[int], None]) -> list[Released]:
        """Every file is read whole and found sound before the first draw."""
        merged, shape = self.stored.merged(keys_as_text=True, advance=advance), self.plan.shape
        readings = [
            (Group(key if shape.keyed else NO_KEY, window), sketch)
            for (key, window), sketch in merged.items()
        ]
        gate = Gate(self.plan)
        for group, _ in readings:
            if group.window and not gate.allows(group):
                raise DpSketchError(
                    f"a sketch from {format_instant(group.window.start)} is not in a window of "
                    f"{self.stored.header.period}. It was built under other rules for its time "
                    "zone. Build it again, or merge with --window all."
                )
        shape.template._claim_release()
        return gate.release(readings)
