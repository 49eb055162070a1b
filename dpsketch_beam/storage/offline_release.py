"""The noise step for stored sketches, without Beam."""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import MAX_WINDOWS, Window
from dpsketch_beam.privacy.budget import GroupBudget, plan_release
from dpsketch_beam.privacy.parameters import check_delta
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.storage.merging import GroupName, StoredSketches
from dpsketch_beam.storage.results import group_order

_Released = TypeVar("_Released")


class OfflineRelease:
    """Planned from headers and options alone, so the data has no say in whether it is refused."""

    def __init__(self, stored: StoredSketches, epsilon: float | None, delta: float) -> None:
        self.stored = stored
        self.template: RawSketch = stored.header.template or KorSketch()
        epsilon = self.template.parameters.get("epsilon") if epsilon is None else epsilon
        if epsilon is None:
            raise DpSketchError("these sketches are raw. Give --epsilon, the privacy to spend.")
        self._public_groups = _public_groups(stored)
        if delta or self._public_groups is None:
            check_delta(delta)
        keys, windows = (_varies(self._public_groups, part) for part in (0, 1))
        self.budget = plan_release(
            epsilon,
            delta if self._public_groups is None else None,
            keyed=stored.header.keyed and keys,
            windowed=stored.header.windowed and windows,
        )
        self.template._check_budget(self.budget)

    def draw(
        self,
        draw: Callable[[RawSketch, GroupBudget], _Released | None],
        advance: Callable[[int], None],
    ) -> Iterator[tuple[str | None, Window | None, _Released]]:
        """Every file is read whole and found sound before the first draw."""
        groups = self.stored.merged(keys_as_text=True, advance=advance)
        self.template._claim_release()
        names = groups if self._public_groups is None else self._public_groups
        texts = [(key if key is None else str(key), window) for key, window in names]
        for key, window in sorted(texts, key=lambda group: group_order(*group)):
            sketch = groups.pop((key, window), None) or self.template._empty()
            if (released := draw(sketch, self.budget)) is not None:
                yield key, window, released


def _public_groups(stored: StoredSketches) -> list[GroupName] | None:
    """None unless the options list every group."""
    header, keys, span = stored.header, stored.selection.keys, stored.selection.span
    if (header.keyed and keys is None) or (header.windowed and span is None):
        return None
    windows: list[Window | None] = [None]
    if header.windowed and span:
        if header.period is None:
            raise DpSketchError(
                "the stored windows follow no known pattern, so the empty ones cannot be listed. "
                "Give --window."
            )
        windows = list(header.period.windows_between(*span))
    names = keys if header.keyed and keys else [None]
    if len(names) * len(windows) > 10 * MAX_WINDOWS:
        raise DpSketchError(f"the keys and windows make over {10 * MAX_WINDOWS:,} groups.")
    return list(itertools.product(names, windows))


def _varies(groups: list[GroupName] | None, part: int) -> bool:
    return groups is None or len({group[part] for group in groups}) > 1
