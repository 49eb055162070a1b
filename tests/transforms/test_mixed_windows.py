"""Inputs whose windows, types or boundedness are not what they seem."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import window

import dpsketch_beam as dps
from dpsketch_beam import transforms as t
from dpsketch_beam.transforms.combiners import MergeFn
from dpsketch_beam.transforms.steps.windows import with_windowing
from tests.beam_runs import DAY, NO_NOISE, counts, new_pipeline, run, stream, timed, values

DAYS, WEEKS = window.FixedWindows(DAY), window.FixedWindows(7 * DAY)
SPAN = {"start": 0, "end": 14 * DAY}


def weeks_and_days(pipeline):
    def events(name, times, window_fn):
        stamp = beam.Map(lambda time: window.TimestampedValue(time, time))
        made = pipeline | name >> beam.Create(times) | f"Stamp {name}" >> stamp
        return made | f"Window {name}" >> beam.WindowInto(window_fn)

    return events("weeks", [1, 2], WEEKS), events("days", [8 * DAY], DAYS)


@pytest.mark.parametrize(
    "step", [t.CountDistinct.Globally(1.0, **SPAN), t.BuildSketch.Globally()], ids=type
)
def test_flattened_inputs_must_share_their_windows(step):
    with pytest.raises(dps.DpSketchError, match="WindowInto after the Flatten"):
        weeks_and_days(new_pipeline()) | beam.Flatten() | beam.Map(str) | step


def test_flattened_inputs_are_counted_once_they_are_windowed_again():
    steps = beam.Flatten() | beam.WindowInto(WEEKS) | t.CountDistinct.Globally(NO_NOISE, **SPAN)
    assert counts(run(lambda p: weeks_and_days(p) | steps)) == {(None, 0): 2, (None, 7 * DAY): 1}


@pytest.mark.parametrize("delta", [None, 0.5])
@pytest.mark.parametrize("sketched", [False, True])
def test_a_window_that_is_not_declared_never_shows(sketched, delta):
    def build(pipeline):
        days = timed(pipeline, [(DAY, n) for n in range(9)], DAYS)
        listed = {} if delta else SPAN
        if not sketched:
            return with_windowing(days, beam.Windowing(WEEKS)) | t.CountDistinct.Globally(
                NO_NOISE, delta, **listed
            )
        sketches = days | beam.Map(lambda _: dps.KorSketch())
        return with_windowing(sketches, beam.Windowing(WEEKS)) | t.ReleaseEstimates(
            NO_NOISE, delta, **listed
        )

    counters = {}
    found = counts(run(build, counters=counters))
    assert found == ({} if delta else {(None, 0): 0, (None, 7 * DAY): 0})
    assert counters["dropped_unplanned"] == 9


def test_bounded_input_is_a_batch_whatever_the_streaming_option_says():
    table = pa.table({"at": [1, 1, DAY], "id": [1, 2, 3], "key": ["a", "a", "b"]})
    columns = {"id": "id", "key": "key", "time": "at", "window": "1d"}
    count = t.CountDistinct.FromBatches(
        NO_NOISE, **columns, keys=["a", "b"], start=0, end=2 * DAY, max_keys_per_id=1
    )
    # Past a grouping in the global window, the watermark is at the end of time.
    regrouped = beam.Map(lambda x: (0, x)) | beam.GroupByKey() | beam.FlatMap(lambda x: x[1])
    found = counts(run(lambda p: p | beam.Create([table]) | regrouped | count, streaming=True))
    assert found == {("a", 0): 2, ("a", DAY): 0, ("b", 0): 0, ("b", DAY): 1}


def test_a_batch_in_sliding_windows_is_summed_once():
    table = pa.table({"at": [10] * 9, "id": range(9), "feature": ["mail"] * 9})
    slide = beam.WindowInto(window.SlidingWindows(180, 60))
    build = t.BuildVectorSketch.FromBatches(
        dps.SjltSketch(l1_bound=10), id="id", feature="feature", time="at"
    )
    sketches = values(lambda p: p | beam.Create([table]) | slide | build)
    assert [round(each.nonprivate_estimate()) for each in sketches] == [81] * 3
    with pytest.raises(dps.DpSketchError, match="several times"):
        new_pipeline() | beam.Create([table]) | slide | beam.Map(lambda x: x) | build


def test_an_early_published_sum_cannot_be_added_to_the_last(tmp_path):
    steps = (
        beam.WindowInto(window.FixedWindows(10))
        | t.BuildVectorSketch.Globally(dps.SjltSketch(16))
        | "Longer" >> beam.WindowInto(window.FixedWindows(20))
        | t.PublishSketches(1.0, start=0, end=20, max_releases=2)
        | t.WriteSketches(tmp_path / "p")
    )
    run(lambda p: p | stream([(1, ("ann", "mail", 1))], 11, 30) | steps, streaming=True)
    records = [next(dps.read_sketches(path)) for path in sorted(tmp_path.iterdir())]
    assert [record.window.end for record in records] == [20 * 10**6, 10 * 10**6]
    with pytest.raises(dps.MismatchError, match="twice"):
        records[0].sketch.merge(records[1].sketch)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (t.CountDistinct.Globally(NO_NOISE, start="1970-01-01", end="1970-03-01"), [1, 2]),
        (t.RunningDistinct.Globally(NO_NOISE, start="1970-01-01", end="1970-03-01"), [1, 3]),
    ],
)
def test_calendar_results_are_found_as_a_side_input(step, expected):
    def build(pipeline):
        events = [(DAY, 1), (40 * DAY, 2), (41 * DAY, 3)]
        months = timed(pipeline, events, t.CalendarWindows("1mo"))
        rows = months | beam.CombineGlobally(max).without_defaults()
        return rows | beam.Map(lambda _, side: side.value, beam.pvalue.AsSingleton(months | step))

    assert sorted(map(round, values(build))) == expected


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view(), pa.decimal128(38, 9)], ids=str)
@pytest.mark.parametrize("bound", [None, 1])
def test_missing_ids_of_any_type_are_skipped(kind, bound):
    ids = ["0", "1", None] + [""] * (not pa.types.is_decimal(kind))
    table = pa.table({"id": pa.array(ids).cast(kind), "key": pa.array(["0"] * len(ids)).cast(kind)})
    count = t.CountDistinct.FromBatches(NO_NOISE, 0.5, id="id", key="key", max_keys_per_id=bound)
    assert counts(run(lambda p: p | beam.Create([table]) | count)) == {("0", None): 2}


def test_a_merge_changes_only_its_first_accumulator():
    first, second = dps.KorSketch(), dps.KorSketch()
    second.add(1)
    assert MergeFn().merge_accumulators([None, first, second]) == second
    assert first == dps.KorSketch()


class TestLinearMerges:
    @staticmethod
    def sketches(pipeline):
        pairs = [("a", 1), ("a", 2), ("b", 3)]
        return pipeline | beam.Create(pairs) | t.BuildSketch.PerKey(dps.LinearKorSketch())

    @pytest.mark.parametrize(
        "steps",
        [
            lambda promise: t.MergeSketches.Globally(**promise) | t.ReleaseEstimates(NO_NOISE),
            lambda promise: t.ReleaseEstimates(NO_NOISE, **promise),
        ],
    )
    def test_they_need_the_promise(self, steps):
        with pytest.raises(Exception, match="disjoint=True"):
            values(lambda p: self.sketches(p) | beam.Values() | steps({}))
        (size,) = values(lambda p: self.sketches(p) | beam.Values() | steps({"disjoint": True}))
        assert size.value == 3

    def test_sketches_that_stay_apart_need_none(self):
        release = t.MergeSketches.PerKey() | t.ReleaseEstimates(NO_NOISE, keys=["a", "b"])
        assert counts(run(lambda p: self.sketches(p) | release)) == {("a", None): 2, ("b", None): 1}


def test_a_year_of_listed_groups_is_not_in_the_job_graph():
    pipeline = beam.Pipeline("FnApiRunner", PipelineOptions([]))
    count = t.CountDistinct.PerKey(1.0, keys=range(1000), start=0, end=365 * DAY, max_keys_per_id=1)
    _ = timed(pipeline, [], DAYS) | count
    assert pipeline.to_runner_api().ByteSize() < 365_000
