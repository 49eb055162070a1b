"""Sketches a report's event files on a Beam runner. Importing this imports Beam."""

from collections.abc import Sequence

from dpsketch_beam.cli.beam_job import new_pipeline, run_to_end
from dpsketch_beam.reports.on_a_runner import Portion
from dpsketch_beam.reports.pieces import Workshop
from dpsketch_beam.transforms.steps.report_pieces import sketch_shares


def run_report_job(arguments: Sequence[str], workshop: Workshop, shares: Sequence[Portion]) -> None:
    pipeline = new_pipeline(arguments)
    sketch_shares(pipeline, workshop, shares)
    run_to_end(pipeline)
