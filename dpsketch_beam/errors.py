"""The errors that a caller can mend. No message ever holds an id."""


class DpSketchError(ValueError):
    """Bad input or usage. The message names the cause and the mend."""


class InvalidIdError(DpSketchError, TypeError):
    """A value that cannot be an id."""


class MismatchError(DpSketchError):
    """Sketches that cannot be combined."""


class FormatError(DpSketchError):
    """Bytes or a file that are truncated, corrupt, past a limit or of a newer version."""


class PrivacyError(DpSketchError):
    """A request whose guarantee would not hold."""
