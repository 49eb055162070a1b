"""Beam transforms, shaped like Beam's own combiners. docs/reference/beam.md is their manual."""

from dpsketch_beam.transforms.build_sketch import BuildSketch
from dpsketch_beam.transforms.build_vector_sketch import BuildVectorSketch, SjltCombineFn
from dpsketch_beam.transforms.calendar_windows import CalendarWindows
from dpsketch_beam.transforms.coders import SketchCoder
from dpsketch_beam.transforms.combiners import (
    HllCombineFn,
    KmvCombineFn,
    KorCombineFn,
    LinearKorCombineFn,
)
from dpsketch_beam.transforms.count_distinct import CountDistinct
from dpsketch_beam.transforms.merge_sketches import MergeSketches
from dpsketch_beam.transforms.read_kafka_batches import ReadKafkaBatches
from dpsketch_beam.transforms.read_sketches import ReadSketches
from dpsketch_beam.transforms.release_sketches import PublishSketches, ReleaseEstimates
from dpsketch_beam.transforms.running_distinct import RunningDistinct
from dpsketch_beam.transforms.sketch_for_report import SketchForReport
from dpsketch_beam.transforms.write_estimates import WriteEstimates
from dpsketch_beam.transforms.write_sketches import WriteSketches

__all__ = [
    "BuildSketch",
    "BuildVectorSketch",
    "CalendarWindows",
    "CountDistinct",
    "HllCombineFn",
    "KmvCombineFn",
    "KorCombineFn",
    "LinearKorCombineFn",
    "MergeSketches",
    "PublishSketches",
    "ReadKafkaBatches",
    "ReadSketches",
    "ReleaseEstimates",
    "RunningDistinct",
    "SjltCombineFn",
    "SketchCoder",
    "SketchForReport",
    "WriteEstimates",
    "WriteSketches",
]
