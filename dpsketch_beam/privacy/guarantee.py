"""What a released value promises: the facts, and the one place that puts them in words."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

ID = "id"
ID_IN_EACH_GROUP = "id in each group"
ID_IN_EACH_KEY = "id in each key"
ID_IN_EACH_WINDOW = "id in each window"
ID_IN_EACH_PERIOD = "id in each period"
ID_IN_EACH_KEY_AND_PERIOD = "id in each key and period"
PARTY_VALUE = "party's value within the bounds"

SAMPLED = "Counts and their intervals are for the ids that were kept."

# Under these units, epsilon covers an id that is in one of these, and an id in several spends more.
_SCOPES = {
    ID_IN_EACH_GROUP: ("group (a key and a window)", "groups"),
    ID_IN_EACH_KEY: ("key", "keys"),
    ID_IN_EACH_WINDOW: ("window", "windows"),
    ID_IN_EACH_PERIOD: ("period of the sliding windows", "periods"),
    ID_IN_EACH_KEY_AND_PERIOD: ("key and one period of the sliding windows", "such pairs"),
}


@dataclasses.dataclass(frozen=True)
class GuaranteeFacts:
    """Holds a guarantee as data. To change a guarantee, change these and state them again."""

    epsilon: float
    delta: float = 0.0
    unit: str = ID
    notes: tuple[str, ...] = ()
    """Each is a whole sentence."""
    assumptions: tuple[str, ...] = ()
    """Each completes "This holds only if ..."."""
    bounds: tuple[str, ...] = ()
    """Each completes "An id counts in at most ..."."""
    sampled: bool = False
    """This says whether a bound may have left ids out of the counts."""
    who: str | None = None
    """This stands for "id" in "protects each id", as in "customer (user)"."""
    covers: str | None = None
    """This completes "That covers ...", for a guarantee over several releases."""
    value_range: tuple[float, float] | None = None
    """A party's value may change within this."""

    def stated(self) -> "Guarantee":
        sentences = [
            f"Differential privacy with {amount(self.epsilon, self.delta)} protects {self._whom}.",
            *(f"An id counts in at most {bound}." for bound in self.bounds),
            *[SAMPLED] * self.sampled,
            *self.notes,
            *[f"That covers {self.covers}."] * bool(self.covers),
            *(f"This holds only if {assumption}." for assumption in self.assumptions),
        ]
        statement = " ".join(sentences)
        guarantee = Guarantee(self.epsilon, self.delta, self.unit, statement, self.assumptions)
        object.__setattr__(guarantee, "_facts", self)
        return guarantee

    @property
    def _whom(self) -> str:
        if self.value_range:
            low, high = (f"{edge:.12g}" for edge in self.value_range)
            return f"each party's value against any change within the bounds, {low} to {high}"
        if self.unit not in _SCOPES:
            return f"each {self.who or self.unit}, with all of its events"
        one, many = _SCOPES[self.unit]
        spent = "epsilon and m times delta" if self.delta else "epsilon"
        return f"an id that is in one {one}; an id in m {many} spends m times {spent}"


class _WithFacts:
    # A slot keeps the facts out of `vars` and `asdict`, which give a guarantee's stored form.
    __slots__ = ("_facts",)
    _facts: GuaranteeFacts


@dataclasses.dataclass(frozen=True)
class Guarantee(_WithFacts):
    """(epsilon, delta)-differential privacy for an id that is added or removed with all its events.

    Under the `unit` "id" that is any id. Under a unit such as "id in each key" it is an id that is
    in one key, and an id in m keys spends m times as much.

    `statement` says it in plain words, with the `assumptions`: promises by the caller that the
    library cannot check, and without which the guarantee is void.
    """

    epsilon: float
    delta: float
    unit: str
    statement: str
    assumptions: tuple[str, ...] = ()

    @property
    def sampled(self) -> bool:
        """Tells whether a bound may have left ids out of the counts."""
        if hasattr(self, "_facts"):
            return self._facts.sampled
        return SAMPLED in self.statement  # The stored form records it by this sentence alone.

    def __reduce__(self) -> tuple[Any, ...]:
        if hasattr(self, "_facts"):
            return GuaranteeFacts.stated, (self._facts,)
        return Guarantee, tuple(vars(self).values())

    def __str__(self) -> str:
        return self.statement


def make_guarantee(
    epsilon: float,
    delta: float = 0.0,
    unit: str = ID,
    notes: Sequence[str] = (),
    assumptions: Sequence[str] = (),
    *,
    bounds: Sequence[str] = (),
    sampled: bool = False,
    who: str | None = None,
    covers: str | None = None,
) -> Guarantee:
    """`GuaranteeFacts` explains the arguments."""
    return GuaranteeFacts(
        epsilon, delta, unit, tuple(notes), tuple(assumptions), tuple(bounds), sampled, who, covers
    ).stated()


def amount(epsilon: float, delta: float) -> str:
    return f"epsilon {epsilon:.12g}" + (f" and delta {delta:.12g}" if delta else "")


def assuming(guarantee: Guarantee, assumption: str) -> Guarantee:
    """This and the next two take a guarantee that was made here, not one read from storage."""
    assumptions = (*guarantee.assumptions, assumption)
    return dataclasses.replace(guarantee._facts, assumptions=assumptions).stated()


def noting(guarantee: Guarantee, sentence: str) -> Guarantee:
    facts = guarantee._facts
    return dataclasses.replace(facts, notes=(*facts.notes, sentence)).stated()


def with_delta(guarantee: Guarantee, delta: float) -> Guarantee:
    return dataclasses.replace(guarantee._facts, delta=delta).stated()


def combined(guarantees: Sequence[Guarantee]) -> Guarantee:
    """The guarantee of anything computed from several releases. An id may be in all of them."""
    if len(guarantees) == 1:
        return guarantees[0]
    units = {guarantee.unit for guarantee in guarantees}
    return make_guarantee(
        math.fsum(guarantee.epsilon for guarantee in guarantees),
        min(1.0, math.fsum(guarantee.delta for guarantee in guarantees)),
        units.pop() if len(units) == 1 else ID_IN_EACH_GROUP,
        ["That is the sum over the published sketches used; combining them spent nothing more."],
        sorted({assumption for each in guarantees for assumption in each.assumptions}),
        sampled=any(guarantee.sampled for guarantee in guarantees),
    )
