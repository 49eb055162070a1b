"""Jobs in which a bundle fails after noise has been drawn and shown."""

import collections

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from dpsketch_beam import transforms
from tests.beam_runs import timed
from tests.engines.observed import SEEN, keep

# Two draws for a group all but never agree, and all groups' draws never do.
EPSILON = 0.02
KEYS = list("abcdefgh")


def fail_once(value, name, start, held_in=beam.DoFn.WindowParam):
    if held_in.end > start and not SEEN[f"{name} failed"]:
        SEEN[f"{name} failed"].append(value)
        raise RuntimeError("a failure that the test asked for")


def values_shown(name):
    """{(key, window): every estimate that any attempt showed}."""
    shown = collections.defaultdict(list)
    for (key, estimate), window, _ in SEEN[name]:
        shown[key, window].append(estimate)
    return shown


def run_batch(arguments, name, record=None):
    """Raises what the job fails with."""
    events = [(0, (key, id)) for key in KEYS for id in range(300)]
    count = transforms.CountDistinct.PerKey(
        EPSILON, keys=KEYS, start=0, end=10, max_keys_per_id=None, record=record
    )
    with beam.Pipeline(options=PipelineOptions(arguments)) as pipeline:
        released = timed(pipeline, events, beam.window.FixedWindows(10)) | count
        _ = keep(released, name) | beam.Map(fail_once, name, 0)
