"""What was enforced while sketching, on its way through a pipeline."""

import json

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.cli.main import run as command
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.storage.enforced import Enforced, together
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord, write_sketch_file
from dpsketch_beam.transforms.steps.lineage import lineage_of
from dpsketch_beam.transforms.steps.windows import layout_in
from tests.beam_runs import DAY, NO_NOISE, new_pipeline, run, stream, values

MICROS = DAY * 10**6
FOUR_DAYS = (Window(0, 4 * MICROS),)


def built(pipeline, label="Build"):
    table = pa.table({"id": [1], "site": ["a"], "time": pa.array([0], pa.timestamp("s"))})
    sketching = transforms.BuildSketch.FromBatches(
        id="id", key="site", time="time", window="1d", start=0, end=4 * DAY, max_keys_per_id=2
    )
    return pipeline | f"{label}Rows" >> beam.Create([table]) | label >> sketching


def in_pairs(days):
    return days | beam.WindowInto(FixedWindows(2 * DAY))


def with_strangers(days):
    others = days.pipeline | beam.Create([("a", dps.KorSketch())])
    return (days, others | beam.WindowInto(FixedWindows(DAY))) | beam.Flatten()


@pytest.mark.parametrize(
    ("step", "spans", "bound"),
    [
        (lambda days: days, FOUR_DAYS, 2),
        (in_pairs, FOUR_DAYS, 4),
        (lambda days: in_pairs(days) | transforms.MergeSketches.PerKey(), FOUR_DAYS, 4),
        (lambda days: (days, built(days.pipeline, "Again")) | beam.Flatten(), FOUR_DAYS, 4),
        (lambda days: days | beam.Map(lambda pair: pair), None, None),
        (lambda days: days | beam.Map(lambda x: x) | transforms.MergeSketches.PerKey(), None, None),
        (with_strangers, None, None),
    ],
)
def test_only_steps_that_cannot_void_them_pass_them_on(step, spans, bound):
    sketches = step(built(new_pipeline()))
    layout = layout_in(sketches.windowing.windowfn)
    assert together(lineage_of(sketches).made_from, layout)[:3] == (spans, bound, True)


def test_they_reach_the_plan_through_files(tmp_path):
    run(lambda p: built(p) | transforms.WriteSketches(tmp_path / "s"))

    def release(pipeline, days=4, **more):
        listed = {"keys": list("abcdefgh"), "protect": "id", "start": 0, "end": days * DAY}
        read = pipeline | transforms.ReadSketches(tmp_path / "s", window="2d")
        return read | transforms.ReleaseEstimates(1.0, **listed, **more)

    _, estimate = values(release)[0]
    assert "at most 4 keys a window" in estimate.guarantee.statement
    assert estimate.std_error == pytest.approx(4 * 2 * 2**0.5, rel=0.05)
    with pytest.raises(dps.DpSketchError, match="cover 1970-01-05 to 1970-01-07"):
        release(new_pipeline(), days=6)
    assert len(values(lambda p: release(p, days=6, allow_missing=True))) == 24


def test_a_window_that_is_not_of_its_period_is_never_a_zero(tmp_path):
    header = FileHeader(False, False, True, Period(1, "d"), dps.KorSketch(), None, Enforced())
    shifted = Window(MICROS // 24, MICROS + MICROS // 24)
    write_sketch_file(tmp_path / "s", header, [SketchRecord(None, shifted, dps.KorSketch())])
    release = transforms.ReleaseEstimates(1.0, start=0, end=2 * DAY)
    with pytest.raises(Exception, match="other rules for its time zone"):
        run(lambda p: p | transforms.ReadSketches(tmp_path / "s") | release)


def test_an_early_published_release_is_never_added_to_the_final_one(tmp_path, capsys):
    def publish(pipeline):
        events = stream([(1, id) for id in range(20)], 6, [(7, id) for id in range(20, 30)])
        return (
            pipeline
            | events
            | beam.WindowInto(FixedWindows(5))
            | transforms.BuildSketch.Globally()
            | "Longer" >> beam.WindowInto(FixedWindows(10))
            | transforms.PublishSketches(
                NO_NOISE, start=0, end=10, max_releases=2, scheme="symmetric"
            )
            | transforms.WriteSketches(tmp_path / "p")
        )

    def estimate(pattern, *options):
        status = command(["estimate", str(tmp_path / pattern), "--format", "json", *options])
        out, err = capsys.readouterr()
        rows = map(json.loads, out.splitlines())
        return (
            err if status else [(row["window_end"][17:19], round(row["estimate"])) for row in rows]
        )

    run(publish, streaming=True)
    assert estimate("p-*") == [("05", 20), ("10", 30)]
    assert estimate("p-*until*", "--window", "10s") == [("05", 20)]
    assert estimate("p-*", "--window", "10s") == [("10", 30)]  # A union holds each id once.
