"""Exact checks of shared noise, and of how each measure says that an id can move its counts."""

import collections
import dataclasses
import itertools

import numpy as np
import polars as pl
import pytest

import dpsketch_beam as dps
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.privacy.shared_noise import SharedNoise
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.request import Measure
from dpsketch_beam.sketches.kor.shared_cells import SharedCells
from tests.neighbours import checks, reference, test_tables
from tests.neighbours.routes import table_of
from tests.neighbours.scenarios import KEYS, generate
from tests.neighbours.test_neighbours import counts_in_beam
from tests.neighbours.test_tables import by_count, from_stored_sketches, in_a_frame

pytestmark = pytest.mark.filterwarnings("ignore:count_distinct is being")
SHARED = {"noise": "shared", "protect": "id"}
UNBOUNDED = {"max_keys_per_id": None, "max_windows_per_id": None}


@pytest.fixture
def plans(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return checks.without_noise(monkeypatch)


def listed(window_name, route="batches", make=test_tables.scenario_for, **options):
    scenarios = (make(seed, window_name, route, **options) for seed in itertools.count())
    return next(filter(reference.listed_groups, scenarios))


def with_one_key_each(scenario):
    def moved(event):
        return event._replace(key=KEYS[int(event.id) % len(KEYS)])

    bundles = [list(map(moved, bundle)) for bundle in scenario.bundles]
    return dataclasses.replace(scenario, bundles=bundles)


def promised():
    options = SHARED | UNBOUNDED | {"assume_keys_per_id": 1, "rollup": True}
    scenario = with_one_key_each(listed("fixed", **options))
    return dataclasses.replace(scenario, keys=[*KEYS, ("DK", "tv"), ("FI", "tv"), ("IS", "tv")])


@pytest.mark.parametrize(
    ("way_in", "window_name", "options"),
    [
        (in_a_frame, "none", UNBOUNDED),
        (in_a_frame, "rolling", {"max_keys_per_id": 1, "max_windows_per_id": 3, "rollup": True}),
        (by_count, "calendar", UNBOUNDED | {"rollup": True}),
        (by_count, "fixed", {"max_keys_per_id": 2, "max_windows_per_id": 2}),
    ],
)
def test_frames_and_commands(way_in, window_name, options, plans):
    checks.check_route(way_in, listed(window_name, **SHARED, **options), plans)
    assert plans[-1].sharing


def test_stored_sketches(plans):
    scenario = listed("rolling", "sketches", rollup=True, **SHARED)
    checks.check_route(from_stored_sketches, scenario, plans)
    assert plans[-1].sharing


@pytest.mark.parametrize(("route", "window_name"), [("elements", "sliding"), ("sketches", "fixed")])
def test_beam_in_batch(route, window_name, plans):
    def make(seed, window_name, route, **options):
        return generate(seed, False, route, window_name, **options)

    checks.check_route(counts_in_beam, listed(window_name, route, make, **SHARED), plans)
    assert plans[-1].sharing


def check_seen_pools(scenario, plans, monkeypatch):
    """Each common draw is another even number, so a row's noise tells which one it got."""
    whole, plan = in_a_frame(scenario), plans[-1]
    marks, common = itertools.count(2, 2), plan.budget.noise.common

    def marked(noise, count):
        return [next(marks) if noise == common else 0 for _ in range(count)]

    monkeypatch.setattr(IntegerNoise, "draw", marked)
    pools = {group: value - whole[group] for group, value in in_a_frame(scenario).items()}
    for events in checks.units(scenario, plan):
        without = reference.counts(scenario.without(events))
        checks.check_neighbours(plan, whole, without, pool_of=pools.get)
    return pools


def test_all_rows_share_one_draw(plans, monkeypatch):
    pools = check_seen_pools(listed("fixed", **SHARED, **UNBOUNDED), plans, monkeypatch)
    assert set(pools.values()) == {1}


def test_under_a_promise_each_key_and_subtotal_has_a_draw_of_its_own(plans, monkeypatch):
    pools = check_seen_pools(promised(), plans, monkeypatch)
    pairs = {(group[0], pool) for group, pool in pools.items()}
    assert len(pairs) == len(dict(pairs)) == len(set(pools.values())) == 7 + 5 + 1


def test_a_common_draw_that_is_made_again_is_caught(plans, monkeypatch):
    def one_each(noise, pools, count):
        return np.reshape(noise.common.draw(pools * count), (pools, count)) / 2

    monkeypatch.setattr(SharedNoise, "draw_pools", one_each)
    with pytest.raises(AssertionError, match="too small"):
        check_seen_pools(listed("fixed", **SHARED, **UNBOUNDED), plans, monkeypatch)


def counts_by_key(scenario, monkeypatch, change=lambda cells: cells):
    """What the gate reads of each key's windows, in sketches so small that ids share cells."""
    found, release = collections.defaultdict(list), Gate.release

    def noting(gate, readings, windows=None):
        cells = dict(readings)
        for key in gate._plan.listed_keys():
            so_far = 0
            for window in gate._plan.listed_windows():
                so_far = cells.get((key, window), so_far * scenario.is_running)
                found[key].append(so_far)
        return release(gate, cells.items(), windows)

    options = test_tables.reading(scenario) | test_tables.releasing(scenario)
    with monkeypatch.context() as patch:
        patch.setattr(Gate, "release", noting)
        frame = pl.from_arrow(table_of(scenario.events))
        dps.count_distinct(frame, keys=scenario.keys, buckets=16, **options)
    return np.array([change(np.array(cells)) for cells in found.values()])


def crowded(scenario):
    """Half of the ids get other names, each with the cell of an id in the first half."""

    def cell_of(person):
        sketch = dps.KorSketch(16)
        sketch.add(person)
        return sketch._touched

    names = {person: person for person in range(6)}
    for person in range(6):
        names[person + 6] = next(
            other
            for other in itertools.count(100 * (person + 1))
            if cell_of(other) == cell_of(person)
        )
    bundles = [[e._replace(id=names[int(e.id)]) for e in bundle] for bundle in scenario.bundles]
    return dataclasses.replace(scenario, bundles=bundles)


def moves_in(scenario, plans, monkeypatch, change=lambda cells: cells):
    """For each id, how it moves each key's counts."""
    scenario = crowded(scenario)
    whole = counts_by_key(scenario, monkeypatch, change)
    return np.array(
        [
            whole - counts_by_key(scenario.without(events), monkeypatch, change)
            for events in checks.units(scenario, plans[-1])
        ]
    )


def assert_declared(measure, moves):
    """The last axis has the counts of one group or series. The declaration must also be tight."""
    assert np.abs(moves).max() == 1
    assert (moves.min() == 0) == measure.moves.only_up, "the direction is not as declared"
    assert np.abs(moves).sum(axis=-1).max() == measure.moves.counts


@pytest.mark.parametrize(
    ("window_name", "options"),
    [("rolling", {"max_keys_per_id": 1, "max_windows_per_id": 3}), ("fixed", UNBOUNDED)],
)
def test_an_id_only_raises_counts_even_where_cells_collide(
    window_name, options, plans, monkeypatch
):
    scenario = listed(window_name, rollup=True, **SHARED, **options)
    assert_declared(Measure.ESTIMATE, moves_in(scenario, plans, monkeypatch)[..., None])


def test_a_count_that_moves_both_ways_is_caught(plans, monkeypatch):
    """The planted count is the change since the window before."""
    moves = moves_in(listed("fixed", **SHARED, **UNBOUNDED), plans, monkeypatch, np.diff)
    with pytest.raises(AssertionError, match="direction"):
        assert_declared(Measure.ESTIMATE, moves[..., None])
    by_group = dict(enumerate(min(moves, key=np.min).ravel().tolist()))
    with pytest.raises(AssertionError, match="a move down"):
        checks.check_neighbours(plans[-1], by_group, dict.fromkeys(by_group, 0))


def test_an_id_moves_a_series_as_declared(plans, monkeypatch):
    scenario = listed("fixed", "running_batches", protect="id", max_keys_per_id=None, rollup=True)
    moves = moves_in(scenario, plans, monkeypatch, lambda cells: np.diff(cells, prepend=0))
    assert_declared(Measure.TOTAL, moves)


def test_an_id_moves_an_overlap_as_declared():
    def cells(a, b):
        sketches = dps.KorSketch(16), dps.KorSketch(16)
        for sketch, ids in zip(sketches, (a, b), strict=True):
            sketch.update(ids)
        return np.array(SharedCells.of(*sketches))

    a, b = list(range(20)), list(range(10, 30))
    moves = [
        cells(a + [person] * in_a, b + [person] * in_b) - cells(a, b)
        for person in range(30, 70)
        for in_a, in_b in [(1, 0), (0, 1), (1, 1)]
    ]
    assert_declared(Measure.OVERLAP, np.array(moves))


def test_one_period_of_an_id_can_cost_twice_epsilon_and_the_guarantee_says_so(plans):
    options = {"max_keys_per_id": 1, "max_windows_per_id": None, "protect": None, "rollup": None}
    scenario = listed("rolling", noise="laplace", **options)
    scenario = dataclasses.replace(scenario, keys=KEYS)
    checks.check_route(in_a_frame, scenario, plans)
    plan, whole = plans[-1], reference.counts(scenario)
    costs = [
        sum(abs(whole[group] - count) for group, count in without.items()) / plan.budget.noise.scale
        for events in checks.units(scenario, plan)
        for without in [reference.counts(scenario.without(events))]
    ]
    assert 1 < max(costs) <= 2
    assert "can cost twice epsilon" in plan.budget.guarantee.statement
