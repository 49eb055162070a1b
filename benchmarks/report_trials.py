"""Runs real reports on a population, and sets each released row beside its exact value."""

import dataclasses
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.populations import PERIODS, Population
from benchmarks.report_runs import Fields, released_rows, run_through, write_report
from dpsketch_beam.metrics.timeline import DAY

_MARKED = "kind=marked"
METRICS: dict[str, Fields] = {
    "active": {"count": "active"},
    "marked": {"count": "active", "where": _MARKED},
    "new": {"count": "new"},
    "total": {"count": "total"},
    "retained": {"count": "retained"},
    "among": {"count": "active", "where": "kind=plain", "among": _MARKED},
    "retained among": {"count": "retained", "among": _MARKED},
    "lifecycle": {"count": "lifecycle"},
    "cohorts": {"count": "cohorts", "periods": PERIODS},
    "cohorts among": {"count": "cohorts", "periods": PERIODS, "among": _MARKED},
    "ratio of a subset": {"count": "ratio", "of": "marked", "to": "active"},
    "other ratio": {"count": "ratio", "of": "new", "to": "active"},
}
_COUNT, _RATE = ["estimate", "low", "high"], ["rate", "rate_low", "rate_high"]


@dataclasses.dataclass(frozen=True)
class Trial:
    """Each key holds a copy of the people. Under the promise of one key for each id, the keys share
    no noise, so that each stands for a report of its own."""

    people: Population
    keys: int
    reports: int = 1
    metrics: Sequence[str] = tuple(METRICS)
    epsilon: float = 1.0
    delta: float | None = 1e-6
    buckets: int | None = None
    history: int = 0
    """This many windows come before the report's start."""
    renew: str | None = None

    def write_report(self, root: Path) -> Path:
        people, window = self.people, {"window": self.people.window}
        metrics = {
            name: {**METRICS[name], **({} if "of" in METRICS[name] else window)}
            for name in self.metrics
        }
        privacy: dict[str, object] = {
            "epsilon": self.epsilon,
            "delta": self.delta,
            "renew": self.renew,
        }
        privacy |= {"start": people.day(self.history), "end": people.day(len(people.active))}
        events = {"files": "events/*.parquet", "history_from": self.history and people.start}
        tables = (privacy | {"assume_keys_per_id": 1}, events, {"buckets": self.buckets})
        given = ({name: value for name, value in each.items() if value} for each in tables)
        return write_report(root, metrics, self.keys, *given)

    def rows(self) -> Any:
        """Returns a frame with a line for each count and each rate. `copy` tells the keys apart."""
        draws = np.random.default_rng()
        return pd.concat(each for at in range(self.reports) for each in self._report(at, draws))

    def _report(self, number: int, draws: np.random.Generator) -> Iterator[Any]:
        people, names = self.people, ["metric", "key", "window_end", "part", "cohort_start"]
        with tempfile.TemporaryDirectory() as folder:
            people.write(Path(folder, "events"), self.keys, draws)
            run_through(self.write_report(Path(folder)), people.day(len(people.active)) - DAY)
            rows = released_rows(Path(folder), [*names, *_COUNT, *_RATE, "unclamped"])
        places = {str(people.day(at)): at for at in range(len(people.active) + 1)}
        for (metric, end, part, cohort), alike in rows.groupby(
            ["metric", *names[2:]], dropna=False, observed=True
        ):
            at, first = places[str(end)[:10]] - 1, places.get(str(cohort)[:10])
            part = part if isinstance(part, str) else None
            count, rate = people.exact[metric, at, part or first]
            labels = {"window": at, "copy": alike["key"].astype(int) + number * self.keys}
            name = f"{metric}, {part}" if part else metric
            values = alike.assign(estimate=alike["unclamped"].fillna(alike["estimate"]))
            if not np.isnan(count):
                yield _lines(values[_COUNT], name, count, labels)
            # A cohort of all who are active has the rate 1 in its first window, with no error.
            if not np.isnan(rate) and (metric, at) != ("cohorts", first):
                yield _lines(alike[_RATE], f"{name}, rate", rate, labels)


def _lines(figures: Any, name: str, exact: float, labels: Fields) -> Any:
    named = figures.set_axis(["value", "low", "high"], axis=1).fillna({"high": np.inf})
    return named.assign(name=name, exact=exact, **labels)


def coverage(rows: Any) -> float:
    return float(rows["exact"].between(rows["low"], rows["high"]).mean())


def excess_width(rows: Any) -> float:
    """Intervals that were narrower by this factor would still hold 95% of the exact values.

    Those that are likely to be cut off at 0, or a rate's at 1, are left out.
    """
    error = rows["exact"] - rows["value"]
    reach = (rows["high"] - rows["value"]).where(error > 0, rows["value"] - rows["low"])
    widths = (rows["high"] - rows["low"]).groupby([rows["name"], rows["exact"]]).transform("median")
    room = rows["exact"].where(
        ~rows["name"].str.endswith("rate"), np.minimum(rows["exact"], 1 - rows["exact"])
    )
    return float(1 / (error.abs() / reach)[room > 1.2 * widths].quantile(0.95))
