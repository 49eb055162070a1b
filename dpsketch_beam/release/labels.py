"""Keys as bytes that are equal, on every worker and in every release, just when the keys are."""

import json
from typing import Any

from dpsketch_beam.release.groups import NO_KEY

TEXT_MARK = b"t"
_JSON_MARK = b"j"


def label_of(key: Any) -> bytes:
    """Gives the label of a key, which must be in the spelling of `canonical_key`."""
    if type(key) is str:
        return TEXT_MARK + key.encode(errors="surrogatepass")
    return b"" if key is NO_KEY else _JSON_MARK + _to_json(key).encode()


def key_of(label: bytes) -> Any:
    if label[:1] == TEXT_MARK:
        return label[1:].decode(errors="surrogatepass")
    return _from_json(json.loads(label[1:])) if label else NO_KEY


_to_json = json.JSONEncoder(separators=(",", ":"), default=lambda data: {"hex": data.hex()}).encode


def _from_json(value: Any) -> Any:
    if type(value) is list:
        return tuple(map(_from_json, value))
    return bytes.fromhex(value["hex"]) if type(value) is dict else value
