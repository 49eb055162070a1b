"""Private distinct counts for each key and window of a stream, from Kafka or a watched folder.

A message is a JSON object such as {"id": "ann", "key": "home", "time": 1767225600}. As each window
closes, OUTPUT/estimates gets its released counts and OUTPUT/sketches its raw sketches. Messages
that cannot be counted go to OUTPUT/dead-letters. Only the estimates are safe to show.

    pip install 'dpsketch-beam[kafka]'
    python pipelines/streaming_counts.py --folder incoming --output counts --runner=PrismRunner
"""

import argparse
import itertools
import os
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.fileio import MatchContinuously
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.events import ReadOptions
from dpsketch_beam.events.messages import MessageFormat
from dpsketch_beam.transforms.steps.dead_letters import DeadLetter, keep_dead_letters

FIELDS: dict[str, Any] = {"id": "id", "key": "key", "time": "time"}
POLL_SECONDS = 1
LINES_A_BATCH = 10_000


def read_topic(pipeline: Any, topic: str, servers: str, dead_letters: str) -> Any:
    return pipeline | "ReadTopic" >> transforms.ReadKafkaBatches(
        topic, servers, **FIELDS, epoch_unit="s", dead_letters=dead_letters
    )


def watch_folder(pipeline: Any, folder: str, dead_letters: str) -> Any:
    """The watermark is the clock, but waits for the files that are already there."""
    pattern = FileSystems.join(folder, "*.jsonl")
    present = {file.path for file in FileSystems.match([pattern])[0].metadata_list}
    backlog = pipeline | "Backlog" >> beam.Create(sorted(present)).with_output_types(str)
    arriving = (
        pipeline
        | "Watch" >> MatchContinuously(pattern, POLL_SECONDS)
        | "Path" >> beam.Map(lambda file: file.path).with_output_types(str)
        | "IsNew" >> beam.Filter(lambda path: path not in present)
    )
    paths = (arriving, backlog) | "Paths" >> beam.Flatten()
    return paths | "ReadFiles" >> beam.FlatMap(read_file, dead_letters)


def read_file(path: str, dead_letters: str) -> Iterator[Any]:
    """Each line is read as a message of a topic is."""
    format = MessageFormat(**FIELDS, options=ReadOptions(epoch_unit="s"))
    with FileSystems.open(path) as file:
        numbered = enumerate(map(bytes.strip, iter(file.readline, b"")), 1)
        unread = ((number, line) for number, line in numbered if line)
        while some := list(itertools.islice(unread, LINES_A_BATCH)):
            numbers, lines = zip(*some, strict=True)
            batch, problems = format.parse(lines, time.time_ns() // 1000)
            letters = [DeadLetter(lines[at], problems[at], numbers[at]) for at in sorted(problems)]
            keep_dead_letters(letters, dead_letters, os.path.basename(path)[-200:])
            yield batch


def count(batches: Any, args: argparse.Namespace) -> None:
    """The rows' times choose their windows. The watermark comes from the source."""
    windows = beam.window.FixedWindows(args.window_seconds)
    events = batches | beam.WindowInto(windows, allowed_lateness=args.lateness_seconds)
    _ = (
        events
        | "Sketch" >> transforms.BuildSketch.FromBatches(**FIELDS)
        | transforms.WriteSketches(os.path.join(args.output, "sketches", "raw"))
    )
    private = transforms.CountDistinct.FromBatches(
        args.epsilon, args.delta, **FIELDS, max_keys_per_id=args.max_keys_per_id
    )
    estimates = events | "Count" >> private
    _ = estimates | transforms.WriteEstimates(os.path.join(args.output, "estimates"))


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--topic", help="the Kafka topic to read")
    source.add_argument("--folder", help="a folder that whole *.jsonl files are moved into")
    parser.add_argument("--bootstrap_servers", default="localhost:9092")
    # Accepted and unused, so that commands which were written for ReadFromKafka still run.
    for unused in ("--expansion_service", "--timestamp_policy"):
        parser.add_argument(unused, help=argparse.SUPPRESS)
    parser.add_argument("--output", required=True, help="a folder that every worker can write to")
    parser.add_argument("--window_seconds", type=int, default=60)
    parser.add_argument("--lateness_seconds", type=int, default=30)
    parser.add_argument("--epsilon", type=float, default=1.0, help="for an id in one window")
    parser.add_argument("--delta", type=float, default=1e-8)
    parser.add_argument("--max_keys_per_id", type=int, default=1, help="in one window")
    args, beam_args = parser.parse_known_args(argv)
    if args.window_seconds <= 0 or args.lateness_seconds < 0:
        parser.error("--window_seconds must be 1 or more, and --lateness_seconds 0 or more.")
    if "://" in args.output:
        parser.error("--output must be a mounted folder, so that dead letters can have mode 0600.")
    args.output = os.path.abspath(args.output)
    dead_letters = os.path.join(args.output, "dead-letters")

    try:
        with beam.Pipeline(options=PipelineOptions(["--streaming", *beam_args])) as pipeline:
            if args.topic:
                count(read_topic(pipeline, args.topic, args.bootstrap_servers, dead_letters), args)
            else:
                count(watch_folder(pipeline, args.folder, dead_letters), args)
    except dps.DpSketchError as error:
        parser.error(str(error))


if __name__ == "__main__":
    run()
