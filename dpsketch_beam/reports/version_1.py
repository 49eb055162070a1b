"""Reading a folder of version 1 as the state that the first entry of its journal will hold.

Its rows stay as they are, and its one span becomes a term that keeps its noise to the end.
"""

import base64
import dataclasses
import hashlib
import json
import zlib
from datetime import date
from typing import Any

import numpy as np

from dpsketch_beam.errors import FormatError
from dpsketch_beam.metrics.kind import Counter, Kind, RowBlock
from dpsketch_beam.metrics.kinds import kinds_of
from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.metrics.new import COUNTED, SO_FAR
from dpsketch_beam.metrics.timeline import DAY, Span, Timeline, is_whole
from dpsketch_beam.privacy.integer_noise import GAUSSIAN
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.folder import FOLDER_VERSION, Folder
from dpsketch_beam.reports.grants import Claim, days_read, make_grant, usual_variance
from dpsketch_beam.reports.groups import KeySpace, listed_groups
from dpsketch_beam.reports.index import Batch, Index, OldDays
from dpsketch_beam.reports.report_file import Report, TermRules
from dpsketch_beam.reports.rows import metric_rows
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.settings import check_meaning, settings_of
from dpsketch_beam.reports.state import (
    Grant,
    KeptCounts,
    Memory,
    SeenFiles,
    State,
    StoredFile,
    Term,
    TreeState,
)
from dpsketch_beam.reports.terms import fraction_of, guarantee_of
from dpsketch_beam.storage.sketch_files import read_sketches
from dpsketch_beam.tables.cell_table import CellTable
from dpsketch_beam.wire import state_pb2

_FIXED = ("buckets", "events.", "privacy.start", "privacy.max_keys_per_id")


@dataclasses.dataclass
class Migrated:
    state: State
    index: Index
    releases: int = 0
    """The folder has this many files of releases."""
    rows: list[Any] = dataclasses.field(default_factory=list)
    seen: dict[str, bytes] = dataclasses.field(default_factory=dict)
    """Each series' cells, under its counter's name, are yet to be stored."""


def read_version_1(report: Report, folder: Folder) -> Migrated:
    """Changes no file. A folder that has released nothing gives a new state."""
    releases: list[dict[str, Any]] = []
    for name in folder.raw.names("releases/"):
        content, wanted = _read_json(folder, name), f"releases/{len(releases) + 1:05}.json"
        if name != wanted:
            raise FormatError(
                f"{folder.shown(f'raw/{wanted}')} is missing. Restore it from a backup."
            )
        if content["version"] == FOLDER_VERSION:
            break
        figures = "\n".join(step for each in content.get("steps", {}).values() for step in each)
        if content.get("checksum") != zlib.crc32(figures.encode()):
            raise _damaged(folder, name)
        releases.append(content)
    if not releases:
        return Migrated(State(settings_of(report)), Index())
    return _Migration(report, folder, releases).run()


class _Migration:
    def __init__(self, report: Report, folder: Folder, releases: list[dict[str, Any]]) -> None:
        self._report, self._folder, self._releases = report, folder, releases
        self._settings = settings = releases[0]["settings"]
        sources = _read_json(folder, "sources.json")
        if sources["settings"] != settings:
            raise FormatError(
                f"{folder.shown('raw/sources.json')} is of another report. Restore it."
            )
        self._sources: dict[str, Any] = sources["sources"]
        self._span = Span(
            *(date.fromisoformat(settings[f"privacy.{at}"]) for at in ("start", "end"))
        )
        self._keys = {at[5:]: each for at, each in settings.items() if at.startswith("keys.")}
        self._state = State({at: each for at, each in settings.items() if at.startswith(_FIXED)})
        self._state.secret = bytes.fromhex(sources["secret"])
        self._state.through = date.fromisoformat(releases[-1]["through"])
        self._found = Migrated(self._state, Index(), len(releases))

    def run(self) -> Migrated:
        state, settings, span = self._state, self._settings, self._span
        metrics = tuple(map(self._metric, settings["metric: name"]))
        state.metrics = {each.name: each for each in metrics}
        check_meaning(self._report, state)
        epsilon, delta = settings["privacy.epsilon"], settings.get("privacy.delta", 0.0)
        rules = TermRules(epsilon, delta, 0.0, None, settings.get("privacy.assume_keys_per_id"))
        privacy = dataclasses.replace(self._report.privacy, rules=rules, end=span.end, renew=None)
        events = dataclasses.replace(self._report.events, id_means=None)
        old = dataclasses.replace(
            self._report, privacy=privacy, events=events, keys=self._keys, metrics=metrics
        )
        # With no metric on record, the schedule decides each bound as version 1 did.
        bounded = Schedule(old, State({}), Index()).wanted().values()
        state.metrics = {each.metric.name: each.metric for each in bounded}
        kinds = kinds_of(state.metrics.values(), Timeline(span.start, (span.end,)))
        shares = {each.name: each.share for each in metrics}
        state.term = Term(
            span, span.end, None, True, rules, bool(delta), shares, self._keys, epsilon, delta
        )
        assert state.through is not None
        state.running = dict.fromkeys(kinds, state.through + DAY)
        state.cuts = [span.end] * (state.through + DAY >= span.end)
        recipe = DayRecipe.of(old, [])
        for kind in kinds.values():
            self._take_grant(old, recipe, kind)
        self._found.rows = [
            self._rows(old, recipe, each) for each in kinds.values() if self._steps(each)
        ]
        self._take_index(Schedule(old, state, self._found.index))
        return self._found

    def _metric(self, name: str) -> Metric:
        fields = ("count", "window", "every", "by", "rollup", "share")
        count, window, every, by, rollup, share = (
            self._settings.get(f'metric "{name}": {each}') for each in fields
        )
        metric = Metric(name, count, window, every, tuple(by or ()), bool(rollup), share)
        return dataclasses.replace(metric, has_three_counts=count == "retained")

    def _steps(self, kind: Kind) -> list[str]:
        return [step for each in self._releases for step in each["steps"].get(kind.metric.name, ())]

    def _take_grant(self, old: Report, recipe: DayRecipe, kind: Kind) -> None:
        term, metric = self._state.term, kind.metric
        assert term is not None
        ((counter, _),) = kind.weights()
        groups = listed_groups(metric.by, metric.rollup, self._keys)
        claim = Claim(counter, groups, kind.windows(self._span), term.rules.assume_keys_per_id)
        independent = dataclasses.replace(term.rules, noise=GAUSSIAN)
        grant = make_grant(claim, fraction_of(old, kind, 0.0), independent, term.adds_rho)
        grant.drawn = grant.windows[: len(self._steps(kind))]
        if claim.is_promised:
            term.promised_columns = sorted({*term.promised_columns, *metric.by})
        # Two metrics that count the same go on as one, with the lesser noise.
        rival = term.grants.get(counter.name)
        if rival is None or usual_variance(grant) < usual_variance(rival[0]):
            term.grants[counter.name] = [grant]
            if counter.is_series:
                self._take_series(recipe, kind, counter, grant)

    def _take_series(self, recipe: DayRecipe, kind: Kind, counter: Counter, grant: Grant) -> None:
        state, metric, steps, groups = (
            self._state,
            kind.metric,
            len(grant.drawn),
            grant.groups or [],
        )
        files = SeenFiles(counter.breakdown.name, self._span.start)
        place = self._settings["metric: name"].index(metric.name)
        name = f"seen/metric-{place}/{steps}.sketch"
        if steps and not grant.left and not self._folder.raw.exists(name):
            return  # Version 1 deleted the cells of a series that had ended.
        state.seen[counter.name] = files
        if not steps:
            return
        if not self._folder.raw.exists(name):
            path = self._folder.shown(f"raw/{name}")
            raise FormatError(f"{path} is missing, and a release needs it. Restore it.")
        saved = [at["series"][metric.name] for at in self._releases if metric.name in at["series"]][
            -1
        ]
        noises = [
            state_pb2.TreeNoise.FromString(base64.b64decode(at)) for at in saved["noise"].split(" ")
        ]
        sketches: list[Any] = [each.sketch for each in read_sketches(self._folder.raw.path(name))]
        files.done, files.only_keys = (
            grant.windows[steps - 1].end,
            {at: self._keys[at] for at in metric.by},
        )
        later = (each for each in self._sources.values() if each["revision"] > saved["revision"])
        changed = {
            date.fromisoformat(day) for each in later for day in each["days"][files.breakdown]
        }
        files.late = sorted(day for day in changed if day < files.done)
        space = KeySpace(metric.by, self._keys)
        own = (
            sketch
            for group, sketch in zip(groups, sketches, strict=True)
            if len(group) == len(metric.by)
        )
        table = space.table_of(CellTable.of_sketches(enumerate(own)).pairs)
        span = Span(self._span.start, files.done)
        self._found.seen[counter.name] = recipe.encode(counter.breakdown, span, table)
        if grant.tree:
            grant.trees = [TreeState(at.given, [*at.level_sums], [*at.ahead]) for at in noises]
            return
        none, reach = np.zeros(len(groups)), np.full(len(groups), grant.noise.reach * steps**0.5)
        noisy = np.array([each.level_sums[0] for each in noises], float)
        exact = np.array([len(each._touched) for each in sketches], float)
        state.memory[counter.name] = Memory(
            groups,
            {
                SO_FAR: KeptCounts(noisy, reach, none, "", date.max),
                COUNTED: KeptCounts(exact, none, none, "", date.max),
            },
        )

    def _rows(self, old: Report, recipe: DayRecipe, kind: Kind) -> Any:
        metric, shown = kind.metric, []
        groups = listed_groups(metric.by, metric.rollup, self._keys)
        for window, step in zip(kind.windows(self._span), self._steps(kind), strict=False):
            figures = np.array([json.loads(f"[{each}]") for each in step.split()], float).T
            columns = dict(zip(("estimate", "low", "high"), figures, strict=True))
            if kind.is_running:
                block = RowBlock(Span(self._span.start, window.end), columns)
            else:
                block = RowBlock(window, columns, not is_whole(window, metric.window))
            shown.append((groups, block))
        return metric_rows(recipe, kind, shown, guarantee_of(old, self._state), {})

    def _take_index(self, schedule: Schedule) -> None:
        index, span, old = self._found.index, self._span, schedule.report
        for name, stored in self._sources.items():
            dated = None if name == "all" else date.fromisoformat(name)
            batch = Batch(dated, 0, None, stored["version"], 0, span.end)
            for breakdown, days in stored["days"].items():
                suffix = "ids" if breakdown.endswith(".bounded") else "sketch"
                names = {day: f"days/{breakdown}/{day}.from-{name}.{suffix}" for day in days}
                batch.days[breakdown] = {
                    date.fromisoformat(at): self._file(names[at]) for at in days
                }
            busy = {day for days in batch.days.values() for day in days}
            batch.days_with_events = sorted(busy - ({dated} if stored["is_quiet"] else set()))
            batch.id_forms = stored.get("id_forms", [])
            index.batches.append(batch)
        filters = old.events.columns.where
        index.columns = sorted({*self._keys, *(each.column for each in filters)})
        dates = [each.dated for each in index.batches if each.dated]
        for breakdown in schedule.breakdowns():
            index.whole_from[breakdown.name] = self._whole_from(schedule, breakdown.name)
            if breakdown.by:
                until = max(dates) + DAY if dates else span.end
                index.old_days[breakdown.name] = OldDays(
                    {at: self._keys[at] for at in breakdown.by}, until
                )

    def _whole_from(self, schedule: Schedule, breakdown: str) -> date:
        """Pruning kept what the rows to come need, and each date's own file unless it took that."""
        span, needed = self._span, self._span.end
        for kind in schedule.running().values():
            ((counter, _),) = kind.weights()
            for window in kind.windows(Span(schedule.next_day, span.end))[:1]:
                if counter.breakdown.name == breakdown:
                    needed = min(needed, days_read(counter, window).start)
        batches = self._found.index.batches
        own = [
            (at.dated, at.days[breakdown])
            for at in batches
            if at.dated and span.start <= at.dated < span.end
        ]
        pruned = [day + DAY for day, files in own if day not in files]
        return min(needed, max(pruned, default=span.start)) if own else needed

    def _file(self, name: str) -> StoredFile:
        """A file that is missing gets a digest that nothing has, and is named when it is needed."""
        data = self._folder.raw.read(name)
        return StoredFile(name, "" if data is None else hashlib.sha256(data).hexdigest())


def _read_json(folder: Folder, name: str) -> dict[str, Any]:
    if (data := folder.raw.read(name)) is None:
        raise FormatError(f"{folder.shown(f'raw/{name}')} is missing. Restore it from a backup.")
    try:
        content = dict(json.loads(data))
        is_newer = content["version"] > FOLDER_VERSION
    except (ValueError, KeyError, TypeError):
        raise _damaged(folder, name) from None
    if is_newer:
        raise FormatError(f"{folder.root} is of a newer version. Upgrade dpsketch-beam.")
    # The oldest files have no such sum.
    if "crc" in content and content.pop("crc") != zlib.crc32(json.dumps(content).encode()):
        raise _damaged(folder, name)
    return content


def _damaged(folder: Folder, name: str) -> FormatError:
    return FormatError(f"{folder.shown(f'raw/{name}')} is damaged. Restore it from a backup.")
