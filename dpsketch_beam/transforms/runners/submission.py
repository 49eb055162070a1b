"""Checks that must wait until a pipeline is run, and be made in the program that submits it."""

from collections.abc import Callable
from typing import Any

import apache_beam as beam


class _CheckedRun:
    """Stands in for one pipeline's `run`, since Beam has no hook there."""

    def __init__(self, run: Callable[..., Any]) -> None:
        self._run = run
        self.checks: dict[str, Callable[[], None]] = {}

    def __call__(self, *args: Any, **options: Any) -> Any:
        for check in self.checks.values():
            check()
        return self._run(*args, **options)


def before_each_run(pipeline: beam.Pipeline, name: str, check: Callable[[], None]) -> None:
    """Of the checks that share a name, one is made."""
    if not isinstance(pipeline.run, _CheckedRun):
        pipeline.run = _CheckedRun(pipeline.run)
    pipeline.run.checks.setdefault(name, check)
