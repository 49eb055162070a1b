"""Private distinct counts for each key and window of a stream, from Kafka or a watched folder.

A message is a JSON object such as {"id": "ann", "key": "home", "time": 1767225600}. As each window
closes, OUTPUT/estimates gets its released counts and OUTPUT/sketches its raw sketches. Messages
that cannot be counted go to OUTPUT/dead-letters. Only the estimates are safe to show.

    python pipelines/streaming_counts.py --folder incoming --output counts --runner=PrismRunner
"""

import argparse
import base64
import datetime
import json
import os
import tempfile
import time
from collections.abc import Iterator
from typing import Any, TypeGuard

import apache_beam as beam
from apache_beam.io.fileio import MatchContinuously
from apache_beam.io.filesystems import FileSystems
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam.transforms import BuildSketch, CountDistinct, WriteEstimates, WriteSketches

POLL_SECONDS = 1
MOST_SECONDS_AHEAD = 300
LETTERS_A_FILE = 1000


class Malformed(Exception):
    """Its text is safe to show: it never quotes the message."""


def parse(message: bytes | None, now: float) -> tuple[float, str, str | int]:
    """(Seconds since 1970, key, id)."""
    try:
        fields = json.loads(message or b"")
    except (ValueError, RecursionError):
        raise Malformed("not JSON") from None
    if not isinstance(fields, dict):
        raise Malformed("not a JSON object")
    key, id = fields.get("key"), fields.get("id")
    if not (type(id) is int or is_text(id)):
        raise Malformed("id is not text or an integer")
    if not is_text(key):
        raise Malformed("key is not text")
    seconds = seconds_of(fields.get("time"))
    # Such an event would be kept in state until its window closed, perhaps for years.
    if seconds > now + MOST_SECONDS_AHEAD:
        raise Malformed("time is in the future")
    return seconds, key, id


def is_text(value: object) -> TypeGuard[str]:
    """JSON can spell half a surrogate pair, which UTF-8 cannot."""
    return (
        isinstance(value, str) and value != "" and value.encode(errors="ignore").decode() == value
    )


def seconds_of(value: Any) -> float:
    if isinstance(value, str):
        try:
            moment = datetime.datetime.fromisoformat(value)
        except ValueError:
            raise Malformed("time is not ISO 8601") from None
        value = moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    if type(value) not in (int, float) or not 0 <= value < 2**63:
        raise Malformed("time is not a moment since 1970")
    return float(value)


def to_event(message: bytes | None) -> Any:
    """The watermark comes from the source, so no time that a message states can move it."""
    try:
        seconds, key, id = parse(message, time.time())
    except Malformed as problem:
        beam.metrics.Metrics.counter("streaming_counts", "dead_letters").inc()
        letter = {"problem": str(problem), "base64": base64.b64encode(message or b"").decode()}
        return beam.TaggedOutput("dead", json.dumps(letter))
    return beam.window.TimestampedValue((key, id), seconds)


def write_dead_letters(letters: list[str], folder: str) -> None:
    """They may hold ids, so they go to files that only their owner can read, and never to logs."""
    os.makedirs(folder, exist_ok=True)
    handle, partial = tempfile.mkstemp(dir=folder)  # With mode 0600.
    with open(handle, "w") as file:
        file.writelines(f"{letter}\n" for letter in letters)
    os.rename(partial, f"{partial}.jsonl")


def read_topic(pipeline: Any, args: argparse.Namespace) -> Any:
    consumer = {
        "bootstrap.servers": args.bootstrap_servers,
        "group.id": "streaming-counts",
        "auto.offset.reset": "earliest",
    }
    records = pipeline | "ReadTopic" >> ReadFromKafka(
        consumer,
        [args.topic],
        timestamp_policy=args.timestamp_policy,
        expansion_service=args.expansion_service,
    )
    return records | "Messages" >> beam.Map(lambda record: record[1])


def watch_folder(pipeline: Any, folder: str) -> Any:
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
    return (arriving, backlog) | "Paths" >> beam.Flatten() | "Lines" >> beam.FlatMap(read_lines)


def read_lines(path: str) -> Iterator[bytes]:
    with FileSystems.open(path) as file:
        yield from filter(None, map(bytes.strip, iter(file.readline, b"")))


def count(messages: Any, args: argparse.Namespace) -> None:
    parsed = messages | "Parse" >> beam.Map(to_event).with_outputs("dead", main="events")
    _ = (
        parsed.dead
        | "ManyToAFile" >> beam.BatchElements(LETTERS_A_FILE, LETTERS_A_FILE)
        | beam.Map(write_dead_letters, os.path.join(args.output, "dead-letters"))
    )

    windows = beam.window.FixedWindows(args.window_seconds)
    events = parsed.events | beam.WindowInto(windows, allowed_lateness=args.lateness_seconds)
    _ = (
        events
        | "Sketch" >> BuildSketch.PerKey()
        | WriteSketches(os.path.join(args.output, "sketches", "raw"))
    )
    private = CountDistinct.PerKey(args.epsilon, args.delta, max_keys_per_id=args.max_keys_per_id)
    _ = events | "Count" >> private | WriteEstimates(os.path.join(args.output, "estimates"))


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--topic", help="the Kafka topic to read")
    source.add_argument("--folder", help="a folder that whole *.jsonl files are moved into")
    parser.add_argument("--bootstrap_servers", default="localhost:9092")
    parser.add_argument("--expansion_service", help="host:port; by default Beam starts one")
    parser.add_argument(
        "--timestamp_policy",
        choices=["LogAppendTime", "CreateTime"],
        default="LogAppendTime",
        help="the topic's message.timestamp.type; with CreateTime, producers move the watermark",
    )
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

    try:
        with beam.Pipeline(options=PipelineOptions(["--streaming", *beam_args])) as pipeline:
            if args.topic:
                count(read_topic(pipeline, args), args)
            else:
                count(watch_folder(pipeline, args.folder), args)
    except dps.DpSketchError as error:
        parser.error(str(error))


if __name__ == "__main__":
    run()
