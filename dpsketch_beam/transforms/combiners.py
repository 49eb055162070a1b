"""The CombineFns. Each takes an empty sketch as the template for its accumulators."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, cast

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.sketches.kor.linear import LinearKorSketch
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.sketches.secret_hash import HllSketch, KmvSketch, SecretHashSketch
from dpsketch_beam.tables.gatherer import repeats_would_cancel_error
from dpsketch_beam.transforms.coders import SketchCoder

WeightFn = Callable[[Any], float]


def checked_template(sketch: Any, kind: type = RawSketch) -> Any:
    """Returns a private copy of an empty sketch of this kind."""
    if not isinstance(sketch, kind):
        raise DpSketchError(f"the template must be an empty {kind.__name__}, not {sketch!r:.80}.")
    template = cast(RawSketch, sketch)._empty()
    if template != sketch:
        raise DpSketchError(
            "the template holds data, which would be ignored. Pass an empty sketch."
        )
    return template


def checked_raw(sketch: object) -> RawSketch:
    if not isinstance(sketch, RawSketch):
        raise DpSketchError(
            f"expected a raw sketch, not {type(sketch).__name__}. Use BuildSketch first; "
            "a published sketch needs no release, only its estimate()."
        )
    return sketch


class SketchCombineFn(beam.CombineFn):
    """Provides all of a family's CombineFn but `add_input`. The output is a raw sketch."""

    _kind: ClassVar[type] = RawSketch

    def __init__(self, sketch: RawSketch) -> None:
        super().__init__()
        self._template = checked_template(sketch, self._kind)

    def create_accumulator(self) -> Any:
        return self._template._empty()

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        remaining = iter(accumulators)
        merged = next(remaining, None)
        if merged is None:
            return self.create_accumulator()
        for accumulator in remaining:
            merged.merge(accumulator)
        return merged

    def extract_output(self, accumulator: Any) -> Any:
        return accumulator.copy()

    def get_accumulator_coder(self) -> SketchCoder:
        return SketchCoder()

    def display_data(self) -> dict[str, Any]:
        return {"sketch": repr(self._template)}


class IdCombineFn(SketchCombineFn):
    """Sketches ids. `weight` is a public function from an id to a number in (0, 1]."""

    _kind: ClassVar[type] = IdSketch

    def __init__(self, sketch: IdSketch, weight: WeightFn | None = None) -> None:
        super().__init__(sketch)
        sketch._check_weighted(weight is not None)
        self._weight = weight

    def add_input(self, accumulator: Any, element: Any) -> Any:
        if self._weight is None:
            accumulator.add(element)
        else:
            accumulator.add(element, self._weight(element))
        return accumulator


class KorCombineFn(IdCombineFn):
    """Adds ids to a raw `KorSketch`."""

    _kind = KorSketch

    def __init__(self, sketch: KorSketch | None = None, weight: WeightFn | None = None) -> None:
        super().__init__(KorSketch() if sketch is None else sketch, weight)
        self._buckets, self._levels, self._seed, _ = self._template._grid

    def add_input(self, accumulator: Any, element: Any) -> Any:
        if self._weight is not None:
            return super().add_input(accumulator, element)
        # This is KorSketch.add, less one Python call for each element.
        accumulator._touched.add(
            kernel.cell_of_id(element, self._seed, self._buckets, self._levels)
        )
        return accumulator


class LinearKorCombineFn(IdCombineFn):
    """Adds ids to a raw `LinearKorSketch`. Each must come once, as `BuildSketch` ensures."""

    _kind = LinearKorSketch

    def extract_output(self, accumulator: Any) -> Any:
        return with_one_origin(accumulator.copy())


class SecretHashCombineFn(IdCombineFn):
    """Adds ids to a raw secret-hash sketch of any kind. Workers load the key themselves."""

    _kind: ClassVar[type] = SecretHashSketch

    def setup(self) -> None:
        self._template._load_hash_keys()

    def add_input(self, accumulator: Any, element: Any) -> Any:
        if accumulator._key is None:  # It has been through the coder, which carries no key.
            accumulator._key = self._template._key
        accumulator.add(element)
        return accumulator


class HllCombineFn(SecretHashCombineFn):
    """Adds ids to a raw `HllSketch`."""

    _kind = HllSketch


class KmvCombineFn(SecretHashCombineFn):
    """Adds ids to a raw `KmvSketch`."""

    _kind = KmvSketch


def combine_fn_for(sketch: IdSketch, weight: WeightFn | None = None) -> IdCombineFn:
    if isinstance(sketch, KorSketch):
        return KorCombineFn(sketch, weight)
    if isinstance(sketch, SecretHashSketch):
        return SecretHashCombineFn(sketch, weight)
    if isinstance(sketch, LinearKorSketch):
        return LinearKorCombineFn(sketch, weight)
    return IdCombineFn(sketch, weight)


def with_one_origin(sketch: Any) -> Any:
    """Inside a combiner the runner rules out repeats, so a tag for each bundle is only bulk."""
    if sketch._origins:
        sketch._origins = {min(sketch._origins)}
    return sketch


class MergeFn(beam.CombineFn):
    """Merges sketches. None stands for no sketch yet.

    `disjoint` is the promise that linear sketches need.
    """

    def __init__(self, disjoint: bool = False) -> None:
        super().__init__()
        self._disjoint = disjoint

    def create_accumulator(self) -> Any:
        return None

    def add_input(self, accumulator: Any, element: Any) -> Any:
        checked_raw(element)
        if accumulator is None:
            accumulator = element._empty()
        elif getattr(element, "_repeats_cancel", False) and not self._disjoint:
            raise repeats_would_cancel_error()
        accumulator.merge(element)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        """Only the first accumulator may be changed, so another is copied before it stands in."""
        remaining = iter(accumulators)
        merged = next(remaining, None)
        for accumulator in remaining:
            if accumulator is not None:
                merged = (
                    accumulator.copy() if merged is None else self.add_input(merged, accumulator)
                )
        return merged

    def extract_output(self, accumulator: Any) -> Any:
        return None if accumulator is None else accumulator.copy()
