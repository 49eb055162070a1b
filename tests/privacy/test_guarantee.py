"""A guarantee's sentence follows from its facts, and its stored form keeps five fields."""

import dataclasses
import pickle

import pytest

from dpsketch_beam.privacy import guarantee as g


def test_the_sentence_is_made_from_the_facts():
    stated = g.make_guarantee(
        2, 1e-6, assumptions=["it rains"], bounds=["3 keys"], sampled=True,
        who="customer (user)", covers="every row of 2026",
    )  # fmt: skip
    assert stated.statement == (
        "Differential privacy with epsilon 2 and delta 1e-06 protects each customer (user), with "
        "all of its events. An id counts in at most 3 keys. Counts and their intervals are for the "
        "ids that were kept. That covers every row of 2026. This holds only if it rains."
    )


def test_a_guarantee_that_was_sent_to_a_worker_can_be_restated():
    sent = pickle.loads(pickle.dumps(g.make_guarantee(1, 0, g.ID_IN_EACH_KEY, ["A note."])))
    expected = g.make_guarantee(1, 1e-6, g.ID_IN_EACH_KEY, ["A note."], ["it rains"])
    assert g.with_delta(g.assuming(sent, "it rains"), 1e-6) == expected


@pytest.mark.parametrize("sampled", [False, True])
def test_sampling_is_known_after_storage_and_after_combining(sampled):
    stated = g.make_guarantee(1, sampled=sampled)
    fields = dataclasses.asdict(stated)
    assert fields == vars(stated)
    assert list(fields) == ["epsilon", "delta", "unit", "statement", "assumptions"]
    stored = pickle.loads(pickle.dumps(g.Guarantee(**fields)))
    assert stored == stated
    assert stated.sampled == stored.sampled == sampled
    assert g.combined([stored, g.make_guarantee(1)]).sampled == sampled
