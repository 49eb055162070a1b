"""The privacy rules in batch. With NO_NOISE, what is left to see is the rule."""

import base64
import bz2
import collections
import contextlib
import datetime
import enum
import json
import logging
import math
import pickle
import re

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms import trigger, window

import dpsketch_beam as dps
from dpsketch_beam.storage.sketch_files import read_header
from dpsketch_beam.transforms import (
    BuildSketch,
    BuildVectorSketch,
    CountDistinct,
    MergeSketches,
    PublishSketches,
    ReleaseEstimates,
    RunningDistinct,
    SjltCombineFn,
    WriteEstimates,
    WriteSketches,
)
from tests.beam_runs import DAY, NO_NOISE, counts, new_pipeline, run, stream, timed, values
from tests.tolerances import assert_chance, assert_chance_at_most

DAYS = window.FixedWindows(DAY)
KEYS = list("abcde")
PUBLIC = {"keys": KEYS, "start": 0, "end": 4 * DAY}
# Large enough that 300 ids do not collide.
WIDE = dps.KorSketch(2**20)


def count(events, in_batches, window_fn=DAYS, **settings):
    if not in_batches:
        return run(lambda p: timed(p, events, window_fn) | CountDistinct.PerKey(**settings))
    tables = [pa.table({"t": [t], "k": [key], "id": [person]}) for t, (key, person) in events]
    transform = CountDistinct.FromBatches(id="id", key="k", time="t", window=window_fn, **settings)
    return run(lambda p: p | beam.Create(tables) | transform)


@pytest.mark.parametrize("in_batches", [False, True])
@pytest.mark.parametrize(("keys", "windows", "groups"), [(2, 3, 6), (2, None, 8), (None, 3, 15)])
def test_one_id_reaches_no_more_groups_than_the_bounds_allow(in_batches, keys, windows, groups):
    spellings = [7, "7", 7.0, b"7"]
    events = [(day * DAY, (key, each)) for day in range(4) for key in KEYS for each in spellings]
    bounds = {"max_keys_per_id": keys, "max_windows_per_id": windows}
    reached = [
        group
        for group, n in counts(
            count(events, in_batches, epsilon=NO_NOISE, **PUBLIC, **bounds)
        ).items()
        if n
    ]
    assert len(reached) == groups
    if keys:
        assert set(collections.Counter(day for _, day in reached).values()) == {keys}
    else:
        assert set(collections.Counter(key for key, _ in reached).values()) == {windows}


def test_windows_that_share_a_start_are_bounded_as_different_windows():
    class Cumulative(window.FixedWindows):
        def assign(self, context):
            return [window.IntervalWindow(0, end) for end in (10, 20, 30)]

    transform = CountDistinct.Globally(NO_NOISE, 1e-8, max_windows_per_id=1, sketch=WIDE)
    found = run(lambda p: timed(p, [(1, n) for n in range(300)], Cumulative(10)) | transform)
    assert sum(round(output.value.value) for output in found) == 300


def test_sampling_is_fair_and_spends_no_place_on_unlisted_keys():
    events = [(key, person) for person in range(300) for key in ("a", "b", "unlisted")]
    transform = CountDistinct.PerKey(NO_NOISE, keys=["a", "b"], max_keys_per_id=1, sketch=WIDE)
    found = counts(run(lambda p: p | beam.Create(events) | transform))
    assert sum(found.values()) == 300
    assert_chance(found["a", None], 300, 0.5)


def test_per_key_has_no_default_bound():
    with pytest.raises(TypeError, match="max_keys_per_id"):
        CountDistinct.PerKey(1.0, 1e-8)
    with pytest.raises(dps.DpSketchError, match="give max_keys_per_id"):
        CountDistinct.FromBatches(1.0, 1e-8, id="id", key="key")


@pytest.mark.parametrize(
    ("window_fn", "bounds", "parts"),
    [
        (DAYS, {"max_keys_per_id": None}, 1),
        (DAYS, {"max_keys_per_id": 2, "max_windows_per_id": 2}, 4),
        (DAYS, {"max_keys_per_id": 1000}, len(KEYS)),
        (window.SlidingWindows(4 * DAY, DAY), {"max_keys_per_id": None}, 4),
    ],
)
def test_each_empty_public_group_has_its_own_noise_at_its_share_of_epsilon(
    window_fn, bounds, parts
):
    found = count([], False, window_fn, epsilon=2.0, keys=KEYS, start=0, end=150 * DAY, **bounds)
    assert len(counts(found)) == 5 * (150 if window_fn is DAYS else 153)
    above_zero = sum(estimate.value > 0 for (_, estimate), _, _ in found)
    assert_chance(above_zero, len(found), 1 / (1 + math.exp(2.0 / parts)))
    assert {(each.guarantee.epsilon, each.guarantee.delta) for (_, each), _, _ in found} == {(2, 0)}


def test_a_bound_above_the_public_groups_costs_only_their_number():
    def guarantees(keys, windows):
        bounds = {"max_keys_per_id": keys, "max_windows_per_id": windows}
        found = count([], False, epsilon=1.0, **PUBLIC, **bounds)
        return {estimate.guarantee for (_, estimate), _, _ in found}

    assert guarantees(1000, 1000) == guarantees(5, 4) != guarantees(5, 3)


@pytest.mark.parametrize("in_batches", [False, True])
def test_what_is_outside_the_public_groups_is_dropped(in_batches):
    events = [
        (9, ("a", 1)),
        (10, ("a", 2)),
        (10, ("z", 3)),
        (DAY + 4, ("a", 4)),
        (DAY + 5, ("a", 5)),
        (9 * DAY, ("a", 6)),
    ]
    found = count(
        events,
        in_batches,
        epsilon=NO_NOISE,
        keys=["a"],
        start=10,
        end=DAY + 5,
        max_keys_per_id=None,
    )
    assert counts(found) == {("a", 0): 1, ("a", DAY): 1}


def test_an_empty_input_is_still_released_globally():
    assert counts(run(lambda p: p | beam.Create([]) | CountDistinct.Globally(NO_NOISE))) == {
        (None, None): 0
    }


@pytest.mark.parametrize(
    "steps",
    [
        lambda: [CountDistinct.PerKey(1.0, 0.01, max_keys_per_id=1)],
        lambda: [BuildSketch.PerKey(), ReleaseEstimates(1.0, 0.01)],
        lambda: [BuildSketch.PerKey(dps.KorSketch(256)), PublishSketches(1.0, 0.01)],
        lambda: [
            CountDistinct.PerKey(
                1.0,
                0.01,
                max_keys_per_id=None,
                sketch=dps.HllSketch(dps.SecretKey.generate(), 1, 64),
            )
        ],
    ],
)
def test_groups_of_one_id_are_withheld_however_many_rows_they_have(steps):
    def build(pipeline):
        pcoll = pipeline | beam.Create(
            [(n, -n) for n in range(1, 301)] * 20 + [(0, n) for n in range(2000)]
        )
        for step in steps():
            pcoll |= step
        return pcoll

    shown = dict(values(build))
    assert (shown[0].guarantee.epsilon, shown.pop(0).guarantee.delta) == (1.0, 0.01)
    assert_chance_at_most(len(shown), 300, 0.01)


def test_a_threshold_s_epsilon_comes_out_of_the_published_bits():
    build = BuildSketch.PerKey(dps.KorSketch(1024))
    ((_, published),) = values(
        lambda p: (
            p | beam.Create([("a", n) for n in range(900)]) | build | PublishSketches(1.0, 1e-8)
        )
    )
    assert published.flip_probability == pytest.approx(math.exp(-0.8) / 2)


def test_a_group_given_in_parts_is_released_once():
    parts = [("a", dps.KorSketch()) for _ in range(3)]
    for number, (_, sketch) in enumerate(parts):
        sketch.update(range(number, number + 5))
    assert counts(run(lambda p: p | beam.Create(parts) | ReleaseEstimates(NO_NOISE, 1e-8))) == {
        ("a", None): 7
    }
    with pytest.raises(Exception, match="these sketches have keys"):
        run(
            lambda p: (
                p
                | beam.Create(parts)
                | beam.Map(lambda x: x).with_output_types(object)
                | ReleaseEstimates(1.0)
            )
        )


def test_noise_is_checkpointed_and_every_reader_sees_one_draw():
    def build(pipeline):
        released = pipeline | beam.Create(range(10**3)) | CountDistinct.Globally(0.01)
        steps, step = [], released.producer
        while "DrawNoise" not in step.full_label:
            steps.append(step.transform)
            step = step.inputs[0].producer
        assert any(isinstance(each, beam.GroupByKey) for each in steps)
        return (released | "A" >> beam.Map(str), released | "B" >> beam.Map(str)) | beam.Flatten()

    first, second = values(build)
    assert first == second


@pytest.mark.parametrize(
    "step",
    [
        CountDistinct.PerKey(NO_NOISE, 1e-8, max_keys_per_id=None),
        RunningDistinct.PerKey(NO_NOISE, 1e-8, start=0, end=DAY, max_keys_per_id=None),
    ],
)
def test_the_order_of_the_output_does_not_follow_the_rows(step):
    events = [(0, (key, n)) for key in "mzab" for n in range(30)]
    assert [key for key, _ in values(lambda p: timed(p, events, DAYS) | step)] == list("abmz")


def test_keys_that_python_holds_equal_are_one_group_with_one_spelling():
    pairs = [(key, n) for n, key in enumerate([True, 1.0, 1, (-0.0,), (0,), math.nan, math.nan])]
    for bound in (None, 1):
        step = CountDistinct.PerKey(NO_NOISE, 1e-8, max_keys_per_id=bound)
        found = values(lambda p, step=step: p | beam.Create(pairs) | step)
        assert {repr(key): round(each.value) for key, each in found} == {
            "1": 3,
            "(0,)": 2,
            "None": 2,
        }
    records = [(key, ("ann", "feature", 1.0)) for key in (True, 1.0, 1)]
    ((_, vector),) = values(lambda p: p | beam.Create(records) | BuildVectorSketch.PerKey())
    assert vector.nonprivate_estimate() == pytest.approx(1, rel=0.01)


class Site(enum.StrEnum):
    EU = "eu"


Place = collections.namedtuple("Place", ["site", "floor"])


@pytest.mark.parametrize(
    ("listed", "given", "released"),
    [
        (Site.EU, "eu", "'eu'"),
        ("eu", Site.EU, "'eu'"),
        (("eu", 1), Place(Site.EU, 1.0), "('eu', 1)"),
    ],
)
def test_a_key_of_a_subclass_makes_no_group_beside_the_public_one(listed, given, released):
    # On a stream, since in one batch bundle Beam's lifted combiner joins equal keys by itself.
    step = CountDistinct.PerKey(NO_NOISE, keys=[listed], start=0, end=DAY, max_keys_per_id=None)
    outputs = run(
        lambda p: (
            p
            | stream([(1, "ann")])
            | beam.Map(lambda person: (given, person))
            | beam.WindowInto(DAYS)
            | step
        ),
        streaming=True,
    )
    assert [(repr(key), round(each.value)) for (key, each), _, _ in outputs] == [(released, 1)]


def test_a_date_is_text_in_a_batch_and_refused_unseen_elsewhere():
    step = CountDistinct.FromBatches(
        NO_NOISE, id="id", key="born", keys=["1971-02-03"], max_keys_per_id=None
    )
    table = pa.table({"id": [1], "born": [datetime.date(1971, 2, 3)]})
    assert counts(run(lambda p: p | beam.Create([table]) | step)) == {("1971-02-03", None): 1}
    step = CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=1)
    with pytest.raises(Exception, match="a key of type date cannot be used") as refusal:
        values(lambda p: p | beam.Create([(datetime.date(1971, 2, 3), 1)]) | step)
    assert "1971" not in str(refusal.value)


def test_the_first_row_does_not_choose_how_a_key_is_stored(tmp_path):
    pairs = [(1.0, "ann"), (1, "bob"), (True, "cy")]
    values(lambda p: p | beam.Create(pairs) | BuildSketch.PerKey() | WriteSketches(tmp_path / "s"))
    assert [repr(record.key) for record in dps.read_sketches(tmp_path / "s")] == ["1"]


@pytest.mark.parametrize("unclipped", [[], [("us", ("feature", 1.0))]])
def test_the_first_record_does_not_choose_the_guarantee_of_a_file(tmp_path, unclipped):
    def build(p):
        clipped = p | "A" >> beam.Create([("eu", ("ann", "f", 1.0))]) | BuildVectorSketch.PerKey()
        pairs = p | "B" >> beam.Create(unclipped).with_output_types(tuple[str, tuple[str, float]])
        promised = pairs | beam.CombinePerKey(SjltCombineFn())
        return (clipped, promised) | beam.Flatten() | WriteSketches(tmp_path / "s")

    values(build)
    (assumption,) = read_header(tmp_path / "s").template.publish(1.0).guarantee.assumptions
    assert assumption.startswith("one id changes the values")


def test_a_range_cannot_cut_a_sketch():
    days = timed(new_pipeline(), [(1, "ann")], DAYS) | BuildSketch.Globally()
    with pytest.raises(dps.DpSketchError, match="falls inside a window"):
        days | ReleaseEstimates(1.0, start=0, end=DAY + 1)


def test_a_count_of_part_of_a_window_is_written_as_that_part(tmp_path):
    step = CountDistinct.Globally(NO_NOISE, start=3600, end=7200)
    events = [(1, "ann"), (3601, "bob")]
    values(lambda p: timed(p, events, DAYS) | step | WriteEstimates(tmp_path / "r"))
    row = json.loads((tmp_path / "r").read_text())
    assert (row["window_start"][11:16], row["window_end"][11:16]) == ("01:00", "02:00")
    assert round(row["estimate"]) == 1


def test_a_norm_is_not_written_as_a_count(tmp_path):
    steps = BuildVectorSketch.Globally() | ReleaseEstimates(1.0) | WriteEstimates(tmp_path / "r")
    values(lambda p: p | beam.Create([("ann", "feature", 1.0)]) | steps)
    assert json.loads((tmp_path / "r").read_text())["measure"] == "squared_norm"


def test_a_delta_too_small_to_split_does_not_lift_the_threshold():
    with pytest.raises(dps.DpSketchError, match="too small to split"):
        new_pipeline() | beam.Create([]) | CountDistinct.PerKey(1, math.ulp(0), max_keys_per_id=2)


def test_a_pipeline_with_a_secret_key_runs_only_once():
    pipeline, template = new_pipeline(), dps.KmvSketch(dps.SecretKey.generate(), 1.0)
    _ = pipeline | beam.Create([1]) | CountDistinct.Globally(1.0, sketch=template)
    pipeline.run().wait_until_finish()
    with pytest.raises(Exception, match="one release"):
        pipeline.run().wait_until_finish()


def test_an_estimate_s_timestamp_does_not_come_from_the_data():
    earliest = {"timestamp_combiner": window.TimestampCombiner.OUTPUT_AT_EARLIEST}
    transform = CountDistinct.Globally(1.0, start=0, end=DAY)
    (output,) = run(lambda p: timed(p, [(4711, 1)], DAYS, **earliest) | transform)
    assert output.time == pytest.approx(DAY, abs=0.002)
    days = timed(new_pipeline(), [(4711, 1)], DAYS, **earliest) | BuildSketch.Globally()
    with pytest.raises(dps.PrivacyError, match="time of one of their events"):
        days | "Weeks" >> beam.WindowInto(window.FixedWindows(7 * DAY)) | MergeSketches.Globally()


def firing(fires):
    return {"trigger": fires, "accumulation_mode": trigger.AccumulationMode.ACCUMULATING}


@pytest.mark.parametrize(
    ("window_fn", "windowing", "step", "message"),
    [
        (window.Sessions(60), {}, CountDistinct.Globally(1, 1e-8), "Sessions"),
        (window.Sessions(60), {}, BuildSketch.Globally(), "Sessions"),
        (DAYS, {}, CountDistinct.Globally(1), "Give delta"),
        (DAYS, {}, CountDistinct.PerKey(1, keys=["a"], max_keys_per_id=1), "start and end"),
        (None, {}, CountDistinct.PerKey(1, max_keys_per_id=1), "Give delta"),
        (
            DAYS,
            firing(trigger.Repeatedly(trigger.AfterCount(9))),
            CountDistinct.Globally(1, 1e-8),
            "max_releases",
        ),
        (
            DAYS,
            firing(trigger.AfterWatermark(late=trigger.AfterCount(1))),
            ReleaseEstimates(1, 1e-8),
            "max_releases",
        ),
    ],
)
def test_an_unsafe_release_is_refused_when_it_is_built(window_fn, windowing, step, message):
    with pytest.raises(dps.PrivacyError, match=message):
        timed(new_pipeline(), [(0, ("a", 1))], window_fn, **windowing) | step


def test_a_bad_id_never_reaches_an_error_or_a_log(caplog):
    with pytest.raises(Exception, match="float id") as caught:
        run(lambda p: p | beam.Create([4711.5]) | CountDistinct.Globally(1.0))
    assert "4711" not in str(caught.value) + caplog.text


@pytest.mark.parametrize("in_batches", [False, True])
@pytest.mark.parametrize("family", [dps.HllSketch, dps.KmvSketch])
def test_counting_gives_each_group_a_secret_key_of_its_own(in_batches, family, monkeypatch):
    seen, draw = [], dps.HllSketch._draw_published
    spy = lambda sketch, budget: seen.append(sketch.copy()) or draw(sketch, budget)  # noqa: E731
    monkeypatch.setattr(family, "_draw_published", spy)
    template = family(dps.SecretKey.generate(), 1.0)
    events = [(day * DAY, (key, n)) for day in (0, 1) for key in "ab" for n in range(30)]
    settings = {"keys": ["a", "b"], "start": 0, "end": 2 * DAY, "max_keys_per_id": 2}
    for _ in range(2):
        count(events, in_batches, epsilon=8.0, sketch=template, **settings)
    assert len({sketch._contents().SerializeToString() for sketch in seen}) == 8
    assert {sketch.parameters["epsilon"] for sketch in seen} == {4.0}


def test_sketches_that_share_a_key_get_one_release_of_one_group():
    template = dps.HllSketch(dps.SecretKey.generate(), 1.0)
    sketches = new_pipeline() | beam.Create([("a", 1)]) | BuildSketch.PerKey(template)
    with pytest.raises(dps.PrivacyError, match=r"share one secret key.*KOR"):
        sketches | "Each" >> ReleaseEstimates(1.0, keys=["a", "b"])
    merged = sketches | beam.Values() | MergeSketches.Globally()
    _ = merged | "Once" >> ReleaseEstimates(1.0)
    with pytest.raises(dps.PrivacyError, match="one release"):
        merged | "Twice" >> PublishSketches(1.0)


def unpacked(blob):
    """A payload, and whatever Beam's base64 and compression hide inside it."""
    yield blob
    for piece in re.findall(rb"[A-Za-z0-9+/]{40,}={0,2}", blob):
        for skip in range(4):  # A length byte may look like base64.
            with contextlib.suppress(ValueError, OSError):
                yield from unpacked(bz2.decompress(base64.b64decode(piece[skip:] + b"===")))


@pytest.mark.parametrize("saved", [False, True])
def test_the_key_is_nowhere_in_the_pipeline_its_files_logs_or_reprs(tmp_path, caplog, saved):
    caplog.set_level(logging.DEBUG)
    key = dps.SecretKey.generate()
    key = key.save(tmp_path / "key") if saved else key
    template, pipeline = dps.HllSketch(key, 1.0), new_pipeline()
    used = template.copy()
    used.add(1)
    pairs = pipeline | beam.Create([("a", 1)])
    _ = pairs | CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=1, sketch=template)
    _ = pairs | "Build" >> BuildSketch.PerKey(template) | WriteSketches(tmp_path / "raw")
    graph = pipeline.to_runner_api().SerializeToString()
    pipeline.run().wait_until_finish()

    places = [*unpacked(graph), (tmp_path / "raw").read_bytes(), pickle.dumps([key, used])]
    places += [used.publish().to_bytes(), f"{caplog.text}{key!r}{vars(key)}{used!r}".encode()]
    assert any(key._root in place for place in places[1:-4]), "the search did not reach the pickles"
    for secret in (key._secret(), key._hash_keys()[:16], key._hash_keys()[16:]):
        for spelling in (secret, secret.hex().encode(), repr(secret)[2:-1].encode()):
            assert not any(spelling in place for place in places)
