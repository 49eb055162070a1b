"""A report's night beside DuckDB's exact SQL, and the memory that large days take."""

import compileall
import os
import shutil
import tempfile
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import duckdb
import numpy as np

import dpsketch_beam
from benchmarks.report import Section
from benchmarks.report_runs import Fields, run_through, write_events, write_report
from benchmarks.resources import Usage, run_dpsketch, run_python
from dpsketch_beam.metrics.timeline import DAY

START = date(2021, 1, 1)
METRICS: dict[str, Fields] = {
    "Daily": {"count": "active", "window": "1d"},
    "Weekly": {"count": "active", "window": "7d", "every": "1d"},
    "Monthly": {"count": "active", "window": "28d", "every": "1d"},
    "New": {"count": "new", "window": "1d"},
    "Retained": {"count": "retained", "window": "1d"},
}
DATED = {"files": "events/{date}/*.parquet"}
_PRIVACY = {"epsilon": 2, "delta": 1e-6, "start": START, "end": date(2022, 1, 1)}
_TONIGHT, _EARLIER, _DAYS, _POOL = 2_000_000, 500_000, 28, 3_000_000
_MOST_OF_DUCKDB = {100: 0.5, 5000: 2.0}
_RUN_SQL = """import duckdb, sys
with duckdb.connect(sys.argv[1], config={"threads": 1}) as database:
    for statement in sys.argv[2:]:
        database.execute(statement).fetchall()
"""
_INSERT = "insert into pairs select distinct {day}, key, id from '{path}'"
_ONE_PASS = f"""
select key, count_if(latest = {_DAYS}), count_if(latest > {_DAYS - 7}), count_if(latest > 0),
    count_if(earliest = {_DAYS}), count_if(latest = {_DAYS} and yesterday)
from (
    select key, min(day) as earliest, max(day) as latest, bool_or(day = {_DAYS - 1}) as yesterday
    from pairs group by key, id
) group by key"""


def run(quick: bool) -> list[Section]:
    compileall.compile_dir(Path(dpsketch_beam.__file__).parent, quiet=1)
    return [_beside_duckdb(quick), _large_days(quick)]


def write_day(root: Path, at: int, ids: np.ndarray, keys: int) -> Path:
    """Each id keeps to one key."""
    path = root / f"events/{START + at * DAY}/events.parquet"
    write_events(path, START + at * DAY, ids * 2_654_435_761, ids % keys, keys)
    return path


def keep_folder(root: Path) -> None:
    """A run replaces files whole, so links are safe copies."""
    shutil.rmtree(root / "kept", ignore_errors=True)
    shutil.copytree(root / "out", root / "kept", copy_function=os.link)


def restore_folder(root: Path) -> None:
    shutil.rmtree(root / "out")
    shutil.copytree(root / "kept", root / "out", copy_function=os.link)
    (root / ".report.toml.folder").unlink(missing_ok=True)


def _night(root: Path, at: int) -> Usage:
    return run_dpsketch("report", root / "report.toml", "--through", START + at * DAY)


def _beside_duckdb(quick: bool) -> Section:
    scale, rounds = (20, 1) if quick else (1, 7)
    section = Section(
        "A report's night beside exact SQL",
        f"One night of {_TONIGHT // scale:,} events in Parquet, after {_DAYS} days of "
        f"{_EARLIER // scale:,}, with integer ids drawn from {_POOL // scale:,}. Both count by key "
        "the ids active in 1, 7 and 28 days, the new and the retained. DuckDB runs on one thread "
        "and gives no privacy. It adds the night's distinct pairs of key and id to a stored table "
        "of each day's, and answers all five in one pass over it. Our time also covers writing "
        f"every public file. Whole processes, start-up included, best of {rounds}.",
        ["keys", "`dpsketch report`, seconds", "DuckDB, seconds", "ratio", "our MB", "its MB"],
    )
    for keys, limit in _MOST_OF_DUCKDB.items():
        with tempfile.TemporaryDirectory() as folder:
            root = Path(folder)
            statements = prepare_both(root, keys, scale)
            turns = [_one_turn(root, statements) for _ in range(rounds)]
        ours, theirs = map(min, zip(*turns, strict=True))
        ratio = ours.seconds / theirs.seconds
        figures = (f"{each:.2f}" for each in (ours.seconds, theirs.seconds, ratio))
        sizes = (f"{each.megabytes:,.0f}" for each in (ours, theirs))
        section.rows.append([f"{keys:,}", *figures, *sizes])
        if not quick:  # Start-up would be all that a small night measures.
            section.at_most(f"A night over DuckDB's, {keys:,} keys", ratio, limit)
    return section


def prepare_both(root: Path, keys: int, scale: int) -> list[str]:
    """Brings both to the eve of the night, and returns the night's SQL."""
    draws, inserts = np.random.default_rng(0), []
    for at in range(_DAYS + 1):
        ids = draws.integers(0, _POOL // scale, (_EARLIER if at < _DAYS else _TONIGHT) // scale)
        inserts.append(_INSERT.format(day=at, path=write_day(root, at, ids, keys)))
    run_through(write_report(root, METRICS, keys, _PRIVACY, DATED), START + (_DAYS - 1) * DAY)
    keep_folder(root)
    with duckdb.connect(root / "kept.duckdb", config={"threads": 1}) as database:
        database.execute("create table pairs (day smallint, key text, id bigint)")
        for statement in inserts[:-1]:
            database.execute(statement)
    return [inserts[-1], _ONE_PASS]


def _one_turn(root: Path, statements: Sequence[str]) -> tuple[Usage, Usage]:
    restore_folder(root)
    database = shutil.copy(root / "kept.duckdb", root / "tonight.duckdb")
    return _night(root, _DAYS), run_python("-c", _RUN_SQL, database, *statements)


def _large_days(quick: bool) -> Section:
    ids, days = 10**5 if quick else 10**7, 10
    section = Section(
        "A report's memory",
        f"The same report on days of {ids:,} different ids, drawn from twice as many: a backfill "
        f"of {days} days, and then a night. Peak resident memory of the whole command. A window "
        "takes 8 bytes for each cell that its ids have touched in each key.",
        ["keys", "backfill, MB", "its seconds", "night, MB", "its seconds"],
    )
    for keys in (1, 100):
        with tempfile.TemporaryDirectory() as folder:
            root, draws = Path(folder), np.random.default_rng(0)
            for at in range(days + 1):
                write_day(root, at, 2 * np.arange(ids) + draws.integers(0, 2, ids), keys)
            write_report(root, METRICS, keys, _PRIVACY, DATED)
            runs = [_night(root, days - 1), _night(root, days)]
        figures = [(f"{each.megabytes:,.0f}", f"{each.seconds:.1f}") for each in runs]
        section.rows.append([keys, *figures[0], *figures[1]])
        most = max(each.megabytes for each in runs)
        section.at_most(f"MB for days of {ids:,} ids in {keys} keys", most, 1500, "{:,.0f}")
    return section
