"""A job is stopped with a savepoint, and a pipeline that is built anew goes on from there."""

import contextlib
import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

import dpsketch_beam as dps
from dpsketch_beam.transforms.runners import savepoints
from engines.flink import start_cluster, start_flink
from engines.kafka import start_kafka
from engines.server import child
from tests.engines.failing import EPSILON
from tests.engines.observed import PATIENCE_SECONDS, wait_until, written_rows
from tests.engines.reference import kor_count
from tests.engines.resumable_job import DAYS, KEYS, NAMES, TOPIC, UNLISTED
from tests.tolerances import normal_reach

pytestmark = pytest.mark.engine


class Resumed(NamedTuple):
    folder: Path
    with_other_epsilon: Path
    refusals: dict[str, str]


def noted(folder, name):
    path = folder / f"{name}.log"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@contextlib.contextmanager
def running(folder, epsilon, *arguments):
    command = [sys.executable, "-m", "tests.engines.resumable_job", str(folder), str(epsilon)]
    with (folder / "output").open("wb") as output, child([*command, *arguments], output) as job:
        yield job


def last_words(folder, *arguments):
    with running(folder, EPSILON, *arguments) as job:
        assert job.wait(PATIENCE_SECONDS)
    return (folder / "output").read_text()[-1000:]


def wait_for(job, folder, days, messages):
    def is_there():
        assert job.poll() is None, (folder / "output").read_text()[-3000:]
        written = all(
            len(written_rows(folder / name)) >= days * len(KEYS) for name in NAMES + UNLISTED
        )
        return written and len(noted(folder, "read")) >= messages

    wait_until(is_there, f"{days} days are released")


def refusal_of_a_checkpoint(cluster):
    """Of the cluster's one job, which was stopped."""
    (job,) = cluster._ask("jobs")["jobs"]
    with pytest.raises(dps.PrivacyError) as refusal:
        savepoints.Savepoint("chk-1", cluster.address)._check_was_cut_short(job["id"], 1)
    return str(refusal.value)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    dps.SecretKey.generate().save(folder / "key")
    with start_kafka() as kafka, start_flink() as flink, start_cluster() as cluster:
        arguments = [*flink.pipeline_args(streaming=True), f"--flink_master={cluster.address}"]
        kafka.create_topic(TOPIC, 2)
        (folder / "brokers").write_text(kafka.bootstrap_servers)
        kafka.send(TOPIC, [b'{"id": "before", "time": "2025-01-01"}'])
        other, refusals = tmp_path_factory.mktemp("other"), {}
        for name in ("key", "brokers"):
            shutil.copy(folder / name, other)
        with running(folder, EPSILON, *arguments) as job:
            wait_for(job, folder, 2, 1)
            in_passing = cluster.savepoint(folder / "savepoints")
            resume = f"--savepoint_path={cluster.stop_with_savepoint(folder / 'savepoints')}"
            job.wait(PATIENCE_SECONDS)
        refusals["stopped since"] = refusal_of_a_checkpoint(cluster)
        refusals["ran on"] = last_words(other, *arguments, f"--savepoint_path={in_passing}")
        kafka.send(TOPIC, [b'{"id": "after", "time": "2025-01-01"}'])
        for each in (folder, other):
            (each / "go on").touch()
        with running(folder, EPSILON, *arguments, resume) as job:
            wait_for(job, folder, DAYS, 2)
            cluster.stop_with_savepoint(folder / "savepoints")
        refusals["twice"] = last_words(other, *arguments, resume)
        (record,) = folder.glob("savepoints/*/_dpsketch_resumed")
        record.unlink()
        with running(other, 2 * EPSILON, *arguments, resume) as job:
            job.wait(PATIENCE_SECONDS)
    return Resumed(folder, other, refusals)


def shown(resumed, name):
    """{(key, the day's number from 1): estimate}"""
    return {(key, day): value for key, day, value, _ in noted(resumed.folder, name)}


def ids(*days):
    return [f"{day - 1}-{id}" for day in days for id in range(100)]


GROUPS = [(key, day) for key in KEYS for day in range(1, DAYS + 1)]


@pytest.mark.parametrize("name", NAMES)
def test_each_group_is_shown_once(resumed, name):
    assert len(noted(resumed.folder, name)) == len(shown(resumed, name)) == len(GROUPS)


@pytest.mark.parametrize("name", UNLISTED)
def test_old_events_reopen_no_window_while_flink_has_no_watermark(resumed, name):
    counts = shown(resumed, name)
    assert len(noted(resumed.folder, name)) == len(counts)
    assert [round(counts[key, 1]) for key in KEYS] == [100] * len(KEYS)
    assert set(GROUPS) <= counts.keys()


def test_old_events_make_no_second_linear_sketch(resumed):
    groups = [tuple(group) for group in noted(resumed.folder, "linear") if group[0] in KEYS]
    assert sorted(groups) == GROUPS


def test_a_savepoint_that_is_out_of_date_is_refused(resumed):
    assert "not taken by a plain `flink stop`" in resumed.refusals["ran on"]
    assert f"Resume from file:{resumed.folder}/savepoints/" in resumed.refusals["stopped since"]
    assert "has already resumed" in resumed.refusals["twice"]


@pytest.mark.parametrize("name", ["exact", "built"])
def test_the_open_window_keeps_its_events(resumed, name):
    daily = {(key, day): kor_count(ids(day)) for key, day in GROUPS}
    assert shown(resumed, name) == pytest.approx(daily, abs=0.5)


def test_a_secret_hash_is_the_same_after_the_savepoint(resumed):
    (row,) = (row for row in noted(resumed.folder, "hll") if row[:2] == ["many", 3])
    # Either part alone has 3,000 ids, and the two under different hashes have 6,000.
    assert abs(row[2] - 4000) <= normal_reach(row[3]) < 1000


def test_a_bound_holds_across_the_savepoint(resumed):
    counts = shown(resumed, "bounded")
    totals = [sum(counts[key, day] for key in KEYS) for day in range(1, DAYS + 1)]
    assert totals == pytest.approx([100] * DAYS, abs=3)


def test_ids_that_have_used_their_windows_are_remembered(resumed):
    counts = shown(resumed, "first day")
    assert [round(counts["back", day]) for day in range(1, DAYS + 1)] == [50, 0, 0, 20]


def test_running_totals_go_on(resumed):
    totals = {(key, day): kor_count(ids(*range(1, day + 1))) for key, day in GROUPS}
    assert shown(resumed, "running") == pytest.approx(totals, abs=0.5)


def test_kafka_is_read_from_the_saved_offsets(resumed):
    assert noted(resumed.folder, "read") == ["before", "after"]


def test_other_settings_are_refused_before_they_show_anything(resumed):
    folder = resumed.with_other_epsilon
    assert "Resume with the same settings" in (folder / "output").read_text()[-3000:]
    assert noted(folder, "noisy") == noted(folder, "noisy running") == []
