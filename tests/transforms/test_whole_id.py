"""Budgets, chosen bounds, rolling windows and subtotals in a pipeline."""

import collections
import json

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms import window

import dpsketch_beam as dps
from dpsketch_beam import transforms as t
from tests.beam_runs import DAY, NO_NOISE, Remote, counts, new_pipeline, run, stream, timed, values
from tests.tolerances import normal_reach

DAYS = window.FixedWindows(DAY)


def rows_written(folder, build):
    values(lambda p: build(p) | t.WriteEstimates(folder / "rows.jsonl"))
    return [json.loads(line) for line in (folder / "rows.jsonl").read_text().splitlines()]


def test_two_transforms_share_a_budget_and_each_states_all_of_it():
    budget, span = dps.Budget(2.0, 1e-6), {"start": 0, "end": 4 * DAY, "noise": "gaussian"}

    def build(pipeline):
        visits = timed(pipeline, [(1, ("a", 1))], DAYS)
        by_key = visits | t.CountDistinct.PerKey(
            budget=budget.share(0.75), keys=["a", "b", "c"], **span
        )
        total = visits | beam.Values() | t.CountDistinct.Globally(budget=budget.share(0.25), **span)
        return (by_key | "Estimates" >> beam.Values(), total) | beam.Flatten()

    estimates = values(build)
    assert len(estimates) == 16
    assert {(each.guarantee.epsilon, each.guarantee.delta) for each in estimates} == {(2.0, 1e-6)}
    # Three quarters over 12 groups and one quarter over 4 are the same for each.
    assert [each.std_error for each in estimates] == pytest.approx([9.55] * 16, abs=0.05)


def test_a_transform_that_is_applied_twice_cannot_spend_its_share_twice():
    count = t.CountDistinct.Globally(budget=dps.Budget(1.0).share(0.5))
    ids = new_pipeline() | beam.Create([1])
    _ = ids | "Once" >> count
    with pytest.raises(dps.PrivacyError, match="share is spent"):
        _ = ids | "Twice" >> count


@pytest.mark.parametrize(
    ("options", "is_shuffled"),
    [
        ({"max_keys_per_id": 2}, False),
        ({"assume_keys_per_id": 1}, False),
        ({"protect": "id"}, False),
        ({"max_keys_per_id": 1}, True),
    ],
    ids=str,
)
def test_ids_are_shuffled_only_for_a_bound_that_can_bind(options, is_shuffled):
    pipeline = new_pipeline()
    _ = pipeline | beam.Create([("a", 1)]) | t.CountDistinct.PerKey(1.0, keys=["a", "b"], **options)
    assert any("ByShard" in label for label in pipeline.applied_labels) == is_shuffled


def test_auto_cuts_the_outlier_alone_and_the_operator_is_told():
    events = [(day * DAY, (key, n)) for n in range(300) for key in "ab" for day in range(3)]
    events += [(day * DAY, (key, "robot")) for key in "abcdef" for day in range(8)]
    bounds = {"max_keys_per_id": "auto", "max_windows_per_id": "auto"}
    count = t.CountDistinct.PerKey(NO_NOISE, keys=list("abcdef"), start=0, end=8 * DAY, **bounds)
    counters = {}
    outputs = run(lambda p: timed(p, events, DAYS) | count, counters=counters)
    (statement,) = {estimate.guarantee.statement for (_, estimate), _, _ in outputs}
    assert "at most 2 keys a window. An id counts in at most 3 windows." in statement
    assert sum(counts(outputs).values()) == 1800 + 6
    assert (counters["dropped_by_bounds"], counters["bounded_pairs"]) == (48 - 6, 1800 + 48)


def test_auto_releases_an_empty_input():
    count = t.CountDistinct.PerKey(NO_NOISE, keys=["a", "b"], max_keys_per_id="auto")
    assert counts(run(lambda p: p | beam.Create([]) | count)) == {("a", None): 0, ("b", None): 0}


@pytest.mark.parametrize("options", [{}, {"max_keys_per_id": 1}], ids=str)
def test_rolling_windows_hash_each_event_once(options, monkeypatch):
    hashed, hash_rows = collections.Counter(), dps.KorSketch._hash_rows
    counting = lambda sketch, ids, weights: hashed.update(ids) or hash_rows(sketch, ids, weights)  # noqa: E731
    monkeypatch.setattr(dps.KorSketch, "_hash_rows", counting)
    events = [(day * DAY, ("a", day)) for day in range(5)]
    settings = {"keys": ["a", "b"], "start": 0, "end": 5 * DAY, "protect": "id"} | options
    count = t.CountDistinct.PerKey(NO_NOISE, window="3d", every="1d", **settings)
    found = counts(run(lambda p: timed(p, events) | count))
    assert [found["a", day * DAY] for day in range(3)] == [3, 3, 3]
    assert (len(found), hashed) == (6, collections.Counter(range(5)))


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_secret_hash_rolls_with_a_key_for_each_window(is_stream):
    events = [(day * DAY, n + 100 * day) for day in range(3) for n in range(10)]
    sketch = dps.KmvSketch(dps.SecretKey.generate(), NO_NOISE, 64)
    count = t.CountDistinct.Globally(
        NO_NOISE, window="2d", every="1d", start=0, end=3 * DAY, sketch=sketch
    )
    outputs = run(
        lambda p: (p | stream(events) if is_stream else timed(p, events)) | count, is_stream
    )
    assert counts(outputs).keys() == {(None, 0), (None, DAY)}
    assert all(abs(each.value - 20) <= normal_reach(each.std_error) for each, _, _ in outputs)


def test_rows_name_their_key_columns_subtotals_and_sampling(tmp_path):
    table = pa.table({"id": [1, 1, 2], "land": ["NO", "NO", "SE"], "age": [30, 40, 30]})
    count = t.CountDistinct.FromBatches(
        NO_NOISE,
        id="id",
        key=["land", "age"],
        keys={"age": [30, 40], "land": ["NO"]},
        rollup=True,
        max_keys_per_id=1,
    )
    rows = rows_written(tmp_path, lambda p: p | beam.Create([table]) | count)
    assert [(row["key"], row["by"]) for row in rows] == [
        ("(all)", {}),
        ("NO / (all)", {"land": "NO"}),
        ("NO / 30", {"land": "NO", "age": 30}),
        ("NO / 40", {"land": "NO", "age": 40}),
    ]
    assert [round(row["estimate"]) for row in rows[:2]] == [1, 1]
    assert all(row["sampled"] for row in rows)


def test_sliding_windows_that_pass_the_end_say_what_they_cover(tmp_path):
    steps = (
        t.BuildSketch.Globally()
        | "Slide" >> beam.WindowInto(window.SlidingWindows(2 * DAY, DAY))
        | t.ReleaseEstimates(NO_NOISE, start=DAY, end=3 * DAY)
    )
    events = [(day * DAY, day) for day in range(4)]
    rows = rows_written(tmp_path, lambda p: timed(p, events, DAYS) | steps)
    assert [
        (
            row["window_start"][8:10],
            row["window_end"][8:10],
            round(row["estimate"]),
            "partial" in row,
        )
        for row in rows
    ] == [("01", "03", 2, False), ("02", "04", 2, False), ("03", "04", 1, True)]


def test_a_count_of_thousands_is_within_its_noise_of_exact():
    (estimate,) = values(
        lambda p: p | beam.Create(range(2000)) | t.CountDistinct.Globally(NO_NOISE)
    )
    assert estimate.std_error < 1
    assert abs(estimate.value - 2000) < 3  # The hash is fixed, so this is too.


@pytest.mark.parametrize(
    "steps",
    [
        lambda: t.CountDistinct.Globally(budget=dps.Budget(1.0).share(1)),
        lambda: (
            t.BuildSketch.Globally(dps.KmvSketch(dps.SecretKey.generate(), 1.0, 16))
            | t.PublishSketches(1.0)
        ),
    ],
    ids=["share", "secret key"],
)
def test_what_is_good_for_one_release_is_good_for_one_run(steps):
    pipeline = new_pipeline()
    _ = pipeline | beam.Create([1]) | steps()
    pipeline.run().wait_until_finish()
    with pytest.raises(Exception, match=r"already run|one release"):
        pipeline.run().wait_until_finish()


@pytest.mark.parametrize(
    "source", [lambda: beam.Create([1]), lambda: stream([(1, 1)])], ids=["batch", "stream"]
)
@pytest.mark.parametrize("kind", [t.CountDistinct, t.RunningDistinct])
def test_a_share_is_submitted_to_a_cluster_once(source, kind):
    def run_inside_the_block(cluster, **spending):
        with beam.Pipeline(cluster) as pipeline:
            events = pipeline | source() | beam.WindowInto(window.FixedWindows(10))
            _ = events | kind.Globally(start=0, end=20, **spending)
            pipeline.run()

    with pytest.raises(dps.PrivacyError, match="already run"):
        run_inside_the_block(cluster := Remote(), budget=dps.Budget(1.0).share(1))
    assert cluster.submissions == 1
    run_inside_the_block(cluster, epsilon=1.0)  # A plain epsilon is for each run.
    assert cluster.submissions == 3


def test_sketches_roll_by_the_minute_and_only_from_windows_with_a_pattern():
    class Own(window.FixedWindows):
        pass

    def build(pipeline, window_fn):
        sketches = timed(pipeline, [(1, "a"), (61, "b")], window_fn) | t.BuildSketch.Globally()
        return sketches | t.ReleaseEstimates(NO_NOISE, window="2m", every="1m", start=0, end=180)

    assert counts(run(lambda p: build(p, window.FixedWindows(60)))) == {(None, 0): 2, (None, 60): 1}
    with pytest.raises(dps.DpSketchError, match="no known pattern"):
        build(new_pipeline(), Own(240))
