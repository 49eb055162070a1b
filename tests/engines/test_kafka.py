"""The streaming example on a Kafka topic, through Flink."""

import signal
import sys
import urllib.request
from pathlib import Path

import pytest

from engines.flink import start_flink
from engines.kafka import start_kafka
from engines.network import LOOPBACK, free_ports, is_listening
from engines.server import child
from pipelines import replay_flights
from tests.engines import example_runs
from tests.engines.observed import PATIENCE_SECONDS, wait_until, written_rows

pytestmark = pytest.mark.engine


def test_the_example_counts_a_topic(tmp_path):
    with start_kafka() as kafka, start_flink() as flink:
        kafka.create_topic("flights", 2)
        for partition in (0, 1):
            kafka.send("flights", [*example_runs.MALFORMED, None], partition=partition)
        malformed = [*example_runs.MALFORMED, b""] * 2
        topic = ["--topic=flights", f"--bootstrap_servers={kafka.bootstrap_servers}"]
        replay_flights.run([*topic, *example_runs.REPLAY])
        arguments = [*topic, *flink.pipeline_args(streaming=True)]
        with example_runs.running_example(arguments, tmp_path) as wait_for:
            example_runs.check_output(tmp_path, wait_for, malformed)
    assert "secret-id" not in flink.log.read_text()


def descendants(pid):
    """Each process here is started by its parent's main thread."""
    try:
        children = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    except OSError:  # It has just ended.
        return []
    return [found for each in children for found in (each, *descendants(each))]


def test_one_command_shows_live_counts_and_stops_everything(tmp_path):
    (port,) = free_ports(1)
    command = [sys.executable, "-m", "engines", "stream", f"--port={port}", f"--output={tmp_path}"]

    def released():
        return [row for folder in tmp_path.glob("*/estimates") for row in written_rows(folder)]

    with child(command) as stream:
        wait_until(lambda: len(released()) >= 6 or stream.poll() is not None, "counts come")
        assert {row["key"] for row in released()} <= {"EWR", "JFK", "LGA"}
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def is_shown():
            with direct.open(f"http://{LOOPBACK}:{port}/results.json") as page:
                return released()[0]["key"] in page.read().decode()

        wait_until(is_shown, "the dashboard shows them")

        def reported():
            return [
                at for folder in tmp_path.glob("*/report/public") for at in written_rows(folder)
            ]

        wait_until(lambda: reported() or stream.poll() is not None, "the report is out")
        daily = [row["estimate"] for row in reported() if row["metric"] == "Daily aircraft"]
        # The true mean is over 200, and the noise's deviation under 15: a flake rate below 1e-9.
        assert len(daily) == 14 * 3
        assert sum(daily) / len(daily) > 100
        started = descendants(stream.pid)
        stream.send_signal(signal.SIGINT)
        assert stream.wait(PATIENCE_SECONDS) == 0
    assert len(started) >= 5
    assert not [pid for pid in started if Path(f"/proc/{pid}").exists()]
    assert not is_listening(port)
