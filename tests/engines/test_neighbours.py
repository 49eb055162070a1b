"""A fixed sample of tests/neighbours on real engines. One job holds all its pairs of inputs."""

import dataclasses

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from engines.flink import start_flink
from engines.prism import start_prism
from engines.scripted import scripted
from tests.engines.observed import SEEN, STOPS_A_LIVE_JOB, keep, wait_until
from tests.neighbours import checks, reference, routes
from tests.neighbours.scenarios import DAY, HOUR, START, generate
from tests.neighbours.test_neighbours import counts_in_beam

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]

AFTER_ALL = (START + 30 * DAY) // 1000


def as_backlog(scenario):
    """The latest events come first, and then one step of the watermark closes every window."""
    bundles = scenario.bundles[::-1]
    return dataclasses.replace(scenario, bundles=bundles, watermarks=[None] * len(bundles))


def sample(is_stream):
    """Flink takes no calendar windows in WindowInto, so those are named to the transform."""
    early = {"max_releases": 2} if is_stream else {}
    both = {"max_keys_per_id": 2, "max_windows_per_id": 3}
    return [
        as_backlog(generate(0, is_stream, "elements", "sliding", **both)),
        as_backlog(generate(1, is_stream, "batches", "calendar", **both)),
        as_backlog(generate(2, is_stream, "running", "odd offset", max_keys_per_id=2)),
        # Without lateness, any combiner in windows that cut a millisecond crashes Prism.
        dataclasses.replace(
            as_backlog(generate(3, is_stream, "sketches", "odd offset")), lateness=HOUR
        ),
        generate(4, is_stream, "elements", "odd offset", **both, **early),
        generate(5, is_stream, "named_windows", "rolling", max_keys_per_id=1),
        generate(6, is_stream, "running_batches", "calendar", max_keys_per_id=1),
    ]


@beam.ptransform_fn
def run_scenario(begin, scenario, name, is_over):
    steps = [step if isinstance(step, list) else int(step) for step in routes.steps(scenario)]
    if not scenario.is_stream:
        arrivals = [each for step in steps if isinstance(step, list) for each in step]
        stamped = beam.MapTuple(lambda time, each: beam.window.TimestampedValue(each, time))
        return keep(routes.released(begin | beam.Create(arrivals) | stamped, scenario), name)
    shown = keep(routes.released(scripted(begin, *steps, AFTER_ALL, is_over), scenario), name)
    # This window closes only when the watermark has passed every release.
    whole = "Whole" >> beam.WindowInto(beam.window.FixedWindows(AFTER_ALL))
    marks = shown | "Mark" >> beam.Map(lambda _: (0, 0)) | whole
    return keep(marks | beam.GroupByKey(), f"{name} is over")


def counts_on_engine(arguments, scenarios):
    SEEN.clear()
    names = [f"run {number}" for number in range(len(scenarios))]

    def is_over():
        return all(SEEN[f"{name} is over"] for name in names)

    pipeline = beam.Pipeline(options=PipelineOptions(arguments))
    for name, scenario in zip(names, scenarios, strict=True):
        _ = pipeline | name >> run_scenario(scenario, name, is_over)
    job = pipeline.run()
    if scenarios[0].is_stream:
        wait_until(is_over, "all is released", job)
    else:
        job.wait_until_finish()
    return [checks.as_counts([output.value for output in SEEN[name]]) for name in names]


@pytest.mark.parametrize("is_stream", [False, True], ids=["batch", "stream"])
@pytest.mark.parametrize("start_engine", [start_prism, start_flink], ids=["prism", "flink"])
def test_neighbours(start_engine, is_stream, monkeypatch):
    noted, plans, inputs = checks.without_noise(monkeypatch), [], []
    for scenario in sample(is_stream):
        counts_in_beam(scenario)  # For its plan, which says what a unit is.
        plans.append(noted[-1])
        inputs += [scenario, scenario.without(checks.units(scenario, noted[-1])[0])]
    with start_engine() as engine:
        found = counts_on_engine(engine.pipeline_args(streaming=is_stream), inputs)
    for scenario, counts in zip(inputs, found, strict=True):
        assert counts == reference.counts(scenario), str(scenario)
    for plan, whole, neighbour in zip(plans, found[::2], found[1::2], strict=True):
        assert whole != neighbour
        checks.check_neighbours(plan, whole, neighbour)
