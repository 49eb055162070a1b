"""What was left out on the way to a release."""

import dataclasses
import functools
import logging

_LOG = logging.getLogger(__name__)


@dataclasses.dataclass
class Tally:
    """Exact counts, so for the operator alone. In Beam each is a counter of the same name."""

    skipped_incomplete: int = 0
    """Rows that lack an id, a time or a weight."""
    dropped_by_where: int = 0
    dropped_unlisted: int = 0
    """Rows outside the public keys or times."""
    dropped_unplanned: int = 0
    """Inputs in windows that are not of the release's layout."""
    bounded_pairs: int = 0
    """Distinct pairs of an id and a group that bounds were applied to."""
    dropped_by_bounds: int = 0
    """Those of them that were not kept."""

    def count_unplanned(self, inputs: int) -> None:
        self.dropped_unplanned += inputs
        warn_once(
            "Some input is in windows other than those that its PCollection declares, and is "
            "being dropped. Apply WindowInto to all of it, just before the release."
        )


@functools.cache
def warn_once(message: str) -> None:
    """No error: one odd element must not decide whether a release happens, or stop a stream."""
    _LOG.warning(message)
