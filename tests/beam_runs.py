"""Runs small pipelines on Beam's in-process runners, and returns what they gave."""

import collections
import itertools
from importlib import resources
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import window

DAY = 86_400
# So large that the noise is 0 except with a chance under 1e-400, even when split 1,000 ways.
NO_NOISE = 1e6

_outputs = collections.defaultdict(list)
_names = itertools.count()


class Output(NamedTuple):
    value: Any
    window: tuple[float, float] | None
    time: float


class Remote(beam.runners.PipelineRunner):
    """Like a cluster, it runs nothing in this process."""

    submissions = 0

    def run_pipeline(self, pipeline, options):
        self.submissions += 1
        return beam.runners.runner.PipelineResult("DONE")


def _keep(value, name, held_in=beam.DoFn.WindowParam, time=beam.DoFn.TimestampParam):
    from tests import beam_runs  # Beam pickles this function, and would copy the globals.

    bounds = None
    if not isinstance(held_in, window.GlobalWindow):
        bounds = (float(held_in.start), float(held_in.end))
    beam_runs._outputs[name].append(Output(value, bounds, float(time)))


def new_pipeline(streaming=False):
    runner = "BundleBasedDirectRunner" if streaming else "FnApiRunner"
    return beam.Pipeline(runner, PipelineOptions([], streaming=streaming))


def run(build, streaming=False, counters=None):
    """`build` takes a pipeline and gives a PCollection. `counters` is filled with the metrics."""
    name, pipeline = next(_names), new_pipeline(streaming)
    _ = build(pipeline) | "Keep" >> beam.Map(_keep, name)
    result = pipeline.run()
    result.wait_until_finish()
    for counter in result.metrics().query()["counters"] if counters is not None else ():
        name_of = counter.key.metric.name
        counters[name_of] = counters.get(name_of, 0) + counter.result
    return _outputs.pop(name, [])


def run_yaml(**steps):
    """A chain of steps, each a type with its config."""
    import yaml
    from apache_beam.yaml import main

    chain = [{"type": name, "config": config} for name, config in steps.items()]
    providers = resources.files("dpsketch_beam.transforms") / "providers.yaml"
    spec = {"pipeline": {"type": "chain", "transforms": chain}}
    spec["providers"] = [{"include": str(providers)}]
    main.run([f"--yaml_pipeline={yaml.dump(spec)}", "--runner=FnApiRunner"])


def values(build):
    return [output.value for output in run(build)]


def timed(pipeline, events, window_fn=None, **windowing):
    """(seconds, element) pairs as a timestamped, and perhaps windowed, PCollection."""
    stamped = (
        pipeline | beam.Create(events) | beam.MapTuple(lambda t, x: window.TimestampedValue(x, t))
    )
    return stamped if window_fn is None else stamped | beam.WindowInto(window_fn, **windowing)


def stream(*steps):
    """A number moves the watermark; a list of (seconds, element) pairs arrives."""
    source = TestStream().advance_watermark_to(0)
    for step in steps:
        if isinstance(step, list):
            source.add_elements([window.TimestampedValue(x, t) for t, x in step])
        else:
            source.advance_watermark_to(step)
    return source.advance_watermark_to_infinity()


def counts(outputs):
    """{(key, window start): rounded estimate}, failing if a group came twice."""
    found = {}
    for value, bounds, _ in outputs:
        key, estimate = value if isinstance(value, tuple) else (None, value)
        group = (key, bounds and bounds[0])
        assert group not in found, f"{group} was released twice"
        found[group] = round(estimate.value)
    return found
