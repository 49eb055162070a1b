"""What a released value promises."""

import dataclasses
import math
from collections.abc import Sequence

ID = "id"
ID_IN_EACH_GROUP = "id in each group"
ID_IN_EACH_KEY = "id in each key"
ID_IN_EACH_WINDOW = "id in each window"
ID_IN_EACH_PERIOD = "id in each period"
ID_IN_EACH_KEY_AND_PERIOD = "id in each key and period"

SAMPLED = "Counts and their intervals are for the ids that were kept."

# What an id can be in several of, for each unit that does not cover the whole id.
_SCOPES = {
    ID_IN_EACH_GROUP: ("group (a key and a window)", "groups"),
    ID_IN_EACH_KEY: ("key", "keys"),
    ID_IN_EACH_WINDOW: ("window", "windows"),
    ID_IN_EACH_PERIOD: ("period of the sliding windows", "periods"),
    ID_IN_EACH_KEY_AND_PERIOD: ("key and one period of the sliding windows", "such pairs"),
}


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """(epsilon, delta)-differential privacy for one `unit`: by default, an id added or removed.

    `statement` says it in plain words, with the `assumptions`: promises by the caller that the
    library cannot check, and without which the guarantee is void.
    """

    epsilon: float
    delta: float
    unit: str
    statement: str
    assumptions: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.statement


def make_guarantee(
    epsilon: float,
    delta: float = 0.0,
    unit: str = ID,
    notes: Sequence[str] = (),
    assumptions: Sequence[str] = (),
) -> Guarantee:
    """`notes` are whole sentences. Each assumption completes "This holds only if ..."."""
    if unit in _SCOPES:
        one, many = _SCOPES[unit]
        spent = "epsilon and m times delta" if delta else "epsilon"
        protects = f"an id that is in one {one}; an id in m {many} spends m times {spent}"
    else:
        protects = f"each {unit}, with all of its events"
    sentences = [f"Differential privacy with {amount(epsilon, delta)} protects {protects}.", *notes]
    guarantee = Guarantee(epsilon, delta, unit, " ".join(sentences))
    for assumption in assumptions:
        guarantee = assuming(guarantee, assumption)
    return guarantee


def amount(epsilon: float, delta: float) -> str:
    return f"epsilon {epsilon:.12g}" + (f" and delta {delta:.12g}" if delta else "")


def assuming(guarantee: Guarantee, assumption: str) -> Guarantee:
    return dataclasses.replace(
        noting(guarantee, f"This holds only if {assumption}."),
        assumptions=(*guarantee.assumptions, assumption),
    )


def noting(guarantee: Guarantee, sentence: str) -> Guarantee:
    return dataclasses.replace(guarantee, statement=f"{guarantee.statement} {sentence}")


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
    )
