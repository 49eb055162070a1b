"""Runs the benchmarks, and rewrites their parts of docs/reference/benchmarks.md.

Targets go to the terminal alone. The exit status is 1 if any is missed.
"""

import argparse
import datetime
import importlib
import importlib.metadata
import logging
import os
import platform
import re
import sys
from pathlib import Path

from benchmarks.report import Section

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "benchmarks.md"
NEED_ENGINES = ["flink", "kafka", "report_on_engines"]
PARTS = [
    "kor",
    "whole_id",
    "running_totals",
    "choosing",
    "secret_hash",
    "published_sets",
    "overlap",
    "projections",
    "scalar_noise",
    "kernel",
    "dataframes",
    "beam",
    "exact_sql",
    "resources",
    "reading",
    "report_accuracy",
    "report_noise",
    "nightly",
    "long_reports",
    "dashboard",
    "streaming",
    *NEED_ENGINES,
]
_INTRODUCTION = """# Benchmarks

`make bench` measures everything on this page and rewrites it; `make bench ARGS="kor kernel"` does
so for some parts. `--quick` makes fewer trials and writes nothing. The Flink, Spark and Kafka parts
need the engines: `make bench-flink`. A run also prints the project's targets, and fails if one is
missed.

Errors are root mean square. A bias score is the mean error over its own standard error, so chance
alone keeps it under 4. Times are processor time unless a table says otherwise, and only the ratios
within one table carry over to another machine.
"""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="fewer trials; writes nothing")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    # The peers would otherwise use every core, and Beam logs a great deal.
    os.environ["POLARS_MAX_THREADS"] = "1"
    logging.disable(logging.WARNING)
    missed = 0
    for part in args.parts or [each for each in PARTS if each not in NEED_ENGINES]:
        sections = importlib.import_module(f"benchmarks.{part}").run(args.quick)
        text = "\n".join(_markdown(section) for section in sections) + _provenance(part)
        print(text)
        for claim, measured, met in (target for each in sections for target in each.targets):
            print(f"{'met' if met else 'MISSED':<8}{claim}; measured {measured}")
            missed += not met
        print(flush=True)
        if not args.quick:
            _replace_part(part, text)
    print(f"Targets missed: {missed}")
    return bool(missed)


def _markdown(section: Section) -> str:
    lines = [f"## {section.title}", "", section.method, ""]
    if section.image:
        lines += [f"![{section.title}](images/{section.image})", ""]
    for row in (section.columns, ["---"] * len(section.columns), *section.rows):
        lines.append("| " + " | ".join(map(str, row)) + " |")
    return "\n".join(lines) + "\n"


def _provenance(part: str) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"\n_Part `{part}`, {datetime.date.today()}: {named[1] if named else platform.machine()}, "
        f"{os.cpu_count()} cores, Python {platform.python_version()}, "
        f"Beam {importlib.metadata.version('apache-beam')}._\n"
    )


def _replace_part(part: str, text: str) -> None:
    pieces = re.split(r"\n<!-- (\w+) -->\n", PAGE.read_text() if PAGE.exists() else "")
    parts = dict(zip(pieces[1::2], pieces[2::2], strict=True)) | {part: text}
    kept = (f"\n<!-- {name} -->\n{parts[name]}" for name in PARTS if name in parts)
    PAGE.write_text(_INTRODUCTION + "".join(kept))


if __name__ == "__main__":
    sys.exit(main())
