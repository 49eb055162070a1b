"""Takes the noise out, and checks what is left against the reference and the stated guarantee."""

import collections
import math

from dpsketch_beam.privacy import threshold
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, IntegerNoise
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.tables.sampling import IdHash
from tests.neighbours import reference
from tests.plans import gaussian_delta

_UNITS = {
    "id": (False, False),
    "id in each key": (True, False),
    "id in each window": (False, True),
    "id in each period": (False, True),
    "id in each group": (True, True),
    "id in each key and period": (True, True),
}


def without_noise(monkeypatch):
    """Every group that holds an id then passes its threshold. Gives the list of gates' plans."""
    plans, begin = [], Gate.__init__

    def noting_plan(gate, plan, *more):
        plans.append(plan)
        begin(gate, plan, *more)

    monkeypatch.setattr(Gate, "__init__", noting_plan)
    monkeypatch.setattr(IntegerNoise, "draw", lambda _, count: [0] * count)
    monkeypatch.setattr(threshold, "count_threshold", lambda *_: -math.inf)
    monkeypatch.setattr(TreeNoise, "threshold", lambda *_: -math.inf)
    monkeypatch.setattr(IdHash, "for_run", lambda is_stream: _id_hash(is_stream))
    return plans


def as_counts(pairs):
    counts = dict(pairs)
    assert len(counts) == len(pairs), "a group was released twice"
    return counts


def units(scenario, plan):
    """The events of each unit that the plan's guarantee names, the largest first."""
    by_key, by_time = _UNITS[plan.budget.guarantee.unit]
    found = collections.defaultdict(list)
    for event in scenario.events:
        slot = by_time and not scenario.is_running and reference.slot_of(scenario, event)
        found[str(event.id), by_key and event.key, slot].append(event)
    return sorted(found.values(), key=len, reverse=True)


def check_neighbours(plan, with_unit, without_unit):
    """The noise that the plan draws must hide the difference, at the stated epsilon and delta."""
    budget = plan.budget
    own_groups = with_unit.keys() - without_unit.keys()
    assert without_unit.keys() <= with_unit.keys(), "a group shows only without the id"
    assert not own_groups or budget.delta, "a listed group shows only with the id"
    assert all(with_unit[group] == 1 for group in own_groups)
    moves = {group: with_unit[group] - count for group, count in without_unit.items()}
    if plan.tree:
        moves, own_groups = _moves_of_nodes(plan, moves), {group[0] for group in own_groups}

    scale, stated = budget.noise.scale, budget.guarantee
    delta = len(own_groups) * budget.delta
    if budget.noise.mechanism == GAUSSIAN:
        assert set(moves.values()) <= {-1, 0, 1}
        delta += gaussian_delta(scale, sum(map(abs, moves.values())), stated.epsilon)
    else:
        assert sum(map(abs, moves.values())) / scale <= stated.epsilon * (1 + 1e-9)
    assert delta <= stated.delta * (1 + 1e-9)


def check_route(counts_of, scenario, plans):
    """`counts_of` releases a scenario. It must equal the reference, and hide its busiest unit."""
    whole = counts_of(scenario)
    assert whole == reference.counts(scenario), scenario
    plan = plans[-1]
    busiest, *others = units(scenario, plan)
    check_neighbours(plan, whole, counts_of(scenario.without(busiest)))
    for events in [busiest, *others]:
        check_neighbours(plan, whole, reference.counts(scenario.without(events)))


def _id_hash(is_stream):
    return IdHash(None if is_stream else reference.SECRET)


def _moves_of_nodes(plan, moves):
    """A total that rises by 1 from some period on moves one node on each level of its tree."""
    by_key = collections.defaultdict(dict)
    for (key, (_, end), _), move in moves.items():
        by_key[key][end] = move
    nodes = {}
    for key, by_end in by_key.items():
        series = [0, *(by_end[end] for end in sorted(by_end))]
        for period in range(len(series) - 1):
            for level in range(plan.tree.height):
                nodes[key, period, level] = series[period + 1] - series[period]
    return nodes
