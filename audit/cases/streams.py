"""The transforms on a TestStream, where bounds and running totals keep state of their own."""

from apache_beam.transforms.window import FixedWindows

from audit.beam_trials import alone_in, in_one_pipeline, positives
from audit.case import Case
from audit.cases.counts import EPSILON, per_key, returning, rose_first_only, running
from audit.chances import any_shows, both, step

# Each trial costs a key's state and timers. At this epsilon, fewer of them reach a bar.
_RUNNING_EPSILON = 3.0

WINDOW_BOUND = Case(
    "stream, in 2 windows, bound 1",
    in_one_pipeline(
        alone_in(1, 2),
        per_key(FixedWindows(1), start=0, end=2, max_keys_per_id=None, max_windows_per_id=1),
        positives,
        is_stream=True,
    ),
    2400,
    any_shows(EPSILON, counted=1, groups=2),
    # The second event is the one that shows an id in both windows.
    cuts=(1, 2),
)
CASES = [
    WINDOW_BOUND,
    Case(
        "stream, in 3 keys, bound 1",
        in_one_pipeline(
            alone_in(3, 1),
            per_key(FixedWindows(1), start=0, end=1, max_keys_per_id=1),
            positives,
            keys_each=3,
            is_stream=True,
        ),
        700,
        any_shows(EPSILON, counted=1, groups=3),
        cuts=(1, 2),
    ),
    Case(
        "stream, an early release and the last",
        in_one_pipeline(
            alone_in(1, 1),
            per_key(FixedWindows(2), start=0, end=2, max_keys_per_id=None, max_releases=2),
            positives,
            is_stream=True,
        ),
        800,
        any_shows(EPSILON / 2, counted=2, groups=2),
    ),
    Case(
        "stream, RunningDistinct, a returning id",
        in_one_pipeline(returning, running(_RUNNING_EPSILON), rose_first_only, is_stream=True),
        350,
        both(step(_RUNNING_EPSILON / 2), step(_RUNNING_EPSILON / 2)),
    ),
]
