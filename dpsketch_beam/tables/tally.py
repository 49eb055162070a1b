"""What was left out on the way to a release."""

import dataclasses
import functools
import logging

_LOG = logging.getLogger(__name__)


@dataclasses.dataclass
class Tally:
    """These counts are exact, so they are for the operator alone. In Beam each is a counter."""

    skipped_incomplete: int = 0
    """These rows lack an id, a time or a weight."""
    dropped_by_where: int = 0
    dropped_unlisted: int = 0
    """These rows are outside the public keys or times."""
    dropped_unplanned: int = 0
    """These inputs are in windows that the release's layout lacks."""
    bounded_pairs: int = 0
    """Bounds were applied to this many distinct pairs of an id and a group."""
    dropped_by_bounds: int = 0
    """The bounds dropped this many of those pairs."""

    def count_unplanned(self, inputs: int) -> None:
        self.dropped_unplanned += inputs
        warn_once(
            "Some input is in windows other than those that its PCollection declares, and is "
            "being dropped. Apply WindowInto to all of it, just before the release."
        )


@functools.cache
def warn_once(message: str) -> None:
    """Only warns, since one odd element must not decide a release, or stop a stream."""
    _LOG.warning(message)
