"""The one error of this package."""


class EngineError(Exception):
    """An engine could not be installed or started."""
