"""What every sketch must do."""

import copy
import pickle
import random
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpsketch_beam as dps
from dpsketch_beam.wire.envelope import seal, unseal
from tests.sketches.families import COUNT_TWICE, FAMILIES, SECRET_HASH, empty, holding

pytestmark = pytest.mark.parametrize("family", FAMILIES)
SIZES = pytest.mark.parametrize("count", [0, 1, 10, 3000])


@settings(max_examples=20)
@given(st.integers(0, 1500), st.randoms(use_true_random=False), st.integers(0, 2**32))
def test_any_split_in_any_order_gives_the_sketch_of_one_pass(family, count, choices, seed):
    template, shuffler = empty(family), random.Random(seed)
    ids = [number if number % 3 else f"user {number}" for number in range(count)]
    events = ids + ([] if family in COUNT_TWICE else shuffler.choices(ids, k=count))
    shuffler.shuffle(events)
    cuts = sorted(choices.randint(0, len(events)) for _ in range(choices.randint(0, 5)))
    shards = [
        holding(template, events[a:b]) for a, b in zip([0, *cuts], [*cuts, None], strict=True)
    ]
    while len(shards) > 1:
        other = shards.pop(choices.randrange(len(shards)))
        choices.choice(shards).merge(
            dps.from_bytes(other.to_bytes()) if choices.random() < 0.5 else other
        )
    assert shards[0] == holding(template, ids)


@SIZES
def test_adding_one_at_a_time_equals_updating(family, count):
    template = empty(family)
    sketch = template.copy()
    for number in range(count):
        sketch.add(number)
    assert sketch == holding(template, range(count))


@SIZES
def test_bytes_pickles_and_copies_are_equal_and_apart(family, count):
    template = empty(family)
    sketch = holding(template, range(count))
    stored = dps.from_bytes(sketch.to_bytes())
    assert stored.to_bytes() == sketch.to_bytes()
    for twin in (
        stored,
        pickle.loads(pickle.dumps(sketch)),
        copy.copy(sketch),
        copy.deepcopy(sketch),
    ):
        assert type(twin) is family
        assert twin == sketch
        twin.merge(holding(template, range(10**6, 10**6 + 20_000)))
        assert sketch == holding(template, range(count))


def test_a_merge_keeps_no_tie_to_its_argument(family):
    template = empty(family)
    target, source = template.copy(), holding(template, range(100))
    target.merge(source)
    target.merge(holding(template, range(100, 3000)))
    assert source == holding(template, range(100))
    assert source != target


def test_the_same_sketch_twice_is_harmless_or_refused(family):
    template = empty(family)
    sketch = holding(template, range(50))
    again = dps.from_bytes(sketch.to_bytes())
    if family in COUNT_TWICE:
        with pytest.raises(dps.MismatchError, match="twice"):
            sketch.merge(again)
    else:
        sketch.merge(again)
    assert sketch == holding(template, range(50))


def test_a_mismatch_is_named_and_changes_nothing(family):
    template = empty(family)
    sketch = holding(template, range(50))
    larger = family(template._key, 1.0, 128) if family in SECRET_HASH else family(128)
    with pytest.raises(dps.MismatchError, match=r"(buckets|size|dimension) differs? \(64, 128\)"):
        sketch.merge(larger)
    with pytest.raises(dps.MismatchError, match="types differ"):
        sketch.merge(empty(FAMILIES[FAMILIES.index(family) - 1]))
    with pytest.raises(dps.MismatchError, match="raw and the other published"):
        sketch.merge(empty(family).publish(1.0))
    assert sketch == holding(template, range(50))


def test_a_published_sketch_round_trips_and_leaves_the_raw_one_alone(family):
    template = empty(family)
    sketch = holding(template, range(200))
    published = sketch.publish(1.0)
    assert sketch == holding(template, range(200))
    assert isinstance(published, dps.PublishedSketch)
    assert (published.guarantee.epsilon, published.guarantee.delta) == (1.0, 0.0)
    for twin in (dps.from_bytes(published.to_bytes()), pickle.loads(pickle.dumps(published))):
        assert twin == published
        assert twin.estimate() == published.estimate()
    with pytest.raises(dps.MismatchError):
        published.merge(published.copy())


def test_no_public_name_reads_a_raw_sketch_for_free_unless_it_says_so(family):
    verbs = {"add", "add_vector", "update", "merge", "copy", "resized", "to_bytes", "parameters"}
    releases = {"private_estimate", "publish", "nonprivate_estimate"}
    sketch = holding(empty(family), range(4711))
    assert {name for name in dir(sketch) if not name.startswith("_")} <= verbs | releases
    assert repr(sketch) == repr(sketch._empty())


@pytest.mark.parametrize("published", [False, True])
def test_every_truncation_and_every_damaged_byte_is_caught(family, published):
    sketch = holding(empty(family, 16), range(30))
    data = (sketch.publish(1.0) if published else sketch).to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]):
            with pytest.raises(dps.FormatError):
                dps.from_bytes(damaged)


def test_a_newer_version_asks_for_an_upgrade(family):
    body = b"\x08\x03" + empty(family).to_bytes()[2:-5]
    with pytest.raises(dps.FormatError, match=r"version 3 is newer.*Upgrade"):
        dps.from_bytes(body + b"\x7d" + zlib.crc32(body).to_bytes(4, "little"))


def fields_of(message):
    for field, value in message.ListFields():
        yield from fields_of(value) if field.message_type else [(message, field.name)]


def test_claimed_sizes_are_checked_before_they_are_believed(family):
    data = holding(empty(family), range(3000)).to_bytes()
    bomb = zlib.compress(bytes(2**24), 1)
    tried = 0
    for place in range(len(list(fields_of(unseal(data))))):
        message = unseal(data)
        part, name = list(fields_of(message))[place]
        if name == "level_counts":  # The form that is written inflates nothing, but this one does.
            part.Clear()
            name = "zlib_bitmap"
        if name in ("buckets", "size", "dimension", "words") or name.startswith("zlib"):
            if name == "size" and family is dps.LinearKorSketch:
                continue  # The size of the set, which allocates nothing.
            message.ClearField("checksum")
            setattr(part, name, bomb if isinstance(getattr(part, name), bytes) else 2**32 - 1)
            tried += 1
            with pytest.raises(dps.FormatError):
                dps.from_bytes(seal(message))
    assert tried == 2
