"""The verbs that every sketch shares.

Names with a leading underscore are for the rest of this package, not for users.
"""

import abc
import copy
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.privacy.guarantee import Guarantee, combined
from dpsketch_beam.privacy.parameters import MAX_EPSILON
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.origins import join_origins, new_origin
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import corrupt, seal, unseal

_Released = TypeVar("_Released")
_Published = TypeVar("_Published", bound="PublishedSketch")


class Sketch(abc.ABC):
    """Every raw or published sketch has these verbs."""

    _family: ClassVar[str]
    """This names the sketch's field in the `family` of the wire messages."""
    _measure: ClassVar[str | None] = None
    """This names what the sketch estimates, unless that is a count."""

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Two sketches must agree on these public settings to be combined."""

    @abc.abstractmethod
    def merge(self, other: Self) -> None:
        """Take in `other`, which is left as it was. After an error, so is this sketch."""

    @abc.abstractmethod
    def copy(self) -> Self: ...

    @abc.abstractmethod
    def to_bytes(self) -> bytes:
        """Returns a protobuf `Sketch` message, which `from_bytes` reads."""

    @abc.abstractmethod
    def _contents(self) -> object:
        """Returns what, beside the parameters, makes two sketches equal."""

    @abc.abstractmethod
    def _write(self, message: Any) -> None:
        """Fill in the family's message."""

    def _check_matches(self, other: object) -> None:
        if not isinstance(other, Sketch):
            raise MismatchError(f"expected a sketch, not {type(other).__name__}.")
        if isinstance(self, RawSketch) != isinstance(other, RawSketch):
            raise MismatchError(
                "one sketch is raw and the other published. Merge raw sketches with each other "
                "before they are published, and published ones with each other."
            )
        if type(other) is not type(self):
            raise MismatchError(
                f"sketch types differ ({type(self).__name__}, {type(other).__name__}). "
                "Build both as the same type."
            )
        theirs = other.parameters
        for name, mine in self.parameters.items():
            if mine != theirs[name]:
                raise MismatchError(
                    f"{name} differ{'s' * (not name.endswith('s'))} ({mine}, {theirs[name]}). "
                    f"Build both with the same {name}."
                )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch) or type(other) is not type(self):
            return NotImplemented
        return self.parameters == other.parameters and self._contents() == other._contents()

    def __copy__(self) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({settings})"


class RawSketch(Sketch):
    """A raw sketch has no noise. It is as sensitive as the ids, and merges without loss."""

    _origins: set[int] | None = None
    """These tags stand for the parts that hold data. It is None if merging twice is harmless."""

    def merge(self, other: Self) -> None:
        self._check_matches(other)
        if self._origins is None or not other._origins:
            self._absorb(other)
            return
        join_origins(self._origins, other._origins)
        try:
            self._absorb(other)
        except DpSketchError:
            self._origins -= other._origins
            raise

    def copy(self) -> Self:
        twin = self._empty()
        twin.merge(self)
        return twin

    def to_bytes(self) -> bytes:
        message = sketch_pb2.Sketch()
        self._write(getattr(message.raw, self._family))
        message.raw.origins.extend(sorted(self._origins or ()))
        return seal(message)

    def __reduce__(self) -> tuple[Any, ...]:
        # Wherever Beam falls back on pickle, the compact wire form still travels.
        return _revive, (type(self), self.to_bytes())

    @classmethod
    def _from_message(cls, message: sketch_pb2.RawSketch) -> "RawSketch":
        sketch = cls._read(getattr(message, cls._family))
        if sketch._origins is not None:
            sketch._origins = set(message.origins)
        return sketch

    def _mark_as_holding_data(self) -> None:
        if not self._origins:
            self._origins = {new_origin()}

    @classmethod
    @abc.abstractmethod
    def _read(cls, message: Any) -> "RawSketch":
        """Reads the family's message, which may hold anything, so every size is checked first."""

    @abc.abstractmethod
    def _empty(self) -> Self:
        """Returns a sketch with these parameters and no data."""

    @abc.abstractmethod
    def _absorb(self, other: Self) -> None:
        """Merge a sketch that is known to match, keeping no reference to its state."""

    def _unvouched(self) -> Self:
        """Returns this template for sketches of which only the parameters are known."""
        return self

    def _check_budget(self, budget: GroupBudget) -> None:
        """Refuse, from the parameters alone, a release whose guarantee would not hold."""

    def _stated_delta(self, budget: GroupBudget) -> float:
        """Returns the delta that a release under this budget will state."""
        return budget.guarantee.delta

    def _claim_release(self) -> None:
        """Note that a release is about to be made, and refuse it if only one was allowed."""

    def _check_publishing(self) -> None:
        """Refuse bad options for `_draw_published`. Overrides name the options that they take."""

    @abc.abstractmethod
    def _draw_estimate(self, budget: GroupBudget) -> Estimate | None:
        """Spend the budget on an estimate. Return None if the group's threshold withholds it."""

    @abc.abstractmethod
    def _draw_published(self, budget: GroupBudget) -> "PublishedSketch | None":
        """Spend the budget on a published sketch. Return None if a threshold withholds it."""


class PublishedSketch(Sketch):
    """A published sketch has its noise. Whatever is computed from it costs no more privacy."""

    recorded_at: str | None = None
    """A ledger recorded this sketch at this time, if it was recalled from there."""

    def __init__(self, guarantee: Guarantee) -> None:
        self.guarantee = guarantee
        self._origins = {new_origin()}

    @abc.abstractmethod
    def estimate(self) -> Estimate: ...

    def merge(self, other: Self) -> None:
        self._check_matches(other)
        self._check_mergeable(other)
        join_origins(self._origins, other._origins)
        self._absorb(other)
        self.guarantee = combined([self.guarantee, other.guarantee])

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def to_bytes(self) -> bytes:
        message = sketch_pb2.Sketch()
        self._write(getattr(message.published, self._family))
        message.published.guarantee.CopyFrom(sketch_pb2.Guarantee(**vars(self.guarantee)))
        message.published.origins.extend(sorted(self._origins))
        return seal(message)

    @classmethod
    def _from_message(cls, message: sketch_pb2.PublishedSketch) -> "PublishedSketch":
        stated = message.guarantee
        if not (0 < stated.epsilon < MAX_EPSILON and 0 <= stated.delta <= 1 and message.origins):
            raise corrupt("a published sketch lacks its guarantee or its origins")
        guarantee = Guarantee(
            stated.epsilon, stated.delta, stated.unit, stated.statement, tuple(stated.assumptions)
        )
        sketch = cls._read(getattr(message, cls._family), guarantee)
        sketch._origins = set(message.origins)
        return sketch

    @classmethod
    @abc.abstractmethod
    def _read(cls, message: Any, guarantee: Guarantee) -> "PublishedSketch":
        """Reads the family's message, which may hold anything, so every size is checked first."""

    def _check_mergeable(self, other: Self) -> None:
        """Refuse a merge that equal parameters do not make sound."""

    def _absorb(self, other: Self) -> None:
        """Merge a sketch that `_check_mergeable` has let through."""
        raise NotImplementedError


def _revive(kind: type[RawSketch], data: bytes) -> RawSketch:
    return kind._from_message(unseal(data).raw)


def merged_template(templates: Iterable[RawSketch | None]) -> RawSketch | None:
    """Returns an empty sketch to merge their sketches into, or None if none is known.

    A merge can weaken a guarantee. Starting every group from this one keeps the guarantee from
    showing how many parts a group had, and from where.
    """
    merged = None
    for template in templates:
        if template is not None:
            merged = merged or template._empty()
            merged.merge(template)
    return merged


def always_shown(released: _Released | None) -> _Released:
    """Returns the result of a draw whose budget has no threshold, which is never None."""
    assert released is not None
    return released


def check_combinable(sketches: list[Any], kind: type[_Published]) -> list[_Published]:
    """Refuses published sketches of different kinds or parameters, or one that is given twice."""
    seen: set[int] = set()
    for sketch in sketches:
        if isinstance(sketch, RawSketch):
            raise MismatchError(
                "a raw sketch was given where a published one is needed. Publish it first, or "
                "merge raw sketches with each other and release the result."
            )
        if not isinstance(sketch, kind):
            raise MismatchError(f"expected a {kind.__name__}, not {type(sketch).__name__}.")
        sketches[0]._check_matches(sketch)
        join_origins(seen, sketch._origins)
    return sketches


def check_publishing_options(sketch: RawSketch, options: dict[str, Any]) -> None:
    known = inspect.signature(sketch._check_publishing).parameters
    if unknown := [name for name in options if name not in known]:
        raise DpSketchError(
            f"{unknown[0]} does not apply to a {type(sketch).__name__}. Leave it out."
        )
    sketch._check_publishing(**options)
