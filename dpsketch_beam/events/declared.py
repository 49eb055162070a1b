"""Notes the types that files' schemas give ids and keys, and refuses the mistakes they show."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.storage.provenance import IdForm
from dpsketch_beam.tables.key_types import BOOLEAN_WORDS
from dpsketch_beam.tables.text_cells import is_boolean

Declared = dict[Slot, pa.DataType]
"""Maps each slot to its column's type, in a format that has a schema."""


def with_declared(
    source: EventSource, declared: Declared, wanted: Wanted, options: ReadOptions
) -> EventSource:
    types = {
        slot: kind.value_type if pa.types.is_dictionary(kind) else kind
        for slot, kind in declared.items()
    }
    # A vector's sketch holds the hashes of its features, and not of its ids.
    role = "feature" if Slot("feature") in wanted else "id"
    hashed = [types.get(slot, pa.string()) for slot in wanted if slot.role == role]
    keys = (slot for slot, kind in types.items() if slot.role == "key" and is_boolean(kind))
    return dataclasses.replace(
        source,
        id_form=_joint_form(hashed, options),
        boolean_keys=tuple(wanted[slot] for slot in keys),
    )


def id_forms_of(sources: Iterable[EventSource]) -> set[int]:
    return {source.id_form for source in sources if source.id_form}


def check_listed_booleans(
    sources: Sequence[EventSource], listed: Mapping[str, Collection[str]]
) -> None:
    """Refuse a listed key, such as True, that a boolean column spells in another way."""
    for name in sorted({name for source in sources for name in source.boolean_keys}):
        for value in listed.get(name, ()):
            if (word := BOOLEAN_WORDS.get(value.lower())) and word not in listed[name]:
                raise DpSketchError(
                    f"the key column {name!r} holds booleans, so the listed key {value} would "
                    f"count nobody. List it as {word}."
                )


def _joint_form(kinds: Sequence[pa.DataType], options: ReadOptions) -> IdForm | None:
    """An id of several columns takes the form of the column that is likeliest to hold UUIDs."""
    forms = {form for kind in kinds if (form := _id_form(kind, options))}
    has_unsized_bytes = any(kind in (pa.binary(), pa.large_binary()) for kind in kinds)
    return None if has_unsized_bytes and forms == {IdForm.TEXT} else max(forms, default=None)


def _id_form(kind: pa.DataType, options: ReadOptions) -> IdForm | None:
    if kind == pa.uuid():
        return IdForm.SIXTEEN_BYTES if options.uuid_bytes else IdForm.UUID_AS_TEXT
    if kind == pa.binary(16):
        return IdForm.SIXTEEN_BYTES
    return IdForm.TEXT if kind in (pa.string(), pa.large_string(), pa.string_view()) else None
