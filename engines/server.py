"""Runs one server process for the length of a `with` block."""

import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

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
    with log.open("wb") as output:
        process = subprocess.Popen(
            # Without this, a test run that is killed would leave its servers behind.
            ["setpriv", "--pdeathsig", "KILL", *command],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        deadline = time.monotonic() + _START_SECONDS
        while not all(is_listening(port) for port in ports):
            if process.poll() is not None or time.monotonic() > deadline:
                ending = log.read_text(errors="replace").splitlines()[-_LOG_LINES_IN_ERROR:]
                raise EngineError("\n".join([f"{name} did not start. {log} ends:", *ending]))
            time.sleep(0.1)
        yield log
    finally:
        _stop(process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
