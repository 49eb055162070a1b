import collections

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms import window

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.tables import batch_pool
from dpsketch_beam.transforms import (
    BuildSketch,
    CalendarWindows,
    MergeSketches,
    PublishSketches,
    ReadSketches,
    ReleaseEstimates,
    WriteSketches,
    build_sketch,
)
from tests.beam_runs import DAY, NO_NOISE, counts, new_pipeline, run, timed, values
from tests.sketches.families import empty, holding

EVENTS = [(hour * 3600 + 7, ("ab"[hour % 2], hour * 7 % 50)) for hour in range(-30, 120)]
TABLE = pa.table(
    {
        "when": pa.array([time for time, _ in EVENTS], pa.timestamp("s")),
        "site": [key for _, (key, _) in EVENTS],
        "who": [str(person) for _, (_, person) in EVENTS],
    }
)
DAYS = window.FixedWindows(DAY)


def by_group(outputs):
    found = {(value[0], bounds): value[1] for value, bounds, _ in outputs}
    assert len(found) == len(outputs)
    return found


def expected(template, window_fn):
    ids = collections.defaultdict(set)
    for time, (key, person) in EVENTS:
        for each in window_fn.assign(window.WindowFn.AssignContext(time)):
            ids[key, (float(each.start), float(each.end))].add(person)
    return {group: holding(template, people) for group, people in ids.items()}


@pytest.mark.parametrize(
    ("family", "window_fn"),
    [
        (dps.KorSketch, window.FixedWindows(DAY, offset=3600)),
        (dps.KorSketch, window.SlidingWindows(2 * DAY, DAY)),
        (dps.KorSketch, window.SlidingWindows(50 * 3600, DAY)),
        (dps.KorSketch, CalendarWindows("1d", "Asia/Kolkata")),
        (dps.HllSketch, DAYS),
        (dps.LinearKorSketch, window.FixedWindows(4 * DAY)),
    ],
)
def test_elements_and_batches_give_the_sketches_of_one_pass(family, window_fn):
    template = empty(family)
    from_batches = BuildSketch.FromBatches(
        template, id="who", key="site", time="when", window=window_fn
    )
    for build in (
        lambda p: timed(p, EVENTS * 2, window_fn) | BuildSketch.PerKey(template),
        lambda p: p | beam.Create([*TABLE.to_batches(40), TABLE]) | from_batches,
    ):
        assert by_group(run(build)) == expected(template, window_fn)


def test_sketches_that_outgrow_memory_are_let_go_and_merged_later(monkeypatch):
    monkeypatch.setattr(batch_pool, "_POOLED_BYTES_A_ROW", 0)
    monkeypatch.setattr(batch_pool, "_LEAST_BYTE_LIMIT", 0)
    monkeypatch.setattr(build_sketch, "HELD_BYTES", 1)
    build = BuildSketch.FromBatches(id="who", key="site", time="when")
    found = run(lambda p: p | beam.Create(TABLE.to_batches(7)) | beam.WindowInto(DAYS) | build)
    assert by_group(found) == expected(dps.KorSketch(), DAYS)


def test_batches_skip_missing_ids_keep_null_keys_and_ignore_unused_ones():
    keys = pa.DictionaryArray.from_arrays([0, None, 0, 2], ["a", "unused", "lost"])
    tables = [
        pa.table({"id": [1.0, 2.0, np.nan, None], "key": keys}),
        pa.table({"id": ["3"], "key": ["a"]}),
    ]
    counters = {}
    found = run(
        lambda p: p | beam.Create(tables) | BuildSketch.FromBatches(id="id", key="key"),
        counters=counters,
    )
    kor = dps.KorSketch()
    assert by_group(found) == {("a", None): holding(kor, [1, 3]), (None, None): holding(kor, [2])}
    assert counters["skipped_incomplete"] == 2


@pytest.mark.parametrize("family", [dps.KorSketch, dps.LinearKorSketch])
def test_weights_come_from_a_function_or_a_column(family):
    template, ids = family(weighted=True), list(range(1, 200))
    sketch = template.copy()
    sketch.update(ids, [1 / each for each in ids])
    table = pa.table({"id": ids * 2, "w": [1 / each for each in ids] + [0.001] * len(ids)})
    by_function = BuildSketch.Globally(template, weight=lambda each: 1 / each)
    by_column = BuildSketch.FromBatches(template, id="id", weight="w")
    assert values(lambda p: p | beam.Create(ids * 2) | by_function) == [sketch]
    assert values(lambda p: p | beam.Create(table.to_batches(150)) | by_column) == [sketch]


def test_no_ids_give_one_empty_sketch():
    assert values(lambda p: p | beam.Create([]) | BuildSketch.Globally()) == [dps.KorSketch()]


def test_days_merge_into_the_sketches_of_weeks():
    weeks = CalendarWindows("1w")
    found = run(
        lambda p: (
            timed(p, EVENTS, DAYS)
            | BuildSketch.PerKey()
            | "Weeks" >> beam.WindowInto(weeks)
            | MergeSketches.PerKey()
        )
    )
    assert by_group(found) == expected(dps.KorSketch(), weeks)


@pytest.mark.parametrize(
    "longer", [window.FixedWindows(36 * 3600), CalendarWindows("1w", "Asia/Tokyo")]
)
def test_windows_that_would_cut_a_sketch_are_refused(longer):
    days = timed(new_pipeline(), EVENTS, DAYS) | BuildSketch.PerKey()
    with pytest.raises(dps.DpSketchError, match="cut through"):
        days | "Longer" >> beam.WindowInto(longer) | MergeSketches.PerKey()


def test_sketches_are_not_moved_out_of_sliding_or_irregular_windows(tmp_path):
    sliding = window.SlidingWindows(3 * DAY, DAY)
    dps.write_sketches(tmp_path / "s", [("a", (0, 10**11), dps.KorSketch())])
    for sketches in (
        timed(new_pipeline(), EVENTS, sliding) | BuildSketch.PerKey(),
        new_pipeline() | ReadSketches(tmp_path / "s"),
    ):
        with pytest.raises(dps.DpSketchError, match="cannot move"):
            sketches | "Again" >> beam.WindowInto(sliding) | MergeSketches.PerKey()


@pytest.mark.parametrize("key", ["é", "", 7, b"\xff", None, 2.5, ("eu", (1, None))])
def test_a_key_and_its_window_survive_a_file(tmp_path, key):
    run(
        lambda p: (
            timed(p, [(5, (key, 1))], DAYS) | BuildSketch.PerKey() | WriteSketches(tmp_path / "s")
        )
    )
    assert (tmp_path / "s").stat().st_mode & 0o777 == 0o600
    ((value, bounds, _),) = run(lambda p: p | ReadSketches(tmp_path / "*"))
    assert (value, type(value[0]), bounds) == (
        (key, holding(dps.KorSketch(), [1])),
        type(key),
        (0, DAY),
    )


def test_stored_days_are_read_into_weeks_but_months_are_not(tmp_path):
    for name in ("1d", "1mo"):
        build = BuildSketch.FromBatches(id="who", key="site", time="when", window=name)
        run(lambda p, b=build, n=name: p | beam.Create([TABLE]) | b | WriteSketches(tmp_path / n))
    weeks = run(lambda p: p | ReadSketches(tmp_path / "1d", window="1w") | MergeSketches.PerKey())
    assert by_group(weeks) == expected(dps.KorSketch(), CalendarWindows("1w"))
    with pytest.raises(Exception, match="cannot be split"):
        run(lambda p: p | ReadSketches(tmp_path / "1mo", window="1w"))


def test_an_empty_file_still_knows_its_sketch(tmp_path):
    build = BuildSketch.PerKey(dps.KorSketch(64))
    run(lambda p: p | beam.Create([]) | build | WriteSketches(tmp_path / "s"))
    ((key, published),) = values(
        lambda p: p | ReadSketches(tmp_path / "s") | PublishSketches(1.0, keys=["a"])
    )
    assert (key, published.parameters["buckets"]) == ("a", 64)


def test_published_sketches_are_stored_in_key_order_and_not_released_again(tmp_path):
    pairs = [(key, 1) for key in "zamb"]
    publish = PublishSketches(1.0, keys=list("zamb"), scheme="symmetric")
    run(
        lambda p: (
            p | beam.Create(pairs) | BuildSketch.PerKey() | publish | WriteSketches(tmp_path / "p")
        )
    )
    assert [record.key for record in dps.read_sketches(tmp_path / "p")] == list("abmz")
    with pytest.raises(dps.DpSketchError, match="already published"):
        new_pipeline() | ReadSketches(tmp_path / "p") | ReleaseEstimates(1.0, 1e-8)


def test_sketches_from_the_caller_s_own_combiner_are_recognised():
    fn = transforms.KorCombineFn(dps.KorSketch(64))
    release = ReleaseEstimates(NO_NOISE, keys=["a", "b"])
    found = run(lambda p: p | beam.Create([("a", 1)]) | beam.CombinePerKey(fn) | release)
    assert counts(found) == {("a", None): 1, ("b", None): 0}


def test_a_failed_job_leaves_no_file(tmp_path):
    sketches = [dps.KorSketch(64), dps.KorSketch(128)]
    with pytest.raises(Exception, match="buckets differ"):
        run(lambda p: p | beam.Create(sketches) | WriteSketches(tmp_path / "s"))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": "user"}, "no column 'user'. The columns are: when, site, who"),
        ({"id": "who", "time": "when"}, "Give window"),
        ({"id": "who", "window": "1d"}, "window needs time"),
        ({"id": "who", "time": "site", "window": "1d"}, "Cast it to timestamp"),
        ({"id": "when"}, "not Arrow timestamp"),
    ],
)
def test_bad_columns_are_named(columns, message):
    with pytest.raises(Exception, match=message):
        run(lambda p: p | beam.Create([TABLE]) | BuildSketch.FromBatches(**columns))
