"""One private HLL count over many Parquet files, from sketches that share a secret key.

    dpsketch keygen --out total.key
    python pipelines/secret_hash_total.py --input 'events/*.parquet' --id user \
        --key-file total.key --output total.sketch

Every worker reads the key from that path. The key is good for this one release: destroy it after.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam.transforms import BuildSketch, PublishSketches, WriteSketches


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--input", required=True, help="a Parquet file or glob")
    parser.add_argument("--id", required=True, help="the column that names a person")
    parser.add_argument("--key-file", required=True, help="from `dpsketch keygen`")
    parser.add_argument("--output", required=True, help="the published sketch file to write")
    parser.add_argument("--epsilon", type=float, default=1.0)
    args, beam_args = parser.parse_known_args(argv)
    empty = dps.HllSketch(dps.SecretKey.from_file(args.key_file), args.epsilon)

    # A later --runner overrides this one.
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *beam_args])) as pipeline:
        _ = (
            pipeline
            | beam.io.ReadFromParquetBatched(args.input, columns=[args.id])
            | BuildSketch.FromBatches(empty, id=args.id)
            | PublishSketches(args.epsilon)
            | WriteSketches(args.output)
        )


if __name__ == "__main__":
    run()
