"""Runs one process for the length of a `with` block."""

import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from engines.cache import CACHE
from engines.errors import EngineError
from engines.network import is_listening, require_isolation

_START_SECONDS = 180
_STOP_SECONDS = 5
_LOG_LINES_IN_ERROR = 20


@contextmanager
def serve(name: str, command: Sequence[str], ports: Sequence[int]) -> Iterator[Path]:
    """Start `command`, wait until it listens on `ports`, and give its log, which outlives it."""
    require_isolation()
    log = CACHE / "logs" / f"{name}-{ports[0]}.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as output, child(command, output) as process:
        deadline = time.monotonic() + _START_SECONDS
        while not all(is_listening(port) for port in ports):
            if process.poll() is not None or time.monotonic() > deadline:
                ending = log.read_text(errors="replace").splitlines()[-_LOG_LINES_IN_ERROR:]
                raise EngineError("\n".join([f"{name} did not start. {log} ends:", *ending]))
            time.sleep(0.1)
        yield log


@contextmanager
def child(
    command: Sequence[str], output: BinaryIO | None = None, stop_seconds: float = _STOP_SECONDS
) -> Iterator[subprocess.Popen[bytes]]:
    """A process that ends with the block. Ctrl+C does not reach it, so blocks end in order."""
    process = subprocess.Popen(
        # Without this, a test run that is killed would leave its servers behind.
        ["setpriv", "--pdeathsig", "KILL", *command],
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(stop_seconds)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
