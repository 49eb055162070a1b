"""The Java service that expands `ReadFromKafka` into transforms that `engines.flink` can run."""

import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from engines.flink import INSTALLATION
from engines.java import java_command
from engines.network import LOOPBACK, free_ports
from engines.server import serve

_SERVICE = "org.apache.beam.sdk.expansion.service.ExpansionService"


@contextmanager
def start_expansion_service() -> Iterator[str]:
    """Give the address for `ReadFromKafka(expansion_service=...)`."""
    (port,) = free_ports(1)
    with tempfile.TemporaryDirectory(prefix="expansion-") as folder:
        scratch = Path(folder)
        # The job server has the same jars, and naming no file would upload them all with each job.
        empty_jar = scratch / "empty.jar"
        zipfile.ZipFile(empty_jar, "w").close()
        command = [
            *java_command(INSTALLATION.locate(), _SERVICE, heap_megabytes=256, scratch=scratch),
            str(port),
            f"--filesToStage={empty_jar}",
            # Java transforms run inside Flink's JVM; the default needs Docker.
            "--defaultEnvironmentType=EMBEDDED",
            # Flink reads natively then; the default splittable DoFn is known to stall on it.
            "--experiments=use_deprecated_read",
        ]
        with serve("expansion", command, [port]):
            yield f"{LOOPBACK}:{port}"
