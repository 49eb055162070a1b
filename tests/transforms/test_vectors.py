import contextlib
import datetime
import math
import pickle

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.sketches.projection import SjltSketch
from dpsketch_beam.transforms import MergeSketches, PublishSketches
from dpsketch_beam.transforms.build_vector_sketch import BuildVectorSketch, SjltCombineFn

EMPTY = SjltSketch(64, 4, l1_bound=2)
# 123 and "123" are one person, whose vector is (a: 6, b: -2) before it is clipped.
RECORDS = [(123, "a", 7), ("123", "b", -2), (123.0, "a", -1), ("ann", "a", 0.5)]
CLIPPED = {"a": 1.5 + 0.5, "b": -0.5}
DAY = 86_400


def sketch_of(vector):
    sketch = EMPTY.copy()
    sketch.add_vector(vector)
    return sketch


@pytest.fixture
def run(tmp_path):
    """Runs the steps, and gives each output with the start of its window."""

    def run_steps(*steps, streaming=False):
        path = tmp_path / "output"
        path.write_bytes(b"")

        def keep(element, where=beam.DoFn.WindowParam):
            start = where.start.micros // 10**6 if hasattr(where, "end") else None
            with path.open("ab") as file:
                pickle.dump((start, element), file)

        runner = "BundleBasedDirectRunner" if streaming else "FnApiRunner"
        with beam.Pipeline(runner, PipelineOptions([], streaming=streaming)) as pcoll:
            for step in (*steps, beam.Map(keep)):
                pcoll |= step
        outputs = []
        with path.open("rb") as file, contextlib.suppress(EOFError):
            while True:
                outputs.append(pickle.load(file))
        return outputs

    return run_steps


def values_of(outputs):
    return [element for _, element in outputs]


def table_of(records):
    return pa.table(dict(zip(("who", "what", "amount"), zip(*records, strict=True), strict=True)))


def from_batches(**columns):
    return BuildVectorSketch.FromBatches(EMPTY, id="who", feature="what", **columns)


def test_the_combine_fn_adds_pairs_and_only_promises(run):
    pairs = [(feature % 7, 0.25) for feature in range(70)]
    combine = beam.CombineGlobally(SjltCombineFn(EMPTY)).with_fanout(5)
    (sketch,) = values_of(run(beam.Create(pairs), combine))
    assert sketch == sketch_of(dict.fromkeys(range(7), 2.5))
    assert len(sketch._origins) == 1
    assert "at most 2 in all" in sketch.publish(1.0).guarantee.assumptions[0]


def test_an_id_is_clipped_as_a_whole_and_later_changes_weaken_that(run):
    (sketch,) = values_of(run(beam.Create(RECORDS), BuildVectorSketch.Globally(EMPTY)))
    assert sketch == sketch_of(CLIPPED)
    assert sketch.copy().publish(1.0).guarantee.assumptions == ()

    sketch.merge(sketch._empty())
    assert "no id is in two raw sketches" in sketch.publish(1.0).guarantee.assumptions[0]
    merged, updated = sketch.copy(), sketch.copy()
    merged.merge(sketch_of({"a": 1}))
    updated.add("a")
    for weakened in (merged, updated):
        assert weakened.publish(1.0).guarantee == EMPTY.publish(1.0).guarantee


def test_no_input_gives_an_empty_sketch(run):
    assert values_of(run(beam.Create([]), BuildVectorSketch.Globally(EMPTY))) == [EMPTY]


def test_each_key_and_window_clips_apart(run):
    events = [("x", 0), ("x", 1), ("x", 10), ("y", 0)]
    outputs = run(
        beam.Create(events),
        beam.MapTuple(lambda key, time: window.TimestampedValue((key, (1, "a", 1.5)), time)),
        beam.WindowInto(window.FixedWindows(10)),
        BuildVectorSketch.PerKey(EMPTY),
    )
    assert {(start, key): sketch for start, (key, sketch) in outputs} == {
        (0, "x"): sketch_of({"a": 2}),
        (10, "x"): sketch_of({"a": 1.5}),
        (0, "y"): sketch_of({"a": 1.5}),
    }


def test_batches_clip_an_id_across_column_types(run):
    texts = table_of([("123", "b", -2.0), ("ann", "a", 0.5), (None, "a", 1.0), ("bo", "a", None)])
    tables = [table_of([(123, "a", 7), (123, "a", -1)]), texts]
    assert values_of(run(beam.Create(tables), from_batches(value="amount"))) == [sketch_of(CLIPPED)]


def test_batches_agree_with_elements_in_sliding_windows(run):
    random = np.random.default_rng(0)
    columns = {name: random.integers(0, 9, 300) for name in ("who", "what", "when")}
    table = pa.table({**columns, "site": random.integers(0, 2, 300)})
    sliding = window.SlidingWindows(5, 2)
    batched = run(
        beam.Create(table.to_batches(50)), from_batches(key="site", time="when", window=sliding)
    )
    records = [((r["site"], (r["who"], r["what"], 1)), r["when"]) for r in table.to_pylist()]
    single = run(
        beam.Create(records),
        beam.MapTuple(window.TimestampedValue),
        beam.WindowInto(sliding),
        BuildVectorSketch.PerKey(EMPTY),
    )
    assert len(batched) == len(single) == 14
    assert all(output in single for output in batched)


def late_stream(element):
    def at(time, record):
        return [window.TimestampedValue(element(record), time)]

    return (
        Stream()
        .add_elements(at(1, (123, "a", 6)) + at(2, ("ann", "a", 0.5)))
        .advance_watermark_to(12)
        .add_elements(at(3, ("123", "b", -2)))
        .advance_watermark_to(16)
        .add_elements(at(4, (123, "too late", 1)) + at(5, ("bo", "too late", 1)))
        .advance_watermark_to_infinity()
    )


def late_windows():
    return beam.WindowInto(
        window.FixedWindows(10),
        trigger=trigger.AfterWatermark(early=trigger.AfterCount(1), late=trigger.AfterCount(1)),
        accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
        allowed_lateness=5,
    )


def test_a_stream_clips_once_a_window_whatever_the_trigger(run):
    steps = late_stream(lambda record: record), late_windows(), BuildVectorSketch.Globally(EMPTY)
    assert run(*steps, streaming=True) == [(0, sketch_of(CLIPPED))]


def test_a_stream_s_sketch_is_in_time_for_its_release(run):
    ((start, (key, published)),) = run(
        late_stream(lambda record: ("x", record)),
        late_windows(),
        BuildVectorSketch.PerKey(EMPTY),
        PublishSketches(1e6, keys=["x"], start=0, end=10),
        streaming=True,
    )
    assert (start, key, published.guarantee.assumptions) == (0, "x", ())
    expected = sketch_of(CLIPPED).nonprivate_estimate()
    assert published.estimate().value == pytest.approx(expected, abs=0.01)


def daily_sketches():
    days = [datetime.date(1970, 1, day) for day in (1, 1, 2)]
    table = pa.table({"who": [1, 1, 1], "what": ["a"] * 3, "site": ["x", "y", "y"], "when": days})
    return beam.Create([table]), from_batches(key="site", time="when", window="1d")


def test_the_guarantee_does_not_show_how_many_parts_a_group_had(run):
    outputs = run(
        *daily_sketches(),
        beam.WindowInto(window.GlobalWindows()),
        PublishSketches(1.0, keys=["x", "y", "empty"]),
    )
    (guarantee,) = {published.guarantee for _, (_, published) in outputs}
    assert len(outputs) == 3
    assert "no id is in two raw sketches" in guarantee.assumptions[0]


def test_unmerged_groups_empty_or_not_need_no_assumption(run):
    release = PublishSketches(1.0, keys=["x", "empty"], start=0, end=2 * DAY)
    outputs = run(*daily_sketches(), release)
    assert [published.guarantee.assumptions for _, (_, published) in outputs] == [()] * 4


def test_a_merge_before_the_release_is_stated_even_for_a_group_of_one_part(run):
    merge = beam.WindowInto(window.GlobalWindows()), MergeSketches.PerKey()
    outputs = run(*daily_sketches(), *merge)
    assert all(sketch.publish(1.0).guarantee.assumptions for _, (_, sketch) in outputs)


@pytest.mark.parametrize(
    ("elements", "build", "message"),
    [
        ([("ann", "secret", math.nan)], BuildVectorSketch.Globally(EMPTY), "NaN"),
        ([("ann", "secret")], BuildVectorSketch.Globally(EMPTY), "must be a tuple"),
        ([table_of([("ann", "secret", math.nan)])], from_batches(value="amount"), "NaN"),
        ([table_of([("ann", "secret", 1)])], from_batches(value="what"), "real numbers"),
    ],
)
def test_bad_records_are_refused_and_not_shown(run, elements, build, message):
    with pytest.raises(Exception, match=message) as caught:
        run(beam.Create(elements), build)
    assert "secret" not in str(caught.value)


def test_bad_pipelines_are_refused_as_they_are_built(run):
    with pytest.raises(DpSketchError, match="holds data"):
        BuildVectorSketch.Globally(sketch_of({"a": 1}))
    with pytest.raises(DpSketchError, match="Sessions"):
        run(beam.Create([]), beam.WindowInto(window.Sessions(5)), BuildVectorSketch.Globally(EMPTY))
    with pytest.raises(DpSketchError, match="on a stream"):
        run(Stream(), from_batches(), streaming=True)
