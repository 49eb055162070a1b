"""From stored days to the figures of the steps that are due. The gate draws all the noise."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from dpsketch_beam.errors import FormatError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.gate import Gate, Reading
from dpsketch_beam.release.groups import Group
from dpsketch_beam.reports.folder import Folder, sync_folders
from dpsketch_beam.reports.plans import Breakdown, MetricPlan, ReportPlan, Step
from dpsketch_beam.reports.record import Figures, Record, Release, Series
from dpsketch_beam.reports.report_file import Count
from dpsketch_beam.reports.rows import figures_of
from dpsketch_beam.reports.stored_days import StoredDays
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.shared_cells import SharedCells
from dpsketch_beam.storage.sketch_files import read_sketches, write_sketches
from dpsketch_beam.wire import state_pb2

_Sketches = dict[Any, KorSketch]


class Releaser:
    def __init__(self, plan: ReportPlan, folder: Folder, days: StoredDays, record: Record) -> None:
        self._plan, self._folder, self._days, self._record = plan, folder, days, record

    def due(self, metric: MetricPlan, through: date) -> list[Step]:
        return [step for step in self._unreleased(metric) if step.due <= through]

    def draw(self, through: date, advance: Callable[[int], None]) -> Release:
        """Nothing of it may be shown or stored, but by `Record.append`."""
        release = Release(through, {}, {})
        for metric in self._plan.metrics:
            name, steps = metric.metric.name, self.due(metric, through)
            if steps and metric.is_series:
                release.steps[name], release.series[name] = self._draw_series(metric, steps)
                advance(len(steps))
            elif steps:
                gate, release.steps[name] = Gate(metric.plan), []
                for step in steps:
                    release.steps[name].append(self._draw_step(gate, metric, step))
                    advance(1)
        return release

    def needed_days(self) -> set[tuple[Breakdown, date]]:
        """By the releases to come."""
        needed = set()
        for metric in self._plan.metrics:
            if steps := self._unreleased(metric):
                start = (steps[0].before or steps[0].window).start
                days = set(self._plan.days.within(Window(start, steps[-1].window.end)))
                if saved := self._record.series(metric.metric.name):
                    days |= self._days.changed_days(metric.breakdown, saved.revision)
                needed |= {(metric.breakdown, day) for day in days}
        return needed

    def unneeded_seen_files(self) -> set[Path]:
        going_on = (each for each in self._plan.metrics if self._unreleased(each))
        current = {self._seen_path(each, self._released(each)) for each in going_on}
        return set(self._folder.seen.glob("*/*.sketch")) - current

    def _draw_step(self, gate: Gate, metric: MetricPlan, step: Step) -> list[Figures]:
        sketches = self._merged(metric, step.window)
        readings: dict[Any, Reading] = dict(sketches)
        if step.before is not None:
            before = self._merged(metric, step.before)
            readings = {key: SharedCells.of(before[key], sketches[key]) for key in metric.keys}
        groups = ((Group(key, step.window), reading) for key, reading in readings.items())
        released = {group.key: value for group, value in gate.release(groups, [step.window])}
        values = (released[key] for key in metric.keys)
        return [figures_of(value.intersection if step.before else value) for value in values]

    def _draw_series(
        self, metric: MetricPlan, steps: Sequence[Step]
    ) -> tuple[list[list[Figures]], Series]:
        """A series counts the cells that it has ever seen, and never forgets one.

        So whatever comes late or is withdrawn, an id's cell is first seen at one step, and to
        remove the id can only put that off. The plan's sensitivity rests on this.
        """
        gate, saved = Gate(metric.plan), self._record.series(metric.metric.name)
        noises: list[Any] = [None] * len(metric.keys)
        seen, late = self._empty(metric), set[date]()
        if saved is not None:
            noises = [state_pb2.TreeNoise.FromString(each) for each in saved.noise]
            seen = self._read_seen(metric)
            changed = self._days.changed_days(metric.breakdown, saved.revision)
            late = {day for day in changed if day <= steps[0].due}
        is_new = metric.metric.count is Count.NEW
        begin = gate.new_ids if is_new else gate.running_total
        series: list[Any] = list(map(begin, metric.keys, noises))

        figures, cells = [], _cell_counts(seen)
        for step in steps:
            self._merge_into(seen, metric, {*late, *self._plan.days.within(step.window)})
            before, cells, late = cells, _cell_counts(seen), set()
            drawn = (
                each.draw_next(now - earlier if is_new else now)
                for each, earlier, now in zip(series, before, cells, strict=True)
            )
            figures.append(list(map(figures_of, drawn)))
        self._write_seen(metric, seen, self._released(metric) + len(steps))
        noise = [each.saved().SerializeToString() for each in series]
        return figures, Series(noise, self._days.revision)

    def _merged(self, metric: MetricPlan, window: Window) -> _Sketches:
        sketches = self._empty(metric)
        self._merge_into(sketches, metric, self._plan.days.within(window))
        return sketches

    def _merge_into(self, sketches: _Sketches, metric: MetricPlan, days: Iterable[date]) -> None:
        for day in sorted(days):
            for stored_key, sketch in self._days.sketches(metric.breakdown, day):
                for key in metric.keys_holding(stored_key):
                    sketches[key].merge(sketch)

    def _empty(self, metric: MetricPlan) -> _Sketches:
        return {key: self._plan.template._empty() for key in metric.keys}

    def _read_seen(self, metric: MetricPlan) -> _Sketches:
        if not (path := self._seen_path(metric, self._released(metric))).exists():
            raise FormatError(f"{path} is missing, and a release needs it. Restore it.")
        sketches: list[Any] = [record.sketch for record in read_sketches(path)]
        return dict(zip(metric.keys, sketches, strict=True))

    def _write_seen(self, metric: MetricPlan, seen: _Sketches, steps: int) -> None:
        """Under a new name, which counts only once the record has that many steps."""
        path = self._seen_path(metric, steps)
        write_sketches(path, ((place, None, each) for place, each in enumerate(seen.values())))
        sync_folders(path.parent, self._folder.seen)

    def _seen_path(self, metric: MetricPlan, steps: int) -> Path:
        names = sorted(each.metric.name for each in self._plan.metrics)
        return self._folder.seen / f"metric-{names.index(metric.metric.name)}" / f"{steps}.sketch"

    def _released(self, metric: MetricPlan) -> int:
        return self._record.released(metric.metric.name)

    def _unreleased(self, metric: MetricPlan) -> Sequence[Step]:
        return metric.steps[self._released(metric) :]


def _cell_counts(sketches: _Sketches) -> list[int]:
    return [len(sketch._touched) for sketch in sketches.values()]
