"""What jobs gave. Workers are threads of the test process, so a module's globals reach them."""

import collections
import json
import time
from pathlib import Path

import apache_beam as beam
import pytest

import dpsketch_beam as dps
from tests.beam_runs import Output

PATIENCE_SECONDS = 300
SEEN = collections.defaultdict(list)
# The workers' threads raise when their engine goes away.
STOPS_A_LIVE_JOB = pytest.mark.filterwarnings(
    "ignore::pytest.PytestUnhandledThreadExceptionWarning"
)


class _Keep(beam.DoFn):
    def process(self, value, name, held_in=beam.DoFn.WindowParam, at=beam.DoFn.TimestampParam):
        is_global = isinstance(held_in, beam.window.GlobalWindow)
        bounds = None if is_global else (float(held_in.start), float(held_in.end))
        SEEN[name].append(Output(value, bounds, float(at)))
        yield value


def keep(pcoll, name):
    """Passes each element on once it is in SEEN[name]."""
    return pcoll | f"Keep {name}" >> beam.ParDo(_Keep(), name)


def wait_until(condition, what, job=None):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if job is not None and job.state == "FAILED":
            job.wait_until_finish()  # Raises the cause.
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)


def written_rows(folder):
    files = sorted(Path(folder).glob("*.jsonl"))
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


def stored_sketches(folder):
    """{(key, window start in seconds): the merge of its stored panes}."""
    merged = {}
    for file in Path(folder).glob("[!.]*"):
        for key, window, sketch in dps.read_sketches(file):
            group = (key, window and window.start // 10**6)
            if merged.setdefault(group, sketch) is not sketch:
                merged[group].merge(sketch)
    return merged


def as_bytes(sketches):
    return {group: sketch.to_bytes() for group, sketch in sketches.items()}
