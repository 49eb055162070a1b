"""A Flink job fails after showing noisy values, and starts again from its checkpoint."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import transforms
from engines.flink import start_flink
from engines.scripted import scripted
from tests.beam_runs import DAY, NO_NOISE
from tests.engines.failing import EPSILON, KEYS, fail_once, values_shown
from tests.engines.observed import (
    SEEN,
    STOPS_A_LIVE_JOB,
    as_bytes,
    keep,
    stored_sketches,
    wait_until,
    written_rows,
)
from tests.engines.reference import kor_count, one_pass

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]

DAYS = 4
PUBLIC = {"keys": KEYS, "start": 0, "end": DAYS * DAY, "max_keys_per_id": None}
RELEASES = {
    "noisy": transforms.CountDistinct.PerKey(EPSILON, **PUBLIC),
    "running": transforms.RunningDistinct.PerKey(10 * EPSILON, **PUBLIC),
    "exact": transforms.CountDistinct.PerKey(NO_NOISE, **PUBLIC),
}


def events(day, ids):
    return [(day * DAY, (key, f"{day}-{id}")) for key in KEYS for id in ids]


# Day 2 is open when the job fails: part of it is in the checkpoint, and part comes late.
BEFORE = [*events(0, range(300)), *events(1, range(300)), *events(2, range(200))]
AFTER = [*events(2, range(150, 300)), *events(3, range(300))]


def has_written(folder, days):
    return all(len(written_rows(folder / name)) >= days * len(KEYS) for name in RELEASES)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    SEEN.clear()
    folder = tmp_path_factory.mktemp("job")

    def is_complete():
        return has_written(folder, DAYS) and len(SEEN["stored"]) > 0

    with start_flink() as flink:
        arguments = flink.pipeline_args(streaming=True, restarts=3)
        pipeline = beam.Pipeline(options=PipelineOptions(arguments))
        stream = scripted(
            pipeline,
            BEFORE,
            2 * DAY,
            lambda: has_written(folder, 1),
            3 * DAY,
            lambda: has_written(folder, 2),
            AFTER,
            9 * DAY,
            is_complete,
        )
        days = stream | beam.WindowInto(beam.window.FixedWindows(DAY), allowed_lateness=DAY // 2)
        for name, release in RELEASES.items():
            shown = keep(days | name >> release, name)
            _ = shown | f"Write {name}" >> transforms.WriteEstimates(folder / name)
            if name == "noisy":
                _ = shown | beam.Map(fail_once, name, DAY)
        raw = days | transforms.BuildSketch.PerKey()
        files = raw | transforms.WriteSketches(folder / "raw" / "pane")
        # Grouped, the files' names come out only once every pane before them is stored.
        whole = beam.WindowInto(beam.window.FixedWindows(8 * DAY))
        keep(files | "Whole" >> whole | beam.GroupBy(lambda _: 0), "stored")
        wait_until(is_complete, "all is written", pipeline.run())
    return folder, flink.log.read_text()


def test_the_job_went_back_to_a_checkpoint(finished):
    _, log = finished
    assert SEEN["noisy failed"]
    assert "Restoring job" in log
    assert any(len(shown) > 1 for shown in values_shown("noisy").values())


@pytest.mark.parametrize("name", ["noisy", "running"])
def test_no_group_shows_two_values(finished, name):
    folder, _ = finished
    shown = values_shown(name)
    assert [len(set(each)) for each in shown.values()] == [1] * DAYS * len(KEYS)
    assert sorted(row["estimate"] for row in written_rows(folder / name)) == pytest.approx(
        sorted(each[0].value for each in shown.values()), abs=0.01
    )


def test_no_event_within_the_lateness_is_lost(finished):
    folder, _ = finished
    expected = one_pass([*BEFORE, *AFTER], dps.KorSketch(), DAY)
    assert as_bytes(stored_sketches(folder / "raw")) == as_bytes(expected)
    daily = [kor_count(f"{day}-{id}" for id in range(300)) for day in range(DAYS)]
    found = [round(row["estimate"]) for row in written_rows(folder / "exact")]
    assert found == [count for count in daily for _ in KEYS]
