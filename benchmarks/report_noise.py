"""The error of a report's rows, beside PipelineDP's and beside that of independent noise."""

import tempfile
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks import exact_peer
from benchmarks.exact_peer import DELTA, EPSILON
from benchmarks.populations import Population
from benchmarks.report import Section
from benchmarks.report_runs import released_rows, run_through, write_events, write_report
from benchmarks.report_trials import Trial
from dpsketch_beam.metrics.timeline import DAY
from dpsketch_beam.privacy.budget import Allowance
from dpsketch_beam.privacy.integer_noise import GAUSSIAN
from dpsketch_beam.release.calibration import Draws, calibrate

_START, _MONDAY, _WEEKS = date(2018, 1, 1), date(2017, 1, 2), 50
_KEYS = {36: 2000, 365: 400, 1095: 100}


def run(quick: bool) -> list[Section]:
    section = Section(
        "A report's noise",
        f"Reports of one metric, at epsilon {EPSILON:g} and delta {DELTA:g}, against exact counts. "
        "Each key has noise of its own, and so stands for a report. For `active`, a key has 1,000 "
        "to 10,000 ids, all on one day, which each of its rolling windows holds. The peer is the "
        "standard deviation of PipelineDP's better noise. For `retained`, 1,000 ids stay from week "
        "to week. The peer is the noise that version 0.2.0 gave them, when it drew three "
        "independent counts for each row.",
        ["rows of an id", "keys", "our error", "the peer's", "ratio", "coverage"],
    )

    def add(
        name: str, keys: int, errors: np.ndarray, held: float, peer: float, most: float
    ) -> None:
        error = float(np.mean(errors**2)) ** 0.5
        figures = f"{error:.1f}", f"{peer:.1f}", f"{error / peer:.3f}", f"{held:.1%}"
        section.rows.append([name, f"{keys:,}", *figures])
        # A tenth of the keys measures the error to about one part in a hundred.
        section.at_most(f"{name}, over the peer", error / peer, most + 0.02 * quick, "{:.3f}")
        if not quick:
            section.at_least(f"{name}, coverage", held, 0.94, "{:.1%}")

    for groups, most in exact_peer.MOST_OF_ITS_ERROR.items():
        keys, peer = _KEYS[groups] // (10 if quick else 1), exact_peer.least_noise(groups)[0]
        add(f"{groups:,} of `active`", keys, *_active(groups, keys), peer, most)
    keys = 20 if quick else 300
    # One id could move two of the three counts in every week.
    allowance = Allowance(EPSILON, DELTA, is_shared=True)
    before = calibrate(allowance, Draws(_WEEKS, 2), [GAUSSIAN]).noise.variance ** 0.5
    add(f"{_WEEKS} of `retained`", keys, *_retained(keys), before, 0.65)
    return [section]


def _active(groups: int, keys: int) -> tuple[np.ndarray, float]:
    """Returns the rows' errors, and the share of their intervals that hold the exact count."""
    sizes, end = np.linspace(1000, 10_000, keys).astype(int), _START + (2 * groups - 1) * DAY
    privacy = {"epsilon": EPSILON, "delta": DELTA, "start": _START, "end": end}
    metrics = {"Active": {"count": "active", "window": f"{groups}d", "every": "1d"}}
    with tempfile.TemporaryDirectory() as folder:
        root, ids = Path(folder), np.arange(sizes.sum()) + np.random.default_rng().integers(2**62)
        places = np.repeat(np.arange(keys), sizes)
        write_events(root / "events.parquet", _START + (groups - 1) * DAY, ids, places, keys)
        privacy["assume_keys_per_id"] = 1
        path = write_report(root, metrics, keys, privacy, {"files": "events.parquet"})
        run_through(path, end - DAY)
        rows = released_rows(root, ["key", "estimate", "low", "high"])
    assert len(rows) == groups * keys
    exact = sizes[rows["key"].astype(int)]
    return rows["estimate"] - exact, ((rows["low"] <= exact) & (exact <= rows["high"])).mean()


def _retained(keys: int) -> tuple[np.ndarray, float]:
    people = np.arange(1000 + 500 * (_WEEKS + 1))
    weeks = np.arange(_WEEKS + 1)[:, None]
    active = (people < 1000) | ((people - 1000) // 500 == weeks)
    population = Population(active, np.zeros_like(active), "1w", _MONDAY)
    rows = Trial(population, keys, metrics=["retained"], epsilon=EPSILON, delta=DELTA).rows()
    rows = rows[rows["name"] == "retained"]
    return rows["value"] - rows["exact"], rows["exact"].between(rows["low"], rows["high"]).mean()
