"""Finds and checks the event files of `count` and `sketch`, before Beam is imported."""

import collections
import contextlib
import dataclasses
import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dpsketch_beam.cli.terminal import progress
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period
from dpsketch_beam.release.gate import Released
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.storage import places
from dpsketch_beam.storage.clocks import clock_of
from dpsketch_beam.storage.provenance import Provenance
from dpsketch_beam.storage.regrouping import ALL

# No reader respells these keys, so an offline command need not import pyarrow for them.
_PLAIN_KEY = re.compile(r"(?!(?:nan|nat|null)$)[\w-]+", re.ASCII | re.IGNORECASE)
# Ledgers hold requests that have no such fields, and the same command must still match them.
_DESCRIBED_ONLY_IF_GIVEN = ("where", "column_names", "quoting", "uuid_bytes")
_FEWEST_SHARDS, _MOST_SHARDS, _STORED_BYTES_A_SHARD = 4, 4096, 16 * 2**20


class EventInput:
    def __init__(self, options: Mapping[str, Any], value: str | None) -> None:
        """`options` is the command's parameters, by name."""
        from dpsketch_beam import events  # Only these two commands pay for pyarrow.
        from dpsketch_beam.tables.filters import parse_filters

        self.columns = events.EventColumns(
            tuple(options["id_column"]),
            tuple(options["key"] or ()),
            tuple(options["time"] or ()),
            options.get("feature"),
            value,
            parse_filters(options["where"]),
        )
        # The batches call these columns so, if they are read.
        self.feature_column = self.columns.feature and events.FEATURE_COLUMN
        self.value_column = self.columns.value and events.VALUE_COLUMN
        reading = [field.name for field in dataclasses.fields(events.ReadOptions)]
        self.reading = events.ReadOptions(**{name: options[name] for name in reading})
        window = options["window"]
        self.period = None
        if window not in (None, ALL):
            self.period = Period.parse(window, self.reading.timezone)
            if not self.columns.times:
                raise DpSketchError(f"--window {window} needs --time, the column of event times.")
        self.paths = events.find_event_files(options["events"])
        self._sources = events.plan_reads(self.paths, self.columns, self.reading)

    @property
    def clock(self) -> str:
        reading = self.reading
        return clock_of(
            self.columns.times, reading.timezone, reading.date_order, reading.epoch_unit
        )

    def provenance(self) -> Provenance:
        from dpsketch_beam.events.declared import id_forms_of

        return Provenance.of(self.clock, id_forms_of(self._sources))

    def check_listed(self, lists: Sequence[Sequence[str]]) -> None:
        """`lists` has the listed values of each key column, or is empty."""
        from dpsketch_beam.events.declared import check_listed_booleans

        check_listed_booleans(self._sources, dict(zip(self.columns.keys, lists, strict=False)))

    def batch_columns(self) -> dict[str, Any]:
        """Give the arguments that every FromBatches transform takes."""
        from dpsketch_beam.events import ID_COLUMN, TIME_COLUMN

        return {
            "id": ID_COLUMN,
            "key": _one_or_several(self.columns.keys),
            "time": TIME_COLUMN if self.columns.times else None,
            "window": self.period,
        }

    def id_shards(self) -> int:
        """Choose enough shards that a worker holds a few million rows of a bounded count."""
        stored_bytes = sum(source.size for source in self._sources)
        return min(_FEWEST_SHARDS + stored_bytes // _STORED_BYTES_A_SHARD, _MOST_SHARDS)

    def description(self) -> dict[str, Any]:
        """Describe this input for a ledger, which recalls an answer by it."""
        columns = self.columns
        # Ledgers hold requests that list no empty files.
        read_paths = {source.path for source in self._sources if not source.is_empty}
        settings = {
            "files": sorted(map(places.canonical, read_paths)),
            "window": self.period and str(self.period),
            "id": _one_or_several(columns.ids),
            "key": _one_or_several(columns.keys),
            "time": _one_or_several(columns.times),
            "feature": columns.feature,
            "value": columns.value,
            "where": sorted(set(map(str, columns.where))),
        } | dataclasses.asdict(self.reading)
        return {
            name: setting
            for name, setting in settings.items()
            if setting or name not in _DESCRIBED_ONLY_IF_GIVEN
        }

    def release(self, plan: Plan) -> list[Released]:
        """Release in this process, which needs no shuffle and so spares the start of Beam."""
        from dpsketch_beam.cli.reading import read_batches, tell_of_rows
        from dpsketch_beam.tables.grouping import Columns
        from dpsketch_beam.tables.in_process import release_tables

        names, weight, totals = self.batch_columns(), self.value_column, collections.Counter[str]()
        columns = Columns(
            names["id"], self.columns.keys, names["time"], (weight,) if weight else ()
        )

        def count(name: str, amount: int) -> None:
            totals[name] += amount

        with progress("Reading events", sum(source.size for source in self._sources)) as advance:
            batches = read_batches(self._sources, self.columns, self.reading, advance, count)
            with contextlib.closing(batches):
                released, tally = release_tables(plan, columns, batches, weight)
        totals.update(vars(tally))
        tell_of_rows(totals)
        return released

    def run(self, steps: Sequence[Any], beam_arguments: Sequence[str]) -> None:
        from dpsketch_beam.cli.beam_job import run_job

        run_job(self._sources, self.columns, self.reading, steps, beam_arguments)


def _one_or_several(names: tuple[str, ...]) -> str | list[str] | None:
    return list(names) if len(names) > 1 else next(iter(names), None)


@contextlib.contextmanager
def quiet_beam() -> Iterator[None]:
    """Beam logs a traceback for each error, and warns of cloud libraries that are not in use."""
    logging.disable(logging.NOTSET if os.environ.get("DPSKETCH_DEBUG") else logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def spelled_as_in_files(keys: list[str]) -> list[str]:
    """Spell listed keys as the readers do, so that `--keys 2.0` finds the key 2."""
    if all(map(_PLAIN_KEY.fullmatch, keys)):
        return keys
    import pyarrow

    from dpsketch_beam.tables.key_cells import read_keys

    return list(read_keys(pyarrow.array(keys)).to_pylist())
