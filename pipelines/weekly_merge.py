"""Merges stored daily sketches into weeks, and releases each week once.

    python pipelines/weekly_merge.py --input 'daily*.sketch' --estimates weekly.jsonl

The weeks spend epsilon again, on top of any daily release from the same sketches.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from dpsketch_beam.transforms import (
    MergeSketches,
    ReadSketches,
    ReleaseEstimates,
    WriteEstimates,
    WriteSketches,
)


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--input", required=True, help="a file or glob of raw, keyed sketches")
    parser.add_argument("--estimates", required=True, help="the JSON Lines file to write")
    parser.add_argument("--sketches", help="a file for the raw weekly sketches")
    parser.add_argument("--epsilon", type=float, default=1.0, help="for an id in one key and week")
    parser.add_argument("--delta", type=float, default=1e-8)
    args, beam_args = parser.parse_known_args(argv)

    # A later --runner overrides this one.
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        weeks = pipeline | ReadSketches(args.input, window="1w") | MergeSketches.PerKey()
        _ = weeks | ReleaseEstimates(args.epsilon, args.delta) | WriteEstimates(args.estimates)
        if args.sketches:
            _ = weeks | WriteSketches(args.sketches)


if __name__ == "__main__":
    run()
