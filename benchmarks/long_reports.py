"""Whether a report slows down as it ages, as its backfill grows, or as its windows lengthen."""

import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.nightly import DATED, METRICS, START, keep_folder, restore_folder, write_day
from benchmarks.report import Section, cpu_seconds
from benchmarks.report_runs import Fields, run_through, write_report
from dpsketch_beam.metrics.timeline import DAY

_KEYS, _EVENTS, _POOL, _JOINING = 10, 10_000, 30_000, 1000
_RENEWING = {"epsilon": 2, "delta": 1e-6, "start": START, "renew": "12mo"}
_ALL = METRICS | {"Total": {"count": "total", "window": "1d"}}
_WINDOWS = (64, 65, 90)


def run(quick: bool) -> list[Section]:
    short, nights, rounds = (10, (40, 100), 1) if quick else (100, (400, 1000), 3)
    section = Section(
        "A report over years",
        f'A report with `renew = "12mo"`, and {len(_ALL)} daily metrics by {_KEYS} keys: active in '
        f"1, 7 and 28 days, new, retained and total. Each day has {_EVENTS:,} events from a pool "
        f"of {_POOL:,} ids, of which {_JOINING:,} are replaced. A backfill starts from an empty "
        "folder, and a night from a backfill to its eve. Each rolling window is a report's only "
        "metric. Runs are made in one process, so no start-up hides their growth. The short "
        f"backfill is the mean of {rounds}, and the long one is run once. The rest are the best of "
        f"{rounds} or more.",
        ["run", "seconds"],
    )
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        for at in range(nights[1]):
            ids = np.random.default_rng(at).integers(0, _POOL, _EVENTS) + at * _JOINING
            write_day(root, at, ids, _KEYS)
        backfill = functools.partial(_backfill, root)
        backfill(_ALL, short, 1)  # The first run also pays for imports.
        few = np.mean([backfill(_ALL, short, 1) for _ in range(rounds)])
        backfill(_ALL, nights[0] - 1, 1)
        early = _night(root, nights[0], 2 * rounds)
        many = backfill(_ALL, nights[1] - 1, 1)
        late = _night(root, nights[1], 2 * rounds)
        rolling = {
            days: backfill({"A": {**_ALL["Weekly"], "window": f"{days}d"}}, days + short, rounds)
            for days in _WINDOWS[: 2 if quick else 3]
        }
    seconds = {
        f"a backfill of {short} days": few,
        f"a backfill of {nights[1] - 1} days": many,
        f"night {nights[0]:,}": early,
        f"night {nights[1]:,}": late,
        **{f"a backfill of {short + 1} windows of {at} days": rolling[at] for at in rolling},
    }
    section.rows += [[name, f"{each:.2f}"] for name, each in seconds.items()]
    if not quick:  # The page holds 400 days, so nights grow until then.
        section.at_most("Ten times the days of backfill", many / few, 11, "{:.1f}")
        section.at_most("Night 1,000 over night 400", late / early, 1.3)
        section.at_most("Windows of 65 days over those of 64", rolling[65] / rolling[64], 1.2)
    return [section]


def _backfill(root: Path, metrics: dict[str, Fields], days: int, rounds: int) -> float:
    path = write_report(root, metrics, _KEYS, _RENEWING, DATED)

    def timed() -> float:
        shutil.rmtree(root / "out", ignore_errors=True)
        (root / ".report.toml.folder").unlink(missing_ok=True)
        return cpu_seconds(lambda: run_through(path, START + (days - 1) * DAY), 1)

    return min(timed() for _ in range(rounds))


def _night(root: Path, night: int, rounds: int) -> float:
    keep_folder(root)

    def timed() -> float:
        restore_folder(root)
        return cpu_seconds(lambda: run_through(root / "report.toml", START + (night - 1) * DAY), 1)

    return min(timed() for _ in range(rounds))
