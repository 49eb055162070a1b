"""Prism, Beam's default local runner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from engines.cache import Installation
from engines.network import LOOPBACK, free_ports
from engines.server import serve

_PACKAGE = "github.com/apache/beam/sdks/v2/go/cmd/prism@v2.78.0"

INSTALLATION = Installation(
    "prism",
    recipe=_PACKAGE,
    command=lambda folder: ["env", f"GOBIN={folder}", "go", "install", _PACKAGE],
)


@dataclass(frozen=True)
class Prism:
    job_endpoint: str
    log: Path

    def pipeline_args(self, *, streaming: bool = False) -> list[str]:
        """Beam options for a job whose Python code runs in the calling process."""
        return [
            "--runner=PortableRunner",
            f"--job_endpoint={self.job_endpoint}",
            "--environment_type=LOOPBACK",
            *(["--streaming"] if streaming else []),
        ]


@contextmanager
def start_prism() -> Iterator[Prism]:
    (port,) = free_ports(1)
    binary = INSTALLATION.locate() / "prism"
    command = [str(binary), f"--job_port={port}", "--serve_http=false", "--log_kind=text"]
    with serve("prism", command, [port]) as log:
        yield Prism(f"{LOOPBACK}:{port}", log)
