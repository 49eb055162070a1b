"""Writes a report's file and events, and runs it in this process."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dpsketch_beam.reports.night import load_report, run_night

Fields = Mapping[str, object]


class Unattended:
    """Stands for an operator who is not watching."""

    def waiting(self) -> None: ...

    @contextlib.contextmanager
    def progress(self, doing: str, total: int) -> Iterator[Callable[[int], None]]:
        yield lambda _: None


def key_names(count: int) -> list[str]:
    return [f"{at:05}" for at in range(count)]


def write_report(
    root: Path,
    metrics: Mapping[str, Fields],
    keys: int,
    privacy: Fields,
    events: Fields,
    top: Fields | None = None,
) -> Path:
    """Every metric that draws is by the column `key`."""
    tables = [
        ("", {"folder": "out", **(top or {})}),
        ("[events]", {"id": "id", "time": "time", **events}),
        ("[privacy]", privacy),
        ("[keys]", {"key": key_names(keys)}),
    ]
    for name, fields in metrics.items():
        by = {} if fields["count"] == "ratio" else {"by": "key"}
        tables.append(("[[metric]]", {"name": name, **by, **fields}))
    with (path := root / "report.toml").open("w") as file:
        for title, fields in tables:
            print(title, file=file)
            for name, value in fields.items():
                text = str(value) if isinstance(value, date) else json.dumps(value)
                print(f"{name} = {text}", file=file)
    return path


def write_events(
    path: Path, day: date, ids: NDArray[Any], places: NDArray[Any], keys: int, **more: Any
) -> None:
    """The events are spread evenly over the day. Each has the key at its place in `key_names`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    times = np.datetime64(day, "ms") + np.linspace(0, 86_399, len(ids), dtype=int) * 1000
    names = pa.DictionaryArray.from_arrays(places.astype(np.int32), key_names(keys))
    table = pa.table({"id": ids, "key": names, "time": times, **more})
    pq.write_table(table, path, use_dictionary=["key", "time", *more], store_schema=False)


def run_through(path: Path, day: date) -> None:
    run_night(load_report(path), Unattended(), day)


def released_rows(root: Path, columns: Sequence[str]) -> Any:
    """Returns a pandas frame."""
    return pq.read_table(root / "out/public/rows", columns=list(columns)).to_pandas()
