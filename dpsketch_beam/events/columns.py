"""Says which columns to read from event files, and what they are called in the batches."""

from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.tables.filters import Filter
from dpsketch_beam.tables.grouping import CLEANED_ID_COLUMN, id_names

# Key columns keep the user's names, which may well be "id" or "time".
ID_COLUMN = CLEANED_ID_COLUMN
TIME_COLUMN = "dpsketch:time"
FEATURE_COLUMN = "dpsketch:feature"
VALUE_COLUMN = "dpsketch:value"


def mark_column(index: int) -> str:
    """Name the batches' boolean column for `EventColumns.marks[index]`."""
    return f"dpsketch:mark:{index}"


Role = Literal["id", "key", "time", "feature", "value", "where"]


class Slot(NamedTuple):
    """A slot is one use of a column: the flag that named it, and which repeat of that flag."""

    role: Role
    position: int = 0

    @property
    def may_be_absent(self) -> bool:
        """A file may lack a key or filter column, since a row without one is still an event."""
        return self.role in ("key", "where")


Wanted = dict[Slot, str]
"""Maps each slot to its column's name in the files. One column may fill several slots."""


@dataclass(frozen=True)
class EventColumns:
    """Names the files' columns that are to be read. A dotted name reaches into nested fields.

    Several names in `id` make one id, and several `times`, such as a date and a clock, make one
    time. Rows must pass all of `where`. Each of `marks` drops no row, but adds a column that is
    true where all of its filters hold.
    """

    id: str | tuple[str, ...]
    keys: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
    feature: str | None = None
    value: str | None = None
    where: tuple[Filter, ...] = ()
    marks: tuple[tuple[Filter, ...], ...] = ()

    def __post_init__(self) -> None:
        ids = id_names(self.id)
        object.__setattr__(self, "id", ids[0] if len(ids) == 1 else ids)
        for flag, names in (("--key", self.keys), ("--time", self.times)):
            if isinstance(names, str):
                raise TypeError("keys and times are tuples of names, not one name")
            if len(set(names)) < len(names):
                raise DpSketchError(f"{flag} names one column twice. Name each once.")
        for slot, name in self.wanted().items():
            if not name.strip():
                raise DpSketchError(f"--{slot.role} is empty. Give it the name of a column.")
        reserved = {ID_COLUMN, TIME_COLUMN, FEATURE_COLUMN, VALUE_COLUMN}
        reserved.update(map(mark_column, range(len(self.marks))))
        if taken := reserved & set(self.keys):
            raise DpSketchError(f"the name {min(taken)!r} is reserved. Rename that key column.")

    @property
    def ids(self) -> tuple[str, ...]:
        """List the one or more columns that make the id."""
        return (self.id,) if isinstance(self.id, str) else self.id

    def filters(self) -> tuple[Filter, ...]:
        """List every distinct filter of `where` and `marks`, in the order of their slots."""
        return tuple(dict.fromkeys(chain(self.where, *self.marks)))

    def wanted(self) -> Wanted:
        names: dict[Role, tuple[str | None, ...]] = {
            "id": self.ids,
            "key": self.keys,
            "time": self.times,
            "feature": (self.feature,),
            "value": (self.value,),
            "where": tuple(each.column for each in self.filters()),
        }
        return {
            Slot(role, position): name
            for role in names
            for position, name in enumerate(names[role])
            if name is not None
        }
