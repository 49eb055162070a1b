"""Differentially private, mergeable sketches. The Beam transforms are in `.transforms`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpsketch_beam._public import *  # noqa: F403
else:

    def _load() -> None:
        """Loads the public names on first use, so that a command imports only what it needs."""
        public = importlib.import_module("dpsketch_beam._public")
        globals().update({name: getattr(public, name) for name in [*public.__all__, "__all__"]})

    def __getattr__(name: str) -> Any:
        _load()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return sorted(globals())
