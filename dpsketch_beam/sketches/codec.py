"""From bytes to the sketch that they hold, of whatever family."""

import functools
import pkgutil
from collections.abc import Callable
from typing import Any

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.sketches.base import Sketch
from dpsketch_beam.wire.envelope import corrupt, unseal

# Families are listed by name, so that a command loads only those that it reads.
_RAW = {
    "kor": "kor.sketch:KorSketch",
    "linear_kor": "kor.linear:LinearKorSketch",
    "secret_hash": "secret_hash:SecretHashSketch",
    "projection": "projection:SjltSketch",
}
_PUBLISHED = {
    "kor": "kor.published:PublishedKorSketch",
    "linear_kor": "kor.published_linear:PublishedLinearKorSketch",
    "secret_hash": "secret_hash:PublishedSecretHashSketch",
    "projection": "projection:PublishedProjection",
}


def from_bytes(data: bytes | bytearray | memoryview) -> Sketch:
    """Reads the raw or published sketch that `to_bytes` wrote. Anything else raises FormatError."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"expected the bytes of a sketch, not {type(data).__name__}.")
    message = unseal(bytes(data))
    try:
        if family := message.raw.WhichOneof("family"):
            return _reader_at(_RAW[family])(message.raw)
        if family := message.published.WhichOneof("family"):
            return _reader_at(_PUBLISHED[family])(message.published)
    except FormatError:
        raise
    except DpSketchError as error:
        raise corrupt(str(error).rstrip(".")) from None
    raise FormatError("these bytes hold no kind of sketch that this release knows. Upgrade it.")


@functools.cache
def _reader_at(place: str) -> Callable[[Any], Sketch]:
    kind = pkgutil.resolve_name(f"dpsketch_beam.sketches.{place}")
    read: Callable[[Any], Sketch] = kind._from_message
    return read
