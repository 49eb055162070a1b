"""How events were read into sketches, as far as options and schemas say. Never from rows."""

import dataclasses
import enum
from collections.abc import Collection, Iterable

from dpsketch_beam.errors import MismatchError


class IdForm(enum.IntEnum):
    """Says how ids were hashed. A UUID's text and its 16 bytes are two ids."""

    TEXT = 1
    UUID_AS_TEXT = 2
    SIXTEEN_BYTES = 3
    VERSION_1 = 4
    """The form is unknown, but a column of type UUID was hashed as its bytes."""


@dataclasses.dataclass(frozen=True)
class Provenance:
    """Each set has what is known of any of the events, and so may be empty."""

    clocks: frozenset[str] = frozenset()
    id_forms: frozenset[int] = frozenset()

    @classmethod
    def of(cls, clock: str, id_forms: Iterable[int] = ()) -> "Provenance":
        return cls(frozenset([clock] if clock else ()), frozenset(id_forms))


def joined_provenance(parts: Iterable[Provenance]) -> Provenance:
    """Gives the provenance of a merge, and refuses one that could count a person twice."""
    distinct = set(parts)
    id_forms = frozenset(form for each in distinct for form in each.id_forms)
    check_id_forms(id_forms)
    return Provenance(frozenset(clock for each in distinct for clock in each.clocks), id_forms)


def check_id_forms(forms: Collection[int]) -> None:
    if IdForm.SIXTEEN_BYTES in forms and (IdForm.TEXT in forms or IdForm.UUID_AS_TEXT in forms):
        raise MismatchError(
            "some ids are read as 16 bytes and others as text, so a person with a UUID would "
            "count twice. Export the ids in one type, and give --uuid-bytes for all files or none."
        )
    if IdForm.VERSION_1 in forms and IdForm.UUID_AS_TEXT in forms:
        raise MismatchError(
            "an id column of type UUID was read as text, and version 0.1.0 read such a column as "
            "16 bytes, so each person could count twice. Build the newer sketches with "
            "--uuid-bytes; or, if the older ones came from text, from a column of text."
        )
