"""Running totals: their error, and the state that they keep."""

import tracemalloc
from collections.abc import Iterator

import numpy as np

from benchmarks.report import Section
from dpsketch_beam import KorSketch
from dpsketch_beam.periods import Window
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import NO_KEY, Listing
from dpsketch_beam.release.layout import Grid
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.base import always_shown
from dpsketch_beam.sketches.kor import touched_count
from dpsketch_beam.wire import state_pb2

DAYS, NEW_IDS, EPSILON, DELTA = 365, 300, 1.0, 1e-6
_DAY = 86_400 * 10**6


def run(quick: bool) -> list[Section]:
    return [_running_error(quick), _running_state(quick)]


def _running_error(quick: bool) -> Section:
    trials = 10 if quick else 40
    errors = np.array([list(_errors_of_a_year(seed)) for seed in range(trials)])
    overall = np.sqrt(np.mean(errors**2, axis=(0, 1)))
    last = np.sqrt(np.mean(errors[:, -1] ** 2, axis=0))
    section = Section(
        "Running totals",
        f"Distinct ids so far after each of {DAYS} days, with {NEW_IDS} new and as many returning "
        f"ids a day, under epsilon {EPSILON:g} for the year. 2^20 buckets, {trials} hash seeds.",
        ["release", "error over all days, ids", "error on the last day, ids"],
    )
    names = [
        "no noise (not private)",
        "`RunningDistinct`",
        f"`RunningDistinct`, Gaussian noise at delta {DELTA:g}",
        "epsilon split by day",
    ]
    for name, *figures in zip(names, overall, last, strict=True):
        section.rows.append([name, *(f"{figure:,.0f}" for figure in figures)])
    _, laplace, gaussian, split = overall
    section.at_most("Error in ids", max(laplace, gaussian), 100, "{:.0f}")
    section.at_most("Error as a multiple of that from splitting epsilon", laplace / split, 0.2)
    return section


def _running_gate(template: KorSketch, periods: int, noise: str = "laplace") -> Gate:
    listing = Listing(span=Window(0, periods * _DAY))
    request = Request(EPSILON, DELTA, noise=noise, listing=listing)
    return Gate(make_plan(request, Shape(template, False, Grid(_DAY, _DAY), Measure.TOTAL)))


def _errors_of_a_year(seed: int) -> Iterator[list[float]]:
    so_far = KorSketch(counting_template().parameters["buckets"], seed=seed)
    rng = np.random.default_rng(seed)
    totals = [
        _running_gate(so_far.copy(), DAYS, noise).running_total(NO_KEY)
        for noise in ("laplace", "gaussian")
    ]
    for seen in range(NEW_IDS, DAYS * NEW_IDS + 1, NEW_IDS):
        so_far.update(np.append(np.arange(seen - NEW_IDS, seen), rng.integers(seen, size=NEW_IDS)))
        running = [always_shown(total.draw_next(len(so_far._touched))).value for total in totals]
        split = so_far.private_estimate(EPSILON / DAYS)
        yield [value - seen for value in (so_far.nonprivate_estimate(), *running, split.value)]


def _running_state(quick: bool) -> Section:
    fewer = 100 if quick else DAYS
    section = Section(
        "State of a running total",
        "One key's state as a runner stores it, at its largest, and the peak of Python's memory "
        "apart from a cache of the last 4,096 estimates. "
        "Each period has 10,000 ids out of the same 100,000. The Flink part measures a whole job.",
        ["periods", "state, bytes", "peak memory, bytes"],
    )
    _state_and_memory(1)  # The first draw of noise imports its library.
    sizes = [_state_and_memory(periods) for periods in (fewer, 10 * fewer)]
    for periods, (state, memory) in zip((fewer, 10 * fewer), sizes, strict=True):
        section.rows.append([f"{periods:,}", f"{state:,}", f"{memory:,}"])
    section.at_most(
        "State over ten times the periods, as a multiple", sizes[1][0] / sizes[0][0], 1.1
    )
    section.at_most(
        "Memory over ten times the periods, as a multiple", sizes[1][1] / sizes[0][1], 1.25
    )
    return section


def _state_and_memory(periods: int) -> tuple[int, int]:
    rng, largest = np.random.default_rng(0), 0
    so_far = counting_template()
    gate, saved = _running_gate(counting_template(), periods), None
    tracemalloc.start()
    for _ in range(periods):
        total = gate.for_attempt().running_total(NO_KEY, saved)
        so_far.update(rng.integers(100_000, size=10_000))
        total.draw_next(len(so_far._touched))
        touched_count._figures.cache_clear()
        saved = total.saved()
        state = state_pb2.RunningTotal(so_far=so_far.to_bytes(), noise=saved).SerializeToString()
        largest = max(largest, len(state))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return largest, peak
