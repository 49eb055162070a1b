"""The errors that a caller can mend. No message ever holds an id."""


class DpSketchError(ValueError):
    """The input or the usage is bad. The message names the cause and the mend."""


class InvalidIdError(DpSketchError, TypeError):
    """A value cannot be an id."""


class MismatchError(DpSketchError):
    """Some sketches cannot be combined."""


class FormatError(DpSketchError):
    """Some bytes or a file are truncated, corrupt, past a limit or of a newer version."""


class PrivacyError(DpSketchError):
    """A request's guarantee would not hold."""
