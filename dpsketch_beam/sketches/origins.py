"""Random tags that show when the same data, or the same noise, is about to count twice."""

import secrets
from collections.abc import Iterable

from dpsketch_beam.errors import MismatchError


def new_origin() -> int:
    return secrets.randbits(64)


def join_origins(origins: set[int], others: Iterable[int]) -> None:
    """Add `others` to `origins`, or raise and change nothing."""
    if not origins.isdisjoint(others):
        raise MismatchError(
            "the same sketch was given twice, alone or inside an earlier merge. "
            "It would count twice or cancel out. Give each sketch once."
        )
    origins.update(others)
