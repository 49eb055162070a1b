"""Distinct ids by key and day from Parquet files: private estimates now, raw sketches for later.

    python pipelines/daily_distinct.py --input 'events/*.parquet' --id user --key site \
        --time seen_at --estimates daily.jsonl --sketches daily.sketch
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from dpsketch_beam.transforms import BuildSketch, ReleaseEstimates, WriteEstimates, WriteSketches


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--input", required=True, help="a Parquet file or glob")
    parser.add_argument("--id", required=True, help="the column that names a person")
    parser.add_argument("--key", required=True, help="the column to group by")
    parser.add_argument("--time", required=True, help="a timestamp column")
    parser.add_argument("--estimates", required=True, help="the JSON Lines file to write")
    parser.add_argument("--sketches", help="a file for the raw sketches, as sensitive as the ids")
    parser.add_argument("--epsilon", type=float, default=1.0, help="for an id in one key and day")
    parser.add_argument("--delta", type=float, default=1e-8)
    args, beam_args = parser.parse_known_args(argv)

    # A later --runner overrides this one.
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        sketches = (
            pipeline
            | beam.io.ReadFromParquetBatched(args.input, columns=[args.id, args.key, args.time])
            | BuildSketch.FromBatches(id=args.id, key=args.key, time=args.time, window="1d")
        )
        _ = sketches | ReleaseEstimates(args.epsilon, args.delta) | WriteEstimates(args.estimates)
        if args.sketches:
            _ = sketches | WriteSketches(args.sketches)


if __name__ == "__main__":
    run()
