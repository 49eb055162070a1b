"""The gate trusts nothing that it is given."""

import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Window
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.release.labels import key_of, label_of
from dpsketch_beam.release.request import Measure
from tests.beam_runs import NO_NOISE
from tests.plans import SECOND, plan_for

FIRST, NEXT = Window(0, SECOND), Window(SECOND, 2 * SECOND)
STRAYS = [
    Group(0, Window(1, SECOND + 1)),
    Group(0, Window(0, 2 * SECOND)),
    Group(0, Window(2 * SECOND, 3 * SECOND)),
    Group(0, None),
    Group("0", FIRST),
    Group(NO_KEY, FIRST),
]


def released(plan, readings, **options):
    unplanned = []
    found = Gate(plan, unplanned.append).release(readings, **options)
    return {group: round(estimate.value) for group, estimate in found}, unplanned


def test_exactly_the_listed_groups_show():
    readings = [(group, 20) for group in [*STRAYS, Group(1, NEXT)]]
    counts, unplanned = released(plan_for(NO_NOISE, keys=2, windows=2), readings)
    assert list(counts.items()) == [
        ((0, FIRST), 0),
        ((0, NEXT), 0),
        ((1, FIRST), 0),
        ((1, NEXT), 20),
    ]
    assert unplanned == STRAYS


def test_under_a_threshold_only_windows_of_the_layout_show():
    readings = [(group, 20) for group in STRAYS[:4]]
    counts, _ = released(plan_for(NO_NOISE, 1e-8, keyed=True, overlap=1), readings)
    assert counts == {STRAYS[2]: 20}


def test_a_release_in_parts_shows_only_the_part():
    readings = [(Group(0, window), 5) for window in (FIRST, NEXT)]
    plan = plan_for(NO_NOISE, keys=1, windows=2)
    assert released(plan, readings, windows=[NEXT, STRAYS[2].window])[0] == {(0, NEXT): 5}


def test_a_group_cannot_be_drawn_twice():
    with pytest.raises(dps.PrivacyError, match="two parts"):
        released(plan_for(1.0), [(Group(), 1), (Group(), 2)])


@pytest.mark.parametrize("measure", [Measure.ESTIMATE, Measure.SKETCH])
def test_a_sketch_of_another_size_is_refused(measure):
    with pytest.raises(dps.MismatchError, match="buckets"):
        Gate(plan_for(1.0, measure=measure)).release([(Group(), dps.KorSketch(64))])


def test_bounds_must_be_chosen_first():
    with pytest.raises(dps.PrivacyError, match="not been chosen"):
        Gate(plan_for(1.0, keys=9, max_keys_per_id="auto"))


def test_a_running_total_is_only_for_a_listed_key():
    with pytest.raises(dps.PrivacyError, match="not in the plan"):
        Gate(plan_for(1.0, keys=1, windows=2, measure=Measure.TOTAL)).running_total(1)


def test_labels_tell_keys_apart_and_give_them_back():
    keys = [NO_KEY, None, "", "1", 1, 2**70, 1.5, float("inf"), b"1", (), (1,), ("1", (None, b""))]
    keys += ["\ud800", ("\ud800",), "j1", "null"]
    assert [key_of(label_of(key)) for key in keys] == keys
    assert len(set(map(label_of, keys))) == len(keys)


def test_a_gate_draws_each_window_once():
    plan = plan_for(1.0, keys=2, windows=3)
    first, second, _ = plan.listed_windows()
    gate = Gate(plan)
    assert len(gate.release([(Group(0, first), 5)], [first, first])) == 2
    gate.release([], [second])
    for windows in ([first], None):
        with pytest.raises(dps.PrivacyError, match="already drawn"):
            gate.release([], windows)


@pytest.mark.parametrize("measure", [Measure.ESTIMATE, Measure.SKETCH, Measure.TOTAL])
@pytest.mark.parametrize("keys", [None, 2])
def test_a_gate_makes_one_whole_release(measure, keys):
    gate = Gate(plan_for(1.0, 1e-6, keyed=True, keys=keys, windows=2, measure=measure))
    gate.release([])
    with pytest.raises(dps.PrivacyError, match="already drawn"):
        gate.release([])


def test_a_running_total_begins_once_and_never_goes_back():
    gate = Gate(plan_for(1.0, keys=1, windows=2, measure=Measure.TOTAL))
    total = gate.running_total(0)
    total.draw_next(5)
    with pytest.raises(dps.PrivacyError, match="already drawn"):
        gate.running_total(0)
    with pytest.raises(dps.PrivacyError, match="released already"):
        total.draw_next(5, 0)
