"""Exact checks of every route, with the noise patched out.

A pipeline's output must equal the reference, with and without its busiest unit. The reference
takes each id alone, and is then checked without every unit in turn.
"""

import dataclasses

import apache_beam as beam
import pytest
from apache_beam.runners.direct.bundle_factory import _Bundle
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.layout import Grid
from dpsketch_beam.transforms.steps import bounds
from tests.beam_runs import run, stream
from tests.neighbours import checks, reference, routes
from tests.neighbours.scenarios import generate


@pytest.fixture
def plans(monkeypatch):
    return checks.without_noise(monkeypatch)


@pytest.fixture(autouse=True)
def bundles_backward(monkeypatch):
    """Beam promises no order, but this runner would hand on windows in the order of their ends."""
    elements = _Bundle.get_elements_iterable
    monkeypatch.setattr(
        _Bundle, "get_elements_iterable", lambda *args, **kw: list(elements(*args, **kw))[::-1]
    )


def counts_in_beam(scenario):
    def build(pipeline):
        steps = list(routes.steps(scenario))
        if scenario.is_stream:
            return routes.released(pipeline | stream(*steps), scenario)
        arrivals = [each for step in steps if isinstance(step, list) for each in step]
        stamped = beam.MapTuple(lambda time, each: beam.window.TimestampedValue(each, time))
        return routes.released(pipeline | beam.Create(arrivals) | stamped, scenario)

    return checks.as_counts([output.value for output in run(build, scenario.is_stream)])


def check(scenario, plans):
    checks.check_route(counts_in_beam, scenario, plans)


@pytest.mark.parametrize("seed", range(36))
def test_batch(seed, plans):
    check(generate(seed, is_stream=False), plans)


@pytest.mark.parametrize("seed", range(24))
def test_stream(seed, plans):
    check(generate(seed, is_stream=True), plans)


def test_a_gate_that_shows_unlisted_windows_is_caught(plans, monkeypatch):
    def release_all(gate, readings, windows=None):
        found = dict(readings)
        listed = release(gate, found.items(), windows)
        unlisted = [group for group in found if not gate.allows(group)]
        return [*listed, *zip(unlisted, gate._draw(unlisted, found), strict=True)]

    release = Gate.release
    scenario = next(
        each
        for each in (generate(seed, False, "sketches", "odd offset") for seed in range(99))
        if reference.listed_groups(each)
    )
    check(scenario, plans)
    monkeypatch.setattr(Gate, "release", release_all)
    monkeypatch.setattr(Gate, "_allows_window", lambda _, window: window.start % 1000 > 0)
    monkeypatch.setattr(Grid, "planned", lambda _, window: window)
    with pytest.raises(AssertionError):
        check(scenario, plans)


def test_a_bound_that_admits_in_order_of_arrival_is_caught(plans, monkeypatch):
    admitting = bounds._AdmitInOrder

    def admit_on_arrival(
        self,
        element,
        waiting=beam.DoFn.StateParam(admitting._WAITING),
        admitted=beam.DoFn.StateParam(admitting._ADMITTED),
    ):
        waiting.add(element[1])
        return self.admit(MAX_TIMESTAMP, waiting, admitted)

    scenario = generate(2, True, "batches", "fixed", max_windows_per_id=1)
    scenario = dataclasses.replace(scenario, watermarks=[None] * len(scenario.bundles))
    check(scenario, plans)
    monkeypatch.setattr(admitting, "process", admit_on_arrival)
    with pytest.raises(AssertionError):
        check(scenario, plans)
