"""Delivers each day of a Kafka topic to a report, which `dpsketch report` then releases.

A message is a JSON object such as {"id": "ann", "key": "home", "time": 1767225600}. The report file
names those fields, and has pipelines = ["kafka"] under [events]. This job spends no epsilon.

    pip install 'dpsketch-beam[kafka]'
    python pipelines/report_from_kafka.py report.toml --topic visits --start 2026-01-01 \\
        --dead_letters dead-letters --runner=PrismRunner
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import transforms


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("report", help="the report file")
    parser.add_argument("--topic", required=True)
    parser.add_argument("--bootstrap_servers", default="localhost:9092")
    parser.add_argument("--start", required=True, help="the first day that the topic holds in full")
    parser.add_argument("--lateness_seconds", type=int, default=3600)
    parser.add_argument("--dead_letters", required=True, help="a folder for unreadable messages")
    args, beam_args = parser.parse_known_args(argv)

    try:
        read = transforms.ReadKafkaBatches(
            args.topic,
            args.bootstrap_servers,
            id="id",
            key="key",
            time="time",
            epoch_unit="s",
            dead_letters=args.dead_letters,
        )
        deliver = transforms.SketchForReport(
            args.report, name="kafka", start=args.start, lateness=args.lateness_seconds
        )
        with beam.Pipeline(options=PipelineOptions(["--streaming", *beam_args])) as pipeline:
            _ = pipeline | "ReadTopic" >> read | "Deliver" >> deliver
    except dps.DpSketchError as error:
        parser.error(str(error))


if __name__ == "__main__":
    run()
