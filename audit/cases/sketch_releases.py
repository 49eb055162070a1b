"""Sketches that one transform builds and another releases."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import FixedWindows, GlobalWindows

import dpsketch_beam as dps
from audit.beam_trials import Build, as_elements, in_one_pipeline
from audit.case import Case
from audit.cases.projections import DIMENSION, FEATURE, sjlt_shift
from audit.chances import both, least_count_shown, step, upper_half
from audit.observer import VICTIM, filling, small_kor, victims_bit
from dpsketch_beam.transforms import (
    BuildSketch,
    BuildVectorSketch,
    PublishSketches,
    ReleaseEstimates,
)

EPSILON, DELTA = 2.0, 0.01
_FOR_THRESHOLD = EPSILON / 5
# Each of an id's two rows is this many times the L1 bound.
_EXCESS = 10.0
_SHIFT = sjlt_shift(1)


def _in_two_windows(_trial: int, present: bool) -> list[tuple[int, int, int]]:
    return [(0, 0, VICTIM), (0, 1, VICTIM)] * present


def _at_threshold(_trial: int, present: bool) -> list[tuple[int, int, int]]:
    return [(0, 0, person) for person in filling(least_count_shown(_FOR_THRESHOLD, DELTA), present)]


def _merged_then_estimated(tables: Any, keys: range) -> Any:
    by_window = as_elements(tables, FixedWindows(1)) | BuildSketch.PerKey(small_kor())
    merged = by_window | "AllTime" >> beam.WindowInto(GlobalWindows())
    return merged | ReleaseEstimates(EPSILON, keys=keys)


def _published(delta: float | None) -> Build:
    return lambda tables, keys: (
        tables
        | BuildSketch.FromBatches(small_kor(), id="id", key="key")
        | PublishSketches(EPSILON, delta, keys=None if delta else keys, scheme="symmetric")
    )


def _shows_victims_bit(published: Sequence[dps.PublishedSketch]) -> bool:
    return any(map(victims_bit, published))


def _vectors_of_records(tables: Any, keys: range) -> Any:
    records = as_elements(tables) | beam.MapTuple(lambda key, who: (key, (who, FEATURE, _EXCESS)))
    sketches = records | BuildVectorSketch.PerKey(dps.SjltSketch(DIMENSION, 1))
    return sketches | PublishSketches(EPSILON, keys=keys)


def _vectors_of_batches(tables: Any, keys: range) -> Any:
    def with_values(table: Any) -> Any:
        table = table.append_column("feature", pa.repeat(FEATURE, len(table)))
        return table.append_column("value", pa.repeat(_EXCESS, len(table)))

    build = BuildVectorSketch.FromBatches(
        dps.SjltSketch(DIMENSION, 1), id="id", feature="feature", value="value", key="key"
    )
    return tables | beam.Map(with_values) | build | PublishSketches(EPSILON, keys=keys)


def _clipped(name: str, build: Build) -> Case:
    draw = in_one_pipeline(_in_two_windows, build, lambda each: float(each[0].coordinates @ _SHIFT))
    # The first event is tight for a clipped id. Only an unclipped one often reaches the second.
    return Case(f"BuildVectorSketch, {name}", draw, 800, upper_half(EPSILON), cuts=(1, _EXCESS))


CLIPPED = _clipped("batches past the L1 bound", _vectors_of_batches)
CASES = [
    Case(
        "ReleaseEstimates, merged windows",
        in_one_pipeline(_in_two_windows, _merged_then_estimated, lambda each: each[0].value > 0),
        400,
        step(EPSILON),
    ),
    Case(
        "PublishSketches, public keys",
        in_one_pipeline(_in_two_windows, _published(None), _shows_victims_bit),
        400,
        step(EPSILON),
    ),
    Case(
        "PublishSketches, at the threshold",
        in_one_pipeline(_at_threshold, _published(DELTA), _shows_victims_bit),
        1000,
        both(step(_FOR_THRESHOLD), step(EPSILON - _FOR_THRESHOLD)),
    ),
    _clipped("records past the L1 bound", _vectors_of_records),
    CLIPPED,
]
