"""Peak memory, offline merging and start-up time, each in a process of its own."""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dpsketch_beam as dps
from benchmarks.event_data import write_events
from benchmarks.report import Section, cpu_seconds
from benchmarks.samples import with_ids

_DAY = 86_400 * 10**6
# A child's peak memory starts from its parent's, so a small parent stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def run(quick: bool) -> list[Section]:
    scale = 10 if quick else 1
    with tempfile.TemporaryDirectory() as folder:
        return [_memory(folder, scale), _merging(folder, scale), _start_up(folder)]


def run_python(*arguments: object) -> Usage:
    line = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    return Usage(*map(float, subprocess.run(line, check=True, capture_output=True).stdout.split()))


def run_dpsketch(*arguments: object) -> Usage:
    return run_python("-m", "dpsketch_beam", *arguments)


def _memory(folder: str, scale: int) -> Section:
    section = Section(
        "Memory of `dpsketch count`",
        "Peak resident memory and processor time of the whole command, on Parquet.",
        ["rows", "keys", "MB", "seconds"],
    )
    peaks = []
    for rows, keys in ((2 * 10**6, 10), (2 * 10**7, 10), (3 * 10**6, 10**5 // scale)):
        path = write_events(folder, rows // scale, keys)
        used = run_dpsketch(
            "count", path, "--id", "id", "--key", "key", "--epsilon", 1, "--format", "json"
        )
        section.rows.append(
            [f"{rows // scale:,}", f"{keys:,}", f"{used.megabytes:.0f}", f"{used.seconds:.1f}"]
        )
        peaks.append(used.megabytes)
    section.at_most("Growth for ten times the rows", peaks[1] / peaks[0] - 1, 0.25, "{:.0%}")
    section.at_most("MB for the many small groups", peaks[2], 1000, "{:,.0f}")
    return section


def _merging(folder: str, scale: int) -> Section:
    ids = np.arange(4_000_000)
    kernel_rate = len(ids) / cpu_seconds(lambda: dps.KorSketch().update(ids))
    section = Section(
        "Merging stored sketches",
        "`dpsketch merge --window all` over dense sketches of 1,000,000 ids, into 10 groups, with "
        f"start-up. The kernel does {kernel_rate / 1e6:,.0f} million ids a second on this machine.",
        ["sketches", "seconds", "sketches a second", "MB"],
    )
    dense = [with_ids(dps.KorSketch(), at * 10**6, (at + 1) * 10**6) for at in range(7)]
    found = []
    for count in (10_000 // scale, 100_000 // scale):
        path = Path(folder, "stored.sketch")
        days = (
            (f"key{at % 10}", (at * _DAY, (at + 1) * _DAY), dense[at % 7]) for at in range(count)
        )
        dps.write_sketches(path, days)
        used = run_dpsketch(
            "merge", path, "--window", "all", "--out", Path(folder, "merged.sketch")
        )
        section.rows.append(
            [
                f"{count:,}",
                f"{used.seconds:.1f}",
                f"{count / used.seconds:,.0f}",
                f"{used.megabytes:.0f}",
            ]
        )
        found.append(used)
    section.at_least("Sketches a second", count / found[1].seconds, 5000, "{:,.0f}")
    section.at_most("Time for ten times as many", found[1].seconds / found[0].seconds, 11, "{:.1f}")
    section.at_most("Memory for ten times as many", found[1].megabytes / found[0].megabytes, 1.1)
    return section


def _start_up(folder: str) -> Section:
    merged = Path(folder, "merged.sketch")
    lines: dict[str, list[object]] = {
        "import apache_beam": ["-c", "import apache_beam"],
        "dpsketch inspect": ["-m", "dpsketch_beam", "inspect", merged],
        "dpsketch estimate": [
            "-m",
            "dpsketch_beam",
            "estimate",
            merged,
            "--epsilon",
            1,
            "--refresh",
        ],
    }
    section = Section(
        "Start-up",
        "The whole process, on a file of 10 sketches; best of 7. Both packages are compiled to "
        "bytecode, as pip leaves them.",
        ["", "seconds"],
    )
    compileall.compile_dir(Path(dps.__file__).parent, quiet=1)
    rounds = [[run_python(*line).seconds for line in lines.values()] for _ in range(7)]
    seconds = dict(zip(lines, np.min(rounds, axis=0).tolist(), strict=True))
    section.rows += [[name, f"{each:.2f}"] for name, each in seconds.items()]
    beam, *ours = seconds.values()
    section.at_most("Stretch: an offline command over importing Beam", max(ours) / beam, 1 / 3)
    return section
