"""The checks on what a stream reads back from its checkpoints."""

import hashlib
import json
from typing import Any, TypeVar

from dpsketch_beam.errors import FormatError, PrivacyError

STATE_VERSION = 1
_Message = TypeVar("_Message")


def digest_of(facts: list[Any]) -> bytes:
    """Digests the settings that saved state depends on. It must stay the same in every release."""
    return hashlib.blake2b(json.dumps(facts).encode(), digest_size=8).digest()


def read_state(message: _Message, data: bytes, settings: bytes | None = None) -> _Message:
    """Fill the message. `settings` is the digest that it must have been written under."""
    fields: Any = message
    fields.ParseFromString(data)
    if fields.version != STATE_VERSION:
        raise FormatError(
            f"this job's saved state is of version {fields.version}, and this release reads "
            f"{STATE_VERSION}. Resume it with the release that saved it."
        )
    if settings is not None and fields.settings != settings:
        raise PrivacyError(
            "this job's saved state was made with another sketch, key file, window, bound or "
            "budget. Resume with the same settings, or start a new job whose start is the end of "
            "the last window that was released."
        )
    return message
