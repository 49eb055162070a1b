"""Beam transforms, shaped like Beam's own combiners. docs/beam.md is their manual."""

from dpsketch_beam.transforms.build import BuildSketch, MergeSketches
from dpsketch_beam.transforms.coders import SketchCoder
from dpsketch_beam.transforms.combiners import KorCombineFn
from dpsketch_beam.transforms.count import CountDistinct
from dpsketch_beam.transforms.estimate_io import WriteEstimates
from dpsketch_beam.transforms.release import PublishSketches, ReleaseEstimates
from dpsketch_beam.transforms.sketch_io import ReadSketches, WriteSketches
from dpsketch_beam.transforms.windows import CalendarWindows

__all__ = [
    "BuildSketch",
    "CalendarWindows",
    "CountDistinct",
    "KorCombineFn",
    "MergeSketches",
    "PublishSketches",
    "ReadSketches",
    "ReleaseEstimates",
    "SketchCoder",
    "WriteEstimates",
    "WriteSketches",
]
