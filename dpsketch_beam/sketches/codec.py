"""From bytes to the sketch that they hold, of whatever family."""

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.sketches.base import PublishedSketch, RawSketch, Sketch
from dpsketch_beam.sketches.kor.linear import LinearKorSketch
from dpsketch_beam.sketches.kor.published import PublishedKorSketch
from dpsketch_beam.sketches.kor.published_linear import PublishedLinearKorSketch
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.sketches.projection import PublishedProjection, SjltSketch
from dpsketch_beam.sketches.secret_hash import PublishedSecretHashSketch, SecretHashSketch
from dpsketch_beam.wire.envelope import corrupt, unseal

_FAMILIES: list[tuple[type[RawSketch], type[PublishedSketch]]] = [
    (KorSketch, PublishedKorSketch),
    (LinearKorSketch, PublishedLinearKorSketch),
    (SecretHashSketch, PublishedSecretHashSketch),
    (SjltSketch, PublishedProjection),
]
_RAW = {raw._family: raw for raw, _ in _FAMILIES}
_PUBLISHED = {published._family: published for _, published in _FAMILIES}


def from_bytes(data: bytes | bytearray | memoryview) -> Sketch:
    """The raw or published sketch that `to_bytes` wrote. Anything else raises FormatError."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"expected the bytes of a sketch, not {type(data).__name__}.")
    message = unseal(bytes(data))
    try:
        if family := message.raw.WhichOneof("family"):
            return _RAW[family]._from_message(message.raw)
        if family := message.published.WhichOneof("family"):
            return _PUBLISHED[family]._from_message(message.published)
    except FormatError:
        raise
    except DpSketchError as error:
        raise corrupt(str(error).rstrip(".")) from None
    raise FormatError("these bytes hold no kind of sketch that this release knows. Upgrade it.")
