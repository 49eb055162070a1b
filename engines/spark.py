"""Beam's Spark job server, which starts a Spark cluster for each job.

The master and its workers are threads of the server, and each executor is a process of its own.
"""

import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from engines.java import java_command, maven_jars
from engines.network import LOOPBACK, free_ports
from engines.server import serve

INSTALLATION = maven_jars("spark")

_JOB_SERVER = "org.apache.beam.runners.spark.SparkJobServerDriver"
_EXECUTOR = b"CoarseGrainedExecutorBackend"
_EXECUTOR_MEGABYTES = 1024


@dataclass(frozen=True)
class Spark:
    job_endpoint: str
    log: Path
    home: Path

    def pipeline_args(self) -> list[str]:
        """Beam options for a batch job whose Python code runs in the calling process."""
        return [
            "--runner=PortableRunner",
            f"--job_endpoint={self.job_endpoint}",
            "--environment_type=LOOPBACK",
            # By default Spark connects to the Python worker anew for each step.
            "--environment_cache_millis=60000",
        ]

    def kill_executors(self) -> int:
        """End this cluster's executors as a lost machine would, and return how many there were."""
        found = _executors(self.home)
        for process_id in found:
            with suppress(ProcessLookupError):
                os.kill(process_id, signal.SIGKILL)
        return len(found)


@contextmanager
def start_spark(executors: int = 1, cores: int = 2) -> Iterator[Spark]:
    """Each executor runs `cores` tasks at once."""
    job_port, artifact_port, expansion_port = ports = free_ports(3)
    with tempfile.TemporaryDirectory(prefix="spark-") as folder:
        jars, home = INSTALLATION.locate(), Path(folder)
        # A worker starts executors only from a folder that looks like a release of Spark.
        (home / "jars").symlink_to(jars)
        (home / "RELEASE").touch()
        settings = {
            "spark.ui.enabled": "false",
            "spark.executor.extraJavaOptions": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1",
        }
        command = [
            *["env", f"SPARK_HOME={home}", "SPARK_SCALA_VERSION=2.12"],
            *[f"SPARK_LOCAL_IP={LOOPBACK}", f"SPARK_LOCAL_DIRS={home}"],
            *java_command(jars, _JOB_SERVER, heap_megabytes=1024, scratch=home, settings=settings),
            f"--job-host={LOOPBACK}",
            f"--job-port={job_port}",
            f"--artifact-port={artifact_port}",
            f"--expansion-port={expansion_port}",
            f"--artifacts-dir={home / 'artifacts'}",
            f"--spark-master-url=local-cluster[{executors},{cores},{_EXECUTOR_MEGABYTES}]",
        ]
        with serve("spark", command, ports) as log:
            yield Spark(f"{LOOPBACK}:{job_port}", log, home)


def _executors(home: Path) -> list[int]:
    """An executor of this cluster, and of no other, has the cluster's home on its class path."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command = (process / "cmdline").read_bytes()
            if _EXECUTOR in command and os.fsencode(home / "jars") in command:
                found.append(int(process.name))
    return found
