"""OpenDP's `contrib` switch, which its constructors need and which is global to the process."""

import contextlib
import threading
from collections.abc import Iterator

_SWITCH_LOCK = threading.RLock()


@contextlib.contextmanager
def contrib_enabled() -> Iterator[None]:
    """Leaves the switch as the user had it. A measurement that was built inside works outside."""
    from opendp import mod  # It is slow to import.

    with _SWITCH_LOCK:
        was_on = "contrib" in mod.GLOBAL_FEATURES
        mod.enable_features("contrib")
        try:
            yield
        finally:
            if not was_on:
                mod.disable_features("contrib")
