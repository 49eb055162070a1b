"""The two conditions under which a secret-hash sketch is private (Dickens, Thaler and Ting, 2022).

Their Theorem 2.4: a sketch under a fresh random hash is epsilon-private if a new id changes it with
chance under pi0 = 1 - e^-epsilon, and it holds more than k_max / pi0 ids, where k_max is the most
ids whose removal would change it. The hash is the only randomness, so it serves one release.
"""

import math
import threading
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.key_records import key_reuse_error
from dpsketch_beam.privacy.noise import draw_words

MAX_PHANTOMS = 2**26
_MARGIN = 1e-12  # Far more than the rounding error of expm1 on any machine.
_PHANTOMS_AT_ONCE = 2**18

_released_keys: set[str] = set()
_released_keys_lock = threading.Lock()


def change_limit(epsilon: float) -> float:
    """The paper's pi0."""
    return -math.expm1(-epsilon)


def sampling_rate(epsilon: float) -> float:
    """Just under pi0, so that a new id is too seldom kept to change the sketch that often."""
    return change_limit(epsilon) * (1 - _MARGIN)


def keep_limit(rate: float) -> int:
    """An id is kept if its 64-bit word is at most this."""
    return int(rate * 2**64) - 1


def least_cardinality(k_max: int, epsilon: float) -> int:
    """The least whole number above the paper's n0."""
    return math.floor(k_max / sampling_rate(epsilon)) + 1


def checked_phantoms(k_max: int, epsilon: float) -> int:
    count = least_cardinality(k_max, epsilon)
    if count > MAX_PHANTOMS:
        raise DpSketchError(
            f"epsilon {epsilon:g} needs {count:,} phantom ids, and at most {MAX_PHANTOMS:,} fit. "
            "Raise epsilon, make the sketch smaller, or use a KorSketch."
        )
    return count


def draw_phantoms(count: int, rate: float) -> Iterator[NDArray[np.uint64]]:
    """The words of `count` fresh ids, downsampled like real ones. To anyone without the key, a
    random word and an id's hash look alike, so this needs no key."""
    for done in range(0, count, _PHANTOMS_AT_ONCE):
        chances = draw_words(min(count - done, _PHANTOMS_AT_ONCE))
        yield draw_words(int(np.count_nonzero(chances <= np.uint64(keep_limit(rate)))))


def claim_release(fingerprint: str) -> None:
    """Guards one process. Across processes, that is the job of `key_records`."""
    with _released_keys_lock:
        if fingerprint in _released_keys:
            raise key_reuse_error()
        _released_keys.add(fingerprint)
