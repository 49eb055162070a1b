"""A metric as its report file defines it, and the way its days are sketched."""

import dataclasses
import functools
import hashlib
import json
import re


@dataclasses.dataclass(frozen=True)
class Breakdown:
    """Each day is sketched once for each breakdown. Metrics that agree in its fields share it."""

    by: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    """These filters hold beside the report's own."""
    keys_a_day: int | None = None
    """Each id is sampled down to this many keys a day."""

    @functools.cached_property
    def name(self) -> str:
        """The stored days are in the folder of this name."""
        words = ["by", *self.by] if self.by else ["all"]
        if not all(re.fullmatch(r"[a-z0-9_]{1,40}", word) for word in words) or len(words) > 5:
            words = ["by", _digest(self.by)]
        filtered = f".where-{_digest(self.where)}" * bool(self.where)
        return "-".join(words) + filtered + ".bounded" * bool(self.keys_a_day)

    def with_sampling_base(self) -> list["Breakdown"]:
        """A bound is sampled once over all filters, so it needs the unfiltered rows as well."""
        needs_base = self.keys_a_day and self.where
        return [self, dataclasses.replace(self, where=())] if needs_base else [self]


@dataclasses.dataclass(frozen=True)
class Metric:
    name: str
    count: str
    window: str = ""
    every: str | None = None
    by: tuple[str, ...] = ()
    rollup: bool = False
    share: float = 1.0
    where: tuple[str, ...] = ()
    among: tuple[str, ...] = ()
    periods: int | None = None
    of: str | None = None
    to: str | None = None
    is_listed: bool = True
    """Every column of `by` has a list of values. Otherwise keys must pass a threshold."""
    keys_a_day: int | None = None
    """The report decides this bound when the metric starts, and keeps it for good."""
    has_three_counts: bool = False
    """A retained count of a version 1 folder keeps its three counts to the end of that term."""

    def field(self, name: str) -> str:
        return f'metric "{self.name}": {name}'

    @property
    def breakdown(self) -> Breakdown:
        return Breakdown(self.by, self.where, self.keys_a_day)

    @property
    def among_breakdown(self) -> Breakdown:
        """`among` picks events of its own, so the metric's `where` does not narrow it."""
        return Breakdown(self.by, self.among or self.where, self.keys_a_day)


def _digest(texts: tuple[str, ...]) -> str:
    return hashlib.blake2b(json.dumps(texts).encode(), digest_size=8).hexdigest()
