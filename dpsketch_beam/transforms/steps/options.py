"""The options that every release takes.

Transforms are dataclasses, so that an option is declared once, and still stands with its type in
the signature of each transform that takes it.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.release.request import Measure
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.recording import RecordPath
from dpsketch_beam.transforms.steps.windows import Instant, Windows


@dataclasses.dataclass(eq=False, repr=False)
class Releasing(NamespacedTransform):
    """`CountDistinct` says what the options mean."""

    _measure: ClassVar[Measure]

    epsilon: float | None = None
    delta: float | None = None
    _: dataclasses.KW_ONLY
    budget: Share | None = None
    protect: str | None = None
    noise: str | None = None
    keys: Iterable[Any] | None = None
    start: Instant | None = None
    end: Instant | None = None
    window: Windows | None = None
    assume_keys_per_id: int | None = None
    max_releases: int | None = None
    record: RecordPath | None = None

    def __post_init__(self) -> None:
        super().__init__()
        if isinstance(self.keys, Iterator):
            self.keys = list(self.keys)
