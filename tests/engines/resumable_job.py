"""A job that is stopped on its third day, and built again in a new process.

python -m tests.engines.resumable_job FOLDER EPSILON [BEAM OPTIONS]
"""

import json
import sys
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.release.plan import counting_template
from dpsketch_beam.transforms.steps import schedule
from engines.scripted import scripted
from tests.beam_runs import DAY, NO_NOISE

DAYS, KEYS, TOPIC = 4, list("abcd"), "events"
NAMES = ["noisy", "exact", "bounded", "first day", "hll", "running", "noisy running", "built"]
UNLISTED = ["unlisted", "unlisted running"]


def events(day, ids, keys=KEYS):
    """Each id is in every key."""
    return [(day * DAY, (key, f"{day}-{id}")) for key in keys for id in ids]


BEFORE = [*events(0, range(100)), *events(1, range(100)), *events(2, range(60))]
AFTER = [*events(2, range(40, 100)), *events(3, range(100))]
# A secret-hash sketch has noise at any epsilon, so its key has more ids.
BEFORE += events(2, range(3000), ["many"])
AFTER += events(2, range(1000, 4000), ["many"])
BEFORE += [(0, ("back", id)) for id in range(50)]
AFTER += [(3 * DAY, ("back", id)) for id in range(70)]
# These are the first events after the restart, when Flink has no watermark.
REOPENING = events(0, range(50))


def releases(folder, epsilon):
    public = {"keys": KEYS, "start": 0, "end": DAYS * DAY}
    count, running = transforms.CountDistinct.PerKey, transforms.RunningDistinct.PerKey
    hll = dps.HllSketch(dps.SecretKey.from_file(folder / "key"), epsilon=NO_NOISE, buckets=4096)

    def with_key(key):
        return {**public, "keys": [*KEYS[1:], key]}

    return {
        "first day": count(NO_NOISE, max_keys_per_id=1, max_windows_per_id=1, **with_key("back")),
        "noisy": count(epsilon, max_keys_per_id=None, **public),
        "exact": count(NO_NOISE, max_keys_per_id=None, **public),
        "bounded": count(NO_NOISE, max_keys_per_id=1, **public),
        "hll": count(NO_NOISE, max_keys_per_id=None, sketch=hll, **with_key("many")),
        "running": running(NO_NOISE, max_keys_per_id=None, **public),
        "noisy running": running(epsilon, max_keys_per_id=None, **public),
        "built": transforms.BuildSketch.PerKey(counting_template())
        | transforms.ReleaseEstimates(NO_NOISE, **public),
        "unlisted": count(NO_NOISE, 1e-6, max_keys_per_id=None),
        "unlisted running": running(NO_NOISE, 1e-6, max_keys_per_id=None, start=0, end=DAYS * DAY),
    }


def note(path, row):
    with open(path, "a") as file:
        file.write(f"{json.dumps(row)}\n")


def show(element, path, window=beam.DoFn.WindowParam):
    """Files of estimates are never replaced, so they would hide a second draw."""
    note(path, [element[0], int(window.end) // DAY, element[1].value, element[1].std_error])
    return element


def show_group(element, path, window=beam.DoFn.WindowParam):
    note(path, [element[0], int(window.end) // DAY])


def run(folder, epsilon, arguments):
    schedule._COUNTING_GRACE = 3600 * 10**6  # So that the runner has forgotten the first day.
    with beam.Pipeline(options=PipelineOptions(arguments)) as pipeline:
        go_on, rest = (folder / "go on").exists, [*REOPENING, *AFTER]
        steps = BEFORE, 2 * DAY + DAY // 2, go_on, rest, 9 * DAY, lambda: False
        windows = beam.WindowInto(beam.window.FixedWindows(DAY), allowed_lateness=DAY // 2)
        days = scripted(pipeline, *steps) | windows
        for name, release in releases(folder, epsilon).items():
            shown = (
                days | name >> release | f"Show {name}" >> beam.Map(show, folder / f"{name}.log")
            )
            _ = shown | f"Write {name}" >> transforms.WriteEstimates(folder / name)
        prompt = days | "No lateness" >> beam.WindowInto(beam.window.FixedWindows(DAY))
        linear = prompt | "Linear" >> transforms.BuildSketch.PerKey(dps.LinearKorSketch())
        _ = linear | "Show linear" >> beam.Map(show_group, folder / "linear.log")
        if (folder / "brokers").exists():
            read = transforms.ReadKafkaBatches(
                TOPIC, (folder / "brokers").read_text(), id="id", time="time", dead_letters=None
            )
            ids = pipeline | read | "Ids" >> beam.FlatMap(lambda batch: batch["id"].to_pylist())
            _ = ids | "Note" >> beam.Map(lambda id: note(folder / "read.log", id))


if __name__ == "__main__":
    run(Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3:])
