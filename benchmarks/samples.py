"""Sketches of made-up ids."""

from typing import Any, TypeVar

import numpy as np

_Sketch = TypeVar("_Sketch", bound=Any)
_AT_ONCE = 2**16


def with_ids(sketch: _Sketch, start: int, stop: int) -> _Sketch:
    """Adds the integers from `start` up to `stop`. Each trial differs by its seed or key."""
    for at in range(start, stop, _AT_ONCE):
        sketch.update(np.arange(at, min(at + _AT_ONCE, stop)))
    return sketch
