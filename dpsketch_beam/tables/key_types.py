"""Refuses a listed key that its column's type could never match, and that would so count 0."""

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.keys import canonical_key, key_text

BOOLEAN_WORDS = {"true": "true", "1": "true", "false": "false", "0": "false"}
"""Maps a spelling in lower case to the one that files have."""

_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())
_INTEGER = re.compile(r"-?[0-9]{1,20}")
_FRACTION = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def check_listed_in_type(name: str, kind: pa.DataType, listed: Iterable[Any]) -> None:
    """A key may be listed in several types, for batches whose schemas differ."""
    values = dict.fromkeys(listed)
    for value in values:
        own = _in_type(value, kind)
        if not any(each in values for each in own):
            raise DpSketchError(
                f"the key column {name!r} is of type {kind}, so the listed key {value!r} would "
                f"count nobody. List it as {own[0]!r}, or cast the column."
            )


def _in_type(value: Any, kind: pa.DataType) -> list[Any]:
    """List the keys of such a column that read as this value does, or else the value itself."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        kind = kind.value_type
    if value is None or pa.types.is_null(kind):
        return [value]
    if isinstance(kind, pa.BaseExtensionType) and kind != pa.uuid():
        return [value]
    text = key_text(value)
    if pa.types.is_boolean(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        number = _number(text, kind, value) if isinstance(value, str | bytes) else value
        if kind == pa.float32() and isinstance(number, float):  # It holds no 0.1.
            number = canonical_key(pa.scalar(number, kind).as_py())
        return [number]
    if kind in _BYTES or pa.types.is_fixed_size_binary(kind):
        return [value if isinstance(value, bytes) else text.encode()]
    # By now a listed True is 1.
    return [text, BOOLEAN_WORDS[text]] if value in (0, 1) else [text]


def _number(text: str, kind: pa.DataType, otherwise: Any) -> Any:
    if not text:  # Files spell a missing key so.
        return None
    if pa.types.is_boolean(kind):
        word = BOOLEAN_WORDS.get(text.lower())
        return otherwise if word is None else word == "true"
    if _INTEGER.fullmatch(text):
        return int(text)
    is_fraction = pa.types.is_floating(kind) and _FRACTION.fullmatch(text)
    return canonical_key(float(text)) if is_fraction else otherwise
