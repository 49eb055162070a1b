"""Whether a report's night gets slower as its year goes on."""

import os
import shutil
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.report import Section
from benchmarks.resources import Usage, run_dpsketch

_START = date(2025, 1, 1)
_KEYS = [f"key{at:03}" for at in range(100)]
_EVENTS_A_DAY, _POOL, _JOINING_A_DAY = 1_000_000, 1_000_000, 10_000
_NIGHTS, _FULL_DAYS, _ROUNDS = (30, 365), 29, 3
_METRICS = {
    "Daily": 'count = "active"\nwindow = "1d"',
    "Weekly": 'count = "active"\nwindow = "7d"\nevery = "1d"',
    "Monthly": 'count = "active"\nwindow = "28d"\nevery = "1d"',
    "Retained": 'count = "retained"\nwindow = "1d"',
    "New": 'count = "new"\nwindow = "1d"',
    "Total": 'count = "total"\nwindow = "1d"',
}
_REPORT = f"""folder = "out"
events = {{ files = "events/{{date}}/*.parquet", id = "id", time = "time" }}
privacy = {{ epsilon = 2, delta = 1e-6, start = {_START}, end = 2026-07-01 }}
keys = {{ key = {_KEYS} }}
""" + "".join(f'[[metric]]\nname = "{at}"\nby = "key"\n{_METRICS[at]}\n' for at in _METRICS)


def run(quick: bool) -> list[Section]:
    scale = 20 if quick else 1
    section = Section(
        "A report's night",
        f"The whole `dpsketch report` command for one night of {_EVENTS_A_DAY // scale:,} events "
        f"in Parquet, with {len(_METRICS)} metrics by {len(_KEYS)} keys, each released daily: "
        "active in 1, 7 and 28 days, retained, new and total. A day's ids come from a pool of "
        f"{_POOL // scale:,}, of which {_JOINING_A_DAY // scale:,} are replaced each day. A day "
        "that is in no window of a timed night holds only its newcomers, which leaves the record "
        "and the running counts as large as full days would. Each timed night is reached in one "
        f"leap. The best of {_ROUNDS} turns.",
        ["night", "seconds", "MB of memory", "results.jsonl, MB", "dashboard.html, MB"],
    )
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "report.toml").write_text(_REPORT)
        for at in range(max(_NIGHTS)):
            _write_day(root, at, scale)
        for night in _NIGHTS:
            _night(root, night - 1)
            shutil.copytree(root / "out", root / f"before-{night}", copy_function=os.link)
        turns = [[_timed_night(root, night) for night in _NIGHTS] for _ in range(_ROUNDS)]
    best = list(map(min, zip(*turns, strict=True)))
    for night, (used, *sizes) in zip(_NIGHTS, best, strict=True):
        figures = (f"{size / 1e6:.1f}" for size in sizes)
        section.rows.append([night, f"{used.seconds:.2f}", f"{used.megabytes:.0f}", *figures])
    section.at_most("Night 365 over night 30", best[1][0].seconds / best[0][0].seconds, 1.5)
    return [section]


def _write_day(root: Path, at: int, scale: int) -> None:
    day, oldest = _START + timedelta(at), at * _JOINING_A_DAY // scale
    newest = oldest + _POOL // scale
    if any(night - _FULL_DAYS <= at < night for night in _NIGHTS):
        ids = np.random.default_rng(at).integers(oldest, newest, _EVENTS_A_DAY // scale)
    else:
        ids = np.arange(newest - _JOINING_A_DAY // scale, newest)
    keys = pa.DictionaryArray.from_arrays((ids % len(_KEYS)).astype(np.int32), _KEYS)
    times = np.datetime64(day, "ms") + np.linspace(0, 86_399, len(ids), dtype=int) * 1000
    (folder := root / "events" / str(day)).mkdir(parents=True)
    pq.write_table(pa.table({"id": ids, "key": keys, "time": times}), folder / "events.parquet")


def _night(root: Path, night: int) -> Usage:
    return run_dpsketch("report", root / "report.toml", "--through", _START + timedelta(night - 1))


def _timed_night(root: Path, night: int) -> tuple[Usage, int, int]:
    """With the sizes of the public files. A run replaces files whole, so links are safe copies."""
    shutil.rmtree(root / "out")
    shutil.copytree(root / f"before-{night}", root / "out", copy_function=os.link)
    used, public = _night(root, night), root / "out/public"
    return (
        used,
        os.path.getsize(public / "results.jsonl"),
        os.path.getsize(public / "dashboard.html"),
    )
