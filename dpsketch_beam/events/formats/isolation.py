"""Runs a reader in a child process, since some native code crashes on a damaged file.

The child is this module, run as a program. It talks through its pipes, and is kept for the next
file, since it takes far longer to start than a small file takes to read.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any, TypeVar

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.debugging import is_debugging, library_error

_Item = TypeVar("_Item")


class _CrashError(Exception):
    """The child ended, or failed with an error that is not a `DpSketchError`."""


class _Child:
    def __init__(self) -> None:
        self.surroundings = _surroundings()
        # Arrow's ORC reader needs zone files for any timestamp, and would use the machine's.
        zones = str(resources.files("tzdata") / "zoneinfo")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if is_debugging() else subprocess.DEVNULL,  # A crash could print a cell.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TZDIR": zones},
        )

    def answers(self, request: object) -> Iterator[Any]:
        requests, answers = self._process.stdin, self._process.stdout
        if requests is None or answers is None:
            raise _CrashError
        try:
            pickle.dump(request, requests)
            requests.flush()
            while (answer := pickle.load(answers)) is not None:
                yield answer
        except (EOFError, OSError, pickle.UnpicklingError):
            raise _CrashError from None

    def end(self) -> None:
        with contextlib.suppress(BrokenPipeError), self._process:
            self._process.kill()


_idle: list[_Child] = []


def run_isolated(
    produce: Callable[..., Iterator[_Item]], *arguments: object, on_crash: str
) -> Iterator[_Item]:
    """Yield what `produce` yields in the child, and raise its errors. It must be importable.

    `on_crash` is the message for a crash, or for another library's error.
    """
    child, error = _idle_child() or _Child(), None
    try:
        for answer in child.answers((produce, arguments)):
            if isinstance(answer, ChildProcessError):
                raise _CrashError(answer)
            if isinstance(answer, Exception):
                error = answer
            else:
                yield answer
    except _CrashError as crash:
        child.end()
        raise library_error(on_crash, str(crash) or "nothing, for it crashed") from None
    except BaseException:  # The child is in the middle of a file.
        child.end()
        raise
    _idle.append(child)
    if error is not None:
        raise error


def _idle_child() -> _Child | None:
    with contextlib.suppress(IndexError):
        while (child := _idle.pop()).surroundings != _surroundings():
            child.end()
        return child
    return None


def _surroundings() -> tuple[str, dict[str, str]]:
    """The working folder and the environment decide which file a path means."""
    return os.getcwd(), dict(os.environ)


@atexit.register
def _end_idle_children() -> None:
    while _idle:
        _idle.pop().end()


if hasattr(os, "register_at_fork"):  # Two processes must not share a child.
    os.register_at_fork(after_in_child=_idle.clear)


def _serve() -> None:
    # What a library prints must not end up among the answers.
    with open(os.dup(sys.stdout.fileno()), "wb") as answers:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
            produce, arguments = pickle.load(sys.stdin.buffer)
            try:
                for item in produce(*arguments):
                    pickle.dump(item, answers, pickle.HIGHEST_PROTOCOL)
            except DpSketchError as error:
                pickle.dump(error, answers)
            except BaseException as error:  # noqa: BLE001  A panic in Rust is no `Exception`.
                pickle.dump(ChildProcessError(f"{type(error).__name__}: {error}"), answers)
            pickle.dump(None, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
