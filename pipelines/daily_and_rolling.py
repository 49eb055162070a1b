"""Daily and rolling counts of distinct ids under one budget, in batch or as a stream.

An event is a line of JSON such as {"id": "ann", "key": "NO", "time": 1767225600}. One epsilon
covers an id in every row of both counts, from --start to --end.

    python pipelines/daily_and_rolling.py --files 'events/*.jsonl' --keys NO,SE,DK \
        --start 2026-01-01 --end 2027-01-01 --output counts

For a stream, give --topic in place of --files, and a runner such as --runner=FlinkRunner. A day's
rows are then written an hour after it ends. `dpsketch dashboard 'counts/*'` shows either.
"""

import argparse
import os
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import events
from dpsketch_beam.transforms import CountDistinct, ReadKafkaBatches, WriteEstimates

LATENESS_SECONDS = 3600
# The names of the columns in the batches, from a topic or from files.
FIELDS: dict[str, Any] = {"id": "id", "key": "key", "time": "time"}


def count(batches: Any, args: argparse.Namespace) -> None:
    """The same for both modes. The keys and days are listed, so no id needs to be sampled."""
    budget = dps.Budget(args.epsilon, args.delta)
    public = {"keys": args.keys.split(","), "start": args.start, "end": args.end}
    if not batches.is_bounded:
        days = beam.window.FixedWindows(86_400)
        batches |= beam.WindowInto(days, allowed_lateness=LATENESS_SECONDS)
    # Fewer ids come in a day, so the daily count needs the smaller error and gets the larger share.
    for name, share, window in (("daily", 0.75, "1d"), ("rolling", 0.25, args.rolling)):
        counting = CountDistinct.FromBatches(
            budget=budget.share(share), window=window, every="1d", **FIELDS, **public
        )
        path = FileSystems.join(args.output, f"{name}.jsonl" if batches.is_bounded else name)
        _ = batches | f"Count {name}" >> counting | f"Write {name}" >> WriteEstimates(path)


def read_files(pipeline: Any, pattern: str) -> Any:
    columns, options = events.EventColumns("id", ("key",), ("time",)), events.ReadOptions()
    sources = events.plan_reads(events.find_event_files([pattern]), columns, options)

    def read(source: events.EventSource) -> Any:
        for batch in events.read_events(source, columns, options, events.ReadCounts()):
            named = batch.select([events.ID_COLUMN, "key", events.TIME_COLUMN])
            yield named.rename_columns(list(FIELDS.values()))

    return pipeline | beam.Create(sources) | "Read" >> beam.FlatMap(read)


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--files", help="event files, for a batch run")
    source.add_argument("--topic", help="a Kafka topic, for a stream")
    parser.add_argument("--bootstrap_servers", default="localhost:9092")
    parser.add_argument("--keys", required=True, help="the keys to show, with commas between")
    parser.add_argument("--start", required=True, help="the first day, in UTC")
    parser.add_argument("--end", required=True, help="the first day that is left out")
    parser.add_argument("--rolling", default="28d", help="the length of the rolling window")
    parser.add_argument("--epsilon", type=float, default=2.0, help="for an id, over all the rows")
    parser.add_argument("--delta", type=float, default=1e-6)
    parser.add_argument("--output", required=True, help="a folder that every worker can write to")
    return parser.parse_known_args(argv)


def run(argv: list[str] | None = None) -> None:
    args, beam_args = parse(argv)
    # A later --runner overrides this one.
    mode = "--streaming" if args.topic else "--runner=FnApiRunner"
    with beam.Pipeline(options=PipelineOptions([mode, *beam_args])) as pipeline:
        if args.topic:
            letters = os.path.abspath("dead-letters")
            reading = ReadKafkaBatches(
                args.topic, args.bootstrap_servers, **FIELDS, epoch_unit="s", dead_letters=letters
            )
            count(pipeline | "ReadTopic" >> reading, args)
        else:
            count(read_files(pipeline, args.files), args)


if __name__ == "__main__":
    run()
