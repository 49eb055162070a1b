"""Beam's Flink job server, which starts a Flink cluster inside its own JVM for each job,
unless the job names one."""

import json
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from engines.errors import EngineError
from engines.java import java_command, maven_jars
from engines.network import LOOPBACK, free_ports
from engines.server import serve

INSTALLATION = maven_jars("flink")

_JOB_SERVER = "org.apache.beam.runners.flink.FlinkJobServerDriver"
_CLUSTER = "org.apache.beam.runners.flink.FlinkMiniClusterEntryPoint"


@dataclass(frozen=True)
class Flink:
    job_endpoint: str
    log: Path

    def pipeline_args(
        self, *, streaming: bool = False, checkpoint_millis: int = 1000, restarts: int = 0
    ) -> list[str]:
        """Beam options for a job whose Python code runs in the calling process.

        A streaming job that fails starts again from its last checkpoint, up to `restarts` times.
        A streaming job outlives finite input, other than a `TestStream`, unless it is also given
        `--shutdown_sources_after_idle_ms`.
        """
        streaming_args = [
            "--streaming",
            f"--checkpointing_interval={checkpoint_millis}",
            # Otherwise a bundle that a checkpoint ends keeps its output until more input comes.
            "--finish_bundle_before_checkpointing",
            "--max_bundle_time_mills=100",  # Beam's spelling.
        ]
        return [
            "--runner=PortableRunner",
            f"--job_endpoint={self.job_endpoint}",
            "--environment_type=LOOPBACK",
            "--parallelism=2",
            f"--number_of_execution_retries={restarts}",
            "--execution_retry_delay=500",
            *(streaming_args if streaming else []),
        ]


@dataclass(frozen=True)
class Cluster:
    """A Flink that outlives its jobs. Beam resumes a savepoint on no other kind."""

    address: str
    """For `--flink_master`."""
    log: Path

    def stop_with_savepoint(self, folder: Path) -> str:
        """Stop the one job that is running. Gives the path for `--savepoint_path`."""
        # Draining would move the watermark to infinity, and release the windows that are open.
        return self._save("stop", {"targetDirectory": folder.as_uri(), "drain": False})

    def savepoint(self, folder: Path) -> str:
        """Of the one job that is running, which runs on."""
        return self._save("savepoints", {"target-directory": folder.as_uri()})

    def _save(self, action: str, request: object) -> str:
        (job,) = (each["id"] for each in self._ask("jobs")["jobs"] if each["status"] == "RUNNING")
        status = f"jobs/{job}/savepoints/{self._ask(f'jobs/{job}/{action}', request)['request-id']}"
        while (answer := self._ask(status))["status"]["id"] != "COMPLETED":
            time.sleep(0.1)
        if "location" not in answer["operation"]:
            raise EngineError(f"Flink took no savepoint. See {self.log}.")
        return str(answer["operation"]["location"])

    def _ask(self, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.address}/{path}", data) as answer:
            return json.load(answer)


@contextmanager
def start_cluster() -> Iterator[Cluster]:
    (port,) = free_ports(1)
    with tempfile.TemporaryDirectory(prefix="flink-cluster-") as folder:
        jars, scratch = INSTALLATION.locate(), Path(folder)
        command = [
            *java_command(jars, _CLUSTER, heap_megabytes=1536, scratch=scratch),
            f"--rest-bind-address={LOOPBACK}",
            f"--rest-port={port}",
            "--num-task-slots-per-taskmanager=2",
        ]
        with serve("flink-cluster", command, [port]) as log:
            yield Cluster(f"{LOOPBACK}:{port}", log)


@contextmanager
def start_flink() -> Iterator[Flink]:
    """Leaving the block ends every job that still runs; `PipelineResult.cancel` does not."""
    job_port, artifact_port, expansion_port = ports = free_ports(3)
    with tempfile.TemporaryDirectory(prefix="flink-") as folder:
        scratch = Path(folder)
        # The default keeps checkpoints in memory, and refuses those over 5 MB.
        (scratch / "flink-conf.yaml").write_text(
            f"execution.checkpointing.dir: {(scratch / 'checkpoints').as_uri()}\n"
        )
        command = [
            *java_command(INSTALLATION.locate(), _JOB_SERVER, heap_megabytes=1536, scratch=scratch),
            f"--job-host={LOOPBACK}",
            f"--job-port={job_port}",
            f"--artifact-port={artifact_port}",
            f"--expansion-port={expansion_port}",
            f"--artifacts-dir={scratch / 'artifacts'}",
            f"--flink-conf-dir={scratch}",
        ]
        with serve("flink", command, ports) as log:
            yield Flink(f"{LOOPBACK}:{job_port}", log)
