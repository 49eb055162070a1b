"""Streams with a record fail, go back to old savepoints, and run again from the start."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from dpsketch_beam import transforms
from engines.flink import start_cluster, start_flink
from engines.prism import start_prism
from engines.scripted import scripted
from tests.beam_runs import DAY
from tests.engines.failing import EPSILON, KEYS, fail_once, values_shown
from tests.engines.observed import SEEN, STOPS_A_LIVE_JOB, keep, wait_until, written_rows

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]

DAYS = 3
LISTED = {"keys": KEYS, "start": 0, "end": DAYS * DAY, "max_keys_per_id": None}


def releases(folder):
    count, total = transforms.CountDistinct.PerKey, transforms.RunningDistinct.PerKey
    return {
        "listed": count(EPSILON, **LISTED, record=folder / "record of listed"),
        "unlisted": count(0.5, 1e-6, max_keys_per_id=1, record=folder / "record of unlisted"),
        "total": total(EPSILON, **LISTED, record=folder / "record of total"),
    }


def events(day):
    return [(day * DAY, (key, f"{key}{day}-{id}")) for key in KEYS for id in range(300)]


def has_written(folder, names, days):
    return all(len(written_rows(folder / name)) >= days * len(KEYS) for name in names)


def start(arguments, folder, names, fails=False):
    """The stream waits after its first day until `go on` has been seen."""
    pipeline = beam.Pipeline(options=PipelineOptions(arguments))
    steps = [events(0), events(1), DAY + 1, lambda: SEEN["go on"], events(2), 9 * DAY]
    stream = scripted(pipeline, *steps, lambda: SEEN["end"])
    days = stream | beam.WindowInto(beam.window.FixedWindows(DAY))
    for name in names:
        shown = keep(days | name >> releases(folder)[name], name)
        _ = shown | f"Write {name}" >> transforms.WriteEstimates(folder / name)
        if fails and name == "unlisted":
            _ = shown | beam.Map(fail_once, name, DAY)
    return pipeline.run()


def times_shown(name):
    return [len(each) for each in values_shown(name).values()]


def check_one_value_each(names):
    for name in names:
        assert [len(set(each)) for each in values_shown(name).values()] == [1] * DAYS * len(KEYS)


def test_a_second_run_on_prism(tmp_path):
    SEEN.clear()
    SEEN["go on"], SEEN["end"], names = [True], [True], list(releases(tmp_path))
    with start_prism() as prism:
        for _ in range(2):
            start(prism.pipeline_args(streaming=True), tmp_path, names).wait_until_finish()
    check_one_value_each(names)
    assert all(set(times_shown(name)) == {2} for name in names)
    assert has_written(tmp_path, names, DAYS)


def test_a_restart_from_a_checkpoint_on_flink(tmp_path):
    SEEN.clear()
    names = list(releases(tmp_path))
    with start_flink() as flink:
        job = start(flink.pipeline_args(streaming=True, restarts=3), tmp_path, names, fails=True)
        wait_until(lambda: has_written(tmp_path, names, 1), "a day is written", job)
        SEEN["go on"].append(True)
        wait_until(lambda: has_written(tmp_path, names, DAYS), "all is written", job)
    assert "Restoring job" in flink.log.read_text()
    assert max(times_shown("unlisted")) > 1
    check_one_value_each(names)


def test_an_old_savepoint_on_flink(tmp_path):
    SEEN.clear()
    names = ["listed", "unlisted"]
    with start_flink() as flink, start_cluster() as cluster:
        arguments = [*flink.pipeline_args(streaming=True), f"--flink_master={cluster.address}"]
        job = start(arguments, tmp_path, names)
        wait_until(lambda: has_written(tmp_path, names, 1), "a day is written", job)
        old = cluster.savepoint(tmp_path / "savepoints")
        SEEN["go on"].append(True)
        wait_until(lambda: has_written(tmp_path, names, DAYS), "all is written", job)
        cluster.stop_with_savepoint(tmp_path / "savepoints")
        job = start([*arguments, f"--savepoint_path={old}"], tmp_path, names)
        again = (2 * DAYS - 1) * len(KEYS)
        wait_until(lambda: all(len(SEEN[name]) >= again for name in names), "it has caught up", job)
    check_one_value_each(names)
