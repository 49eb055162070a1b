"""Takes the noise out, and checks what is left against the reference and the stated guarantee."""

import collections
import math

from dpsketch_beam.privacy import threshold
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, IntegerNoise
from dpsketch_beam.privacy.shared_noise import SHARED
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.tables.sampling import IdHash
from tests.neighbours import reference
from tests.plans import gaussian_delta, shared_delta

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
    """Each id's events in each part that the plan's unit names, the largest first."""
    by_key, by_time = _UNITS[plan.budget.guarantee.unit]
    found = collections.defaultdict(list)
    for event in scenario.events:
        slot = by_time and not scenario.is_running and reference.slot_of(scenario, event)
        found[str(event.id), by_key and event.key, slot].append(event)
    return sorted(found.values(), key=len, reverse=True)


def check_neighbours(plan, with_unit, without_unit, times=1, pool_of=None):
    """The noise that the plan draws must hide the difference, at `times` what the guarantee states.

    `pool_of` gives the common draw that a group was seen to get. By default the plan is believed.
    """
    budget = plan.budget
    own_groups = with_unit.keys() - without_unit.keys()
    assert without_unit.keys() <= with_unit.keys(), "a group shows only without the id"
    assert not own_groups or budget.delta, "a listed group shows only with the id"
    assert all(with_unit[group] == 1 for group in own_groups)
    moves = {group: with_unit[group] - count for group, count in without_unit.items()}
    if plan.tree:
        moves, own_groups = _moves_of_nodes(plan, moves), {group[0] for group in own_groups}

    noise, stated = budget.noise, budget.guarantee
    epsilon, delta = times * stated.epsilon, len(own_groups) * budget.delta
    if noise.mechanism == SHARED:
        assert set(moves.values()) <= {0, 1}, "shared noise does not hide a move down"
        pool_of = pool_of or (lambda group: plan.sharing.is_by_key and group[0])
        touched = {pool_of(group) for group, move in moves.items() if move}
        counts = sum(pool_of(group) in touched for group in moves)
        delta += shared_delta(noise.own.scale, counts, noise.common.scale, len(touched), epsilon)
    elif noise.mechanism == GAUSSIAN:
        assert set(moves.values()) <= {-1, 0, 1}
        delta += gaussian_delta(noise.scale, sum(map(abs, moves.values())), epsilon)
    else:
        assert sum(map(abs, moves.values())) / noise.scale <= epsilon * (1 + 1e-9)
    assert delta <= times * stated.delta * (1 + 1e-9), "the noise is too small"


def check_route(counts_of, scenario, plans):
    """`counts_of` releases a scenario. It must equal the reference, and hide its busiest unit."""
    whole = counts_of(scenario)
    assert whole == reference.counts(scenario), scenario
    plan = plans[-1]
    found, by_id = units(scenario, plan), collections.defaultdict(list)
    for events in found:
        by_id[str(events[0].id)].append(events)
    # The guarantee is for a whole id, which spends once for each part that it is in.
    removals = [([e for part in parts for e in part], len(parts)) for parts in by_id.values()]
    # One part of an id is hidden too, unless the guarantee says that it can cost more.
    if not (plan.reach.unit == "id in each period" and plan.bounds.keys):
        removals = [(events, 1) for events in found] + [each for each in removals if each[1] > 1]
    events, times = max(removals, key=lambda each: (each[1] == 1, len(each[0])))
    check_neighbours(plan, whole, counts_of(scenario.without(events)), times)
    for events, times in removals:
        check_neighbours(plan, whole, reference.counts(scenario.without(events)), times)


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
