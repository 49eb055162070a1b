"""The bytes of one entry of a journal, which are the same in every home.

An entry is a head and then its parts. The head states each part's SHA-256 and the digest of the
entry before, and ends with its own SHA-256. That one digest so covers the entry and all earlier
ones, and a head can be checked without its parts.
"""

import dataclasses
import hashlib
import json
import struct
from collections.abc import Mapping
from typing import Any

from dpsketch_beam.errors import FormatError

_MAGIC = b"DPSKJRNL"
_VERSION = 1
_START = struct.Struct("<8sIQ")  # These are the magic, the version and the length of the JSON.
_DIGEST_BYTES = 32


@dataclasses.dataclass(frozen=True)
class Draft:
    """A draft is what a writer wants to append. `fields` must be JSON."""

    fields: dict[str, Any] = dataclasses.field(repr=False)
    parts: Mapping[str, bytes] = dataclasses.field(default_factory=dict, repr=False)


@dataclasses.dataclass(frozen=True)
class Head:
    """A head is an entry without its parts. Its repr omits the fields, which may hold secrets."""

    number: int
    made_at: str
    fields: dict[str, Any] = dataclasses.field(repr=False)
    digest: str
    previous: str | None
    """This is the digest of the entry before."""


@dataclasses.dataclass(frozen=True)
class Entry(Head):
    parts: Mapping[str, bytes] = dataclasses.field(repr=False)


def encode(draft: Draft, after: Head | None, made_at: str) -> bytes:
    header = {
        "number": after.number + 1 if after else 1,
        "previous": after.digest if after else None,
        "made_at": made_at,
        "fields": draft.fields,
        "parts": [[name, len(part), _sha256(part)] for name, part in draft.parts.items()],
    }
    text = json.dumps(header, separators=(",", ":")).encode()
    head = _START.pack(_MAGIC, _VERSION, len(text)) + text
    return b"".join([head, hashlib.sha256(head).digest(), *draft.parts.values()])


def head_length(start: bytes) -> int:
    """Returns how many bytes the head of an entry that begins so claims to take."""
    length: int = _START.unpack_from(start)[2] if len(start) >= _START.size else 0
    return _START.size + length + _DIGEST_BYTES


def decode_head(data: bytes, number: int, place: str) -> Head:
    """`data` may stop anywhere after the head."""
    return _head_and_parts(data, number, place)[0]


def decode(data: bytes, number: int, place: str) -> Entry:
    """`place` names the entry in errors."""
    head, listed = _head_and_parts(data, number, place)
    parts, position = {}, head_length(data)
    if position + sum(length for _, length, _ in listed) != len(data):
        raise damaged(place, "it is not as long as it was written")
    for name, length, digest in listed:
        parts[name] = data[position : position + length]
        position += length
        if _sha256(parts[name]) != digest:
            raise damaged(place, "its checksum does not match")
    return Entry(**vars(head), parts=parts)


def damaged(place: str, reason: str) -> FormatError:
    return FormatError(
        f"{place} is damaged: {reason}. Restore it from a copy. Do not delete it, or what it "
        "records could be drawn and spent again."
    )


def _head_and_parts(data: bytes, number: int, place: str) -> tuple[Head, list[Any]]:
    end = head_length(data)
    if len(data) < end:
        raise damaged(place, "it is cut short")
    covered, digest = data[: end - _DIGEST_BYTES], data[end - _DIGEST_BYTES : end].hex()
    magic, version, _ = _START.unpack_from(data)
    if magic != _MAGIC or _sha256(covered) != digest:
        raise damaged(place, "its checksum does not match")
    if version > _VERSION:
        raise FormatError(f"{place} is of the newer version {version}. Upgrade dpsketch-beam.")
    header = json.loads(covered[_START.size :])
    if header["number"] != number:
        raise damaged(place, f"it holds entry {header['number']}")
    head = Head(number, header["made_at"], header["fields"], digest, header["previous"])
    return head, header["parts"]


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
