"""Which deliveries a run takes in, which days they complete, and which metrics must wait.

Every choice here rests on which manifests exist and on the settings that they state.
"""

import dataclasses
from collections.abc import Collection
from datetime import date

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.metrics.metric import Breakdown, Metric
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.deliveries import Inbox, Manifest, day_settings, read_manifest
from dpsketch_beam.reports.index import Batch, Streamed
from dpsketch_beam.reports.listing import DateFiles
from dpsketch_beam.reports.pieces import gathered
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.settings import change_text
from dpsketch_beam.reports.sketching import Sketched, sketched_from
from dpsketch_beam.reports.sources import Task
from dpsketch_beam.reports.standing import Standing

_Place = tuple[str, date]
"""This is a pipeline's name and a day."""


@dataclasses.dataclass(frozen=True)
class Arrival:
    """This delivery is to be stored as a batch. A day that is declared empty has no manifest."""

    task: Task
    manifest: Manifest | None

    @property
    def id_forms(self) -> set[int]:
        return self.manifest.parcel.id_forms if self.manifest else set()

    def sketched(self, standing: Standing, recipe: DayRecipe) -> Sketched:
        """Every breakdown that was delivered is kept, since a metric may be waiting for it."""
        report, manifest = standing.report, self.manifest
        if manifest is None:
            return sketched_from(report, self.task, [], {})
        mend = f"Deliver {manifest.day} again from the pipeline {manifest.pipeline}."
        sketchers = gathered(standing.folder, recipe, manifest.breakdowns, manifest.parcel, mend)
        return sketched_from(report, self.task, sketchers, {})


class Intake:
    """Looks at the days before `end`. It notes in the index what it learns, and changes no file."""

    def __init__(self, standing: Standing, end: date, empty: Collection[date] = ()) -> None:
        self._standing, self._report, self._index = standing, standing.report, standing.index
        self._pipelines = () if standing.schedule.has_ended else self._report.events.pipelines
        self._taken = self._index.deliveries()
        self._held: dict[_Place, set[str] | None] = {
            place: _breakdowns_in(batch) for place, batch in self._taken.items()
        }
        """Each delivery's breakdowns are named here. A day without events has them all."""
        self._made = {place: set(at.days) for place, at in self._taken.items() if at.names}
        """Pruning takes a breakdown out of `_held`, but not out of this while a metric reads it."""
        self._problems: dict[_Place, str] = {}
        self.arrivals: list[Arrival] = []
        self.notices: list[str] = []
        self.refused: set[str] = set()
        """These manifests will never be taken."""
        self.whole_before, self.awaited = end, ""
        """Every pipeline has delivered the days before the first. The second says what is next."""
        if self._pipelines:
            self._required = self._needs_of_running()
            self._look_in(Inbox(standing.folder), end)
            self._find_first_missing(end, empty)

    def whole_from(self, breakdown: str) -> date:
        """No delivery of this day or a later one lacks the breakdown."""
        held = ((day, names) for (_, day), names in self._held.items() if names is not None)
        return max((day + DAY for day, names in held if breakdown not in names), default=date.min)

    def metrics_that_can_run(self) -> tuple[Metric, ...]:
        """Leaves out each new metric that needs what is not delivered, and says so in `notices`."""
        state, metrics = self._standing.state, self._report.metrics
        if not self._pipelines or state.term is None:
            return metrics
        new = [each for each in metrics if each.name not in state.running]
        reasons = {each.name: self._why_it_waits(each) for each in new if not each.of}
        for ratio in (each for each in new if each.of):
            if side := next((at for at in (ratio.of, ratio.to) if reasons.get(at or "")), None):
                reasons[ratio.name] = f'It starts with metric "{side}".'
        told = [f'metric "{name}" waits. {why}' for name, why in reasons.items() if why]
        ready = tuple(each for each in metrics if not reasons.get(each.name))
        if not ready:
            raise DpSketchError(f"{told[0]} Until then, keep one of the earlier metrics.")
        self.notices += told
        return ready

    def _look_in(self, inbox: Inbox, end: date) -> None:
        for (pipeline, day), names in inbox.manifests.items():
            if pipeline in self._pipelines and self._report.origin <= day < end:
                self._choose(inbox, (pipeline, day), names)
        self.notices += (
            f"Warning: the pipeline {name} has delivered days that do not count, as "
            "events.pipelines does not list it. List it, or stop it and delete "
            f"{self._standing.folder.shown(f'raw/deliveries/{name}')}."
            for name in sorted({name for name, _ in inbox.manifests} - set(self._pipelines))
        )

    def _choose(self, inbox: Inbox, place: _Place, names: list[str]) -> None:
        """Takes the latest whole delivery of a batch job, or else the first of a stream."""
        (pipeline, day), earlier = place, self._taken.get(place)
        stands = bool(earlier and earlier.names and not self._lacked(day, self._held[place]))
        if earlier and earlier.version in names and stands:
            names = names[names.index(earlier.version) + 1 :]
        manifests = {name: read_manifest(self._standing.folder, name) for name in names}
        streamed = {name: each for name, each in manifests.items() if each and each.is_streamed}
        known = self._index.streamed.get(pipeline)
        if streamed and (known is None or known.day <= day):
            common = set.intersection(*(each.breakdown_names for each in streamed.values()))
            self._index.streamed[pipeline] = Streamed(day, sorted(common))
        if stands:
            self.refused.update(streamed)
        in_batch = [name for name in reversed(names) if name not in streamed]
        for name in in_batch if stands else [*in_batch, *streamed]:
            manifest = manifests[name]
            problem = self._problem_of(manifest)
            if manifest and not problem:
                if inbox.has_pieces(manifest):
                    self._take(place, name, manifest)
                    break
                if earlier and earlier.names == [manifest.digest]:
                    earlier.version = name  # A retry wrote it again, after the first was swept.
                    break
            self._problems.setdefault(place, problem or "lacks some of its files")
            if day < self._first_open_day():
                self.refused.add(name)
        if place in self._problems and (place in self._held or day < self._first_open_day()):
            other = " Another delivery of that day does." * (place in self._held)
            self.notices.append(
                f"Warning: a delivery of {day} by the pipeline {pipeline} does not count: "
                f"it {self._problems[place]}.{other}"
            )

    def _take(self, place: _Place, version: str, manifest: Manifest | None) -> None:
        (pipeline, day), earlier = place, self._taken.get(place)
        listing = DateFiles((), [manifest.digest] if manifest else [], version, 0)
        task = Task(day, self._index.number_of(pipeline), listing, day + DAY, earlier)
        self.arrivals.append(Arrival(task, manifest))
        self._held[place] = manifest.breakdown_names if manifest else None
        if manifest:
            self._made[place] = manifest.breakdown_names

    def _problem_of(self, manifest: Manifest | None) -> str | None:
        if manifest is None:
            return "is damaged, or was made by a newer version"
        if manifest.report_name != self._standing.state.name:
            return "was made for another report's folder"
        before, now = manifest.settings, day_settings(self._report)
        for name in (each for each in before | now if before.get(each) != now.get(each)):
            change = change_text(before.get(name), now.get(name))
            return f"was made under other settings ({name} {change})"
        return self._lacked(manifest.day, manifest.breakdown_names)

    def _lacked(self, day: date, names: set[str] | None) -> str | None:
        for metric, needed in self._required.items() if names is not None else ():
            if any(first <= day and at.name not in (names or ()) for at, first in needed.items()):
                return f'was made without metric "{metric}"'
        return None

    def _find_first_missing(self, end: date, empty: Collection[date]) -> None:
        known = max([*empty, *(day for _, day in self._held)], default=date.min)
        first = self._first_open_day()
        for day in Span(first, max(first, min(end, max(known + DAY, first) + DAY))).days():
            for place in ((pipeline, day) for pipeline in self._pipelines):
                problem = self._problems.get(place)
                if place in self._held:
                    if not (problem := self._lacked(day, self._held[place])):
                        continue
                elif day in empty and not problem:
                    self._take(place, "", None)
                    continue
                if not self.awaited:
                    self.whole_before, self.awaited = day, _awaited(place, problem)

    def _first_open_day(self) -> date:
        """A pipeline that is added later owes no day that is already released."""
        through = self._standing.state.through
        return through + DAY if through else self._report.origin

    def _needs_of_running(self) -> dict[str, dict[Breakdown, date]]:
        """Before the first row every metric counts as running, as the budget is split among all."""
        state = self._standing.state
        metrics = (at for at in self._report.metrics if not state.term or at.name in state.running)
        return {at.name: self._alone(at).first_days_needed() for at in metrics if not at.of}

    def _why_it_waits(self, metric: Metric) -> str | None:
        alone = self._alone(metric)
        read = {each.name for each in alone.breakdowns()}
        for pipeline in (each for each in self._pipelines if not read <= self._expected_of(each)):
            return (
                f"The pipeline {pipeline} does not deliver the sketches that it reads. Start that "
                "pipeline again with this report file."
            )
        if not any(counter.is_series for counter, _ in alone.wanted()[metric.name].weights()):
            return None
        for breakdown, first in alone.first_days_needed().items():
            if first < (whole := self.whole_from(breakdown.name)):
                return (
                    f"It would take old ids for new ones, as the days up to {whole - DAY} were "
                    f"delivered without it. Deliver them again from {first}, with this report file."
                )
        return None

    def _expected_of(self, pipeline: str) -> set[str]:
        """Names what a pipeline will go on delivering. A backfill does not speak for a stream."""
        days = {day: names for (name, day), names in self._made.items() if name == pipeline}
        if not days:
            return set()
        last, stream = max(days), self._index.streamed.get(pipeline)
        return days[last] & set(stream.breakdowns) if stream and stream.day >= last else days[last]

    def _alone(self, metric: Metric) -> Schedule:
        report = dataclasses.replace(self._report, metrics=(metric,))
        return Schedule(report, self._standing.state, self._index)


def waiting_notices(standing: Standing) -> list[str]:
    """Tells a dry run which metrics wait for a pipeline, and which deliveries do not count."""
    intake = Intake(standing, date.max)
    intake.metrics_that_can_run()
    return intake.notices


def _breakdowns_in(batch: Batch) -> set[str] | None:
    return {name for name, days in batch.days.items() if days} if batch.names else None


def _awaited(place: _Place, problem: str | None) -> str:
    pipeline, day = place
    if problem:
        return (
            f"the delivery of {day} by the pipeline {pipeline} {problem}. Deliver that day again, "
            "with this report file, or undo the edit"
        )
    return (
        f"the pipeline {pipeline} has not delivered {day}. Run this again when it has, or give "
        f"--empty-day {day} if it really had no events"
    )
