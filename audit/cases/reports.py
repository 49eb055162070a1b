"""Reports, run night after night by the command and seen through their public rows.

Each trial has a key of its own. No id has two keys, so the trials share no draw.
"""

import collections
import contextlib
import dataclasses
import io
import json
import tempfile
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from audit.case import Case, Sample
from audit.chances import both, step
from dpsketch_beam import Guarantee
from dpsketch_beam.cli.main import run

EPSILON, RESERVE = 1.5, 0.1
LOOSE, DAYS, CUT = (2.0, 0.4), 9, 7.25
_START = date(2025, 1, 2)  # Windows of two days start on this one.
# More trials than this are spread over several reports, which keeps the public files small.
_TRIALS_A_REPORT = 8000
_HEAD = f"""folder = "out"
[events]
files = "{{date}}.parquet"
id = "id"
time = "time"
[privacy]
start = {_START}
assume_keys_per_id = 1
"""


@dataclasses.dataclass(frozen=True)
class _Story:
    privacy: str
    nights: Sequence[tuple[int, str]]
    """Each run has the number of its last day, from 0, and the metrics that the file then has."""
    score: Callable[[Any], Any]
    """From each trial's noisy counts, as the rows of a matrix, to the trials' scores."""

    def __call__(self, trials: int) -> Sample:
        present, absent, guarantees = list[float](), list[float](), set[Guarantee]()
        for done in range(0, trials, _TRIALS_A_REPORT):
            count = min(trials - done, _TRIALS_A_REPORT)
            with tempfile.TemporaryDirectory() as folder:
                rows = self._released(Path(folder), count)
            scores = self.score(_counts_by_key(rows, 2 * count)).tolist()
            present += scores[:count]
            absent += scores[count:]
            guarantees |= _last_claims(rows)
        return Sample(present, absent, guarantees)

    def _released(self, folder: Path, trials: int) -> Any:
        """Each key of the first half has an id on every day, and the others have none."""
        keys = [f"k{trial}" for trial in range(2 * trials)]
        for number in range(self.nights[-1][0] + 1):
            day = _START + timedelta(number)
            events = {"key": keys[:trials], "id": keys[:trials], "time": [day] * trials}
            pq.write_table(pa.table(events), folder / f"{day}.parquet")
        file = folder / "report.toml"
        for number, metrics in self.nights:
            file.write_text(f"{_HEAD}{self.privacy}\n[keys]\nkey = {json.dumps(keys)}\n{metrics}")
            errors = io.StringIO()
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
                status = run(["report", str(file), "--through", str(_START + timedelta(number))])
            if status:
                raise RuntimeError(errors.getvalue())
        return pq.read_table(folder / "out/public/rows", read_dictionary=["guarantee"])


def _counts_by_key(rows: Any, keys: int) -> Any:
    """So few ids seldom share a cell, so an estimate gives its noisy count back."""
    unclamped = rows["unclamped"].to_numpy()
    counts = np.round(2 * np.where(np.isnan(unclamped), rows["estimate"].to_numpy(), unclamped)) / 2
    trials = [int(key[1:]) for key in rows["key"].to_pylist()]
    assert len(set(collections.Counter(trials).values())) == 1
    return counts[np.argsort(trials, kind="stable")].reshape(keys, -1)


def _last_claims(rows: Any) -> set[Guarantee]:
    """The last term's rows state what all the terms have spent together."""
    fields = ["epsilon_so_far", "delta_so_far", "unit", "guarantee", "term_start"]
    claims = rows.select(fields).unify_dictionaries().group_by(fields).aggregate([]).to_pylist()
    last = max(each["term_start"] for each in claims)
    return {Guarantee(*map(at.get, fields[:-1])) for at in claims if at["term_start"] == last}


def _metric(name: str, window: str, share: float = 1) -> str:
    fields = f'name = "{name}"\ncount = "active"\nwindow = "{window}"\nshare = {share}'
    return f'[[metric]]\n{fields}\nby = "key"\n'


def _all_positive(counts: Any) -> Any:
    return (counts > 0).all(axis=1)


_DAILY = _metric("Daily", "1d")
TERMS = Case(
    "report, two terms",
    _Story(f'epsilon = {EPSILON}\nrenew = "1d"', [(0, _DAILY), (1, _DAILY)], _all_positive),
    2000,
    both(step(EPSILON), step(EPSILON)),
)
# The new metric's share buys a ninth of what is not reserved, and so nearly all of the reserve.
FIRST_METRIC = both(*[step(EPSILON * (1 - RESERVE) / 2)] * 2)
EDIT = Case(
    "report, a metric from the reserve",
    _Story(
        f"epsilon = {EPSILON}\nreserve = {RESERVE}\nend = {_START + timedelta(2)}",
        [(0, _DAILY), (1, _DAILY + _metric("Added", "2d", share=0.1249))],
        _all_positive,
    ),
    6000,
    both(FIRST_METRIC, step(0.999 * EPSILON * RESERVE)),
)
NIGHTS = Case(
    "report, a common draw over nights",
    _Story(
        f"epsilon = {LOOSE[0]}\ndelta = {LOOSE[1]}\nend = {_START + timedelta(DAYS)}",
        [(0, _DAILY), (DAYS - 1, _DAILY)],
        lambda counts: counts.sum(axis=1),
    ),
    16_000,
    cuts=(CUT,),
)
CASES = [TERMS, EDIT, NIGHTS]
