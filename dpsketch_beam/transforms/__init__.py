"""Beam transforms, shaped like Beam's own combiners. docs/beam.md is their manual."""

from dpsketch_beam.transforms.build import BuildSketch, MergeSketches
from dpsketch_beam.transforms.coders import SketchCoder
from dpsketch_beam.transforms.combiners import (
    HllCombineFn,
    KmvCombineFn,
    KorCombineFn,
    LinearKorCombineFn,
)
from dpsketch_beam.transforms.count import CountDistinct
from dpsketch_beam.transforms.estimate_io import WriteEstimates
from dpsketch_beam.transforms.release import PublishSketches, ReleaseEstimates
from dpsketch_beam.transforms.running import RunningDistinct
from dpsketch_beam.transforms.sketch_io import ReadSketches, WriteSketches
from dpsketch_beam.transforms.vectors import BuildVectorSketch, SjltCombineFn
from dpsketch_beam.transforms.windows import CalendarWindows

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
    "ReadSketches",
    "ReleaseEstimates",
    "RunningDistinct",
    "SjltCombineFn",
    "SketchCoder",
    "WriteEstimates",
    "WriteSketches",
]
