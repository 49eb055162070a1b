"""What a benchmark returns, and the ways in which it measures."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dpsketch_beam.sketches.estimate import Estimate

_Name = TypeVar("_Name")


class Target(NamedTuple):
    """A figure that the project holds itself to. It is printed, and stays off the page."""

    claim: str
    measured: str
    met: bool


@dataclasses.dataclass
class Section:
    """One table of docs/reference/benchmarks.md."""

    title: str
    method: str
    columns: Sequence[str]
    rows: list[Sequence[object]] = dataclasses.field(default_factory=list)
    targets: list[Target] = dataclasses.field(default_factory=list)
    image: str | None = None
    """A plot's file name under docs/images."""

    def at_most(self, claim: str, value: float, limit: float, form: str = "{:.2f}") -> None:
        claim = f"{claim}: at most {form.format(limit)}"
        self.targets.append(Target(claim, form.format(value), value <= limit))

    def at_least(self, claim: str, value: float, limit: float, form: str = "{:.2f}") -> None:
        claim = f"{claim}: at least {form.format(limit)}"
        self.targets.append(Target(claim, form.format(value), value >= limit))


class Accuracy(NamedTuple):
    rmse: float
    bias: float
    bias_score: float
    """The bias over its own standard error. Chance alone keeps it under 4."""
    coverage: float


def accuracy(estimates: Sequence[Estimate], truth: float) -> Accuracy:
    errors = np.array([each.value for each in estimates]) - truth
    return Accuracy(
        math.sqrt(np.mean(errors**2)),
        float(errors.mean()),
        float(abs(errors.mean()) * math.sqrt(len(errors)) / (errors.std(ddof=1) or 1)),
        float(np.mean([each.low <= truth <= each.high for each in estimates])),
    )


def cpu_seconds_in_turn(
    works: Mapping[_Name, Callable[[], object]], rounds: int
) -> dict[_Name, float]:
    """As `cpu_seconds`, but taking turns, so that a busy spell falls on all alike."""
    times = [{name: cpu_seconds(work, 1) for name, work in works.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in works}


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least processor time of this process, all threads, over several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)
