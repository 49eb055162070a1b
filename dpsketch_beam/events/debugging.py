"""Shows a library's own error only on request, since its words may quote a cell."""

import os

from dpsketch_beam.errors import FormatError


def is_debugging() -> bool:
    return bool(os.environ.get("DPSKETCH_DEBUG"))


def library_error(message: str, cause: object = None) -> FormatError:
    """Make an error with this message. Under DPSKETCH_DEBUG it adds what the library said."""
    if cause is None:
        return FormatError(message)
    if is_debugging():
        return FormatError(f"{message} The library said: {cause}")
    return FormatError(f"{message} DPSKETCH_DEBUG=1 shows the library's words.")
