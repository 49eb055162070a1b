"""Checks a release while the pipeline is built, and wires its noise step."""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Duration

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.privacy.budget import GroupBudget, plan_release
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon, check_integer
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.transforms.gather import GroupSketches, gather
from dpsketch_beam.transforms.groups import Group, Schedule, from_groups, schedule_of
from dpsketch_beam.transforms.ordering import checkpointed
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.steps.lineage import Lineage, lineage_of, marked
from dpsketch_beam.transforms.steps.windows import check_windows, declared, is_global, overlap

Draw = Callable[[RawSketch, GroupBudget], object]


class Request:
    """The privacy settings of a releasing transform, checked as far as they can be alone."""

    def __init__(
        self,
        epsilon: float,
        delta: float | None,
        scope: Scope,
        max_keys_per_id: int | None = None,
        max_windows_per_id: int | None = None,
        max_releases: int | None = None,
    ) -> None:
        self.epsilon = check_epsilon(epsilon)
        self.delta = None if delta is None or delta == 0 else check_delta(delta)
        self.scope = scope
        self.max_keys_per_id = _optional(max_keys_per_id, "max_keys_per_id")
        # Epsilon need not be split over more keys than can show.
        if self.max_keys_per_id and scope.keys:
            self.max_keys_per_id = min(self.max_keys_per_id, len(scope.keys))
        self.max_windows_per_id = _optional(max_windows_per_id, "max_windows_per_id")
        self.max_releases = _optional(max_releases, "max_releases")

    def threshold_delta(self, keyed: bool, windowed: bool) -> float | None:
        """None if the groups are public."""
        if self.scope.lists_all(keyed, windowed):
            return None
        if self.delta is None:
            needed = ["keys"] * keyed + ["start and end"] * windowed
            raise PrivacyError(
                "that a group exists would show that someone is in it. Give delta (such as 1e-8) "
                f"to withhold small groups, or list the public groups with {', '.join(needed)}."
            )
        return self.delta

    def display_data(self) -> dict[str, Any]:
        settings = {name: value for name, value in vars(self).items() if name != "scope"}
        return {name: value for name, value in settings.items() if value is not None}


class ReleasePlan:
    """A request, set against the windows and the boundedness of its input."""

    def __init__(
        self, request: Request, pcoll: Any, window_fn: Any, keyed: bool, can_be_early: bool = True
    ) -> None:
        check_windows(window_fn)
        if request.max_releases is None:
            check_fires_once(pcoll.windowing.triggerfn)
        windowed = not is_global(window_fn)
        releases = (request.max_releases or 1) if can_be_early else 1
        delta = request.threshold_delta(keyed, windowed)
        self.schedule: Schedule = schedule_of(pcoll, window_fn, releases)
        if self.schedule.streaming and (lineage := lineage_of(pcoll)).built_in is not None:
            _check_panes_add_up(lineage)
            # Sketches come as late as they were built to, though WindowInto resets the lateness.
            built_for = Duration.of(lineage.built_in.allowed_lateness).micros
            self.schedule = self.schedule._replace(lateness=max(self.schedule.lateness, built_for))
        self.public_groups = request.scope.groups(window_fn) if delta is None else []
        self.most_windows = request.max_windows_per_id
        if self.most_windows and self.public_groups:
            listed = len(self.public_groups) // len(request.scope.listed_keys())
            self.most_windows = min(self.most_windows, max(listed, overlap(window_fn)))
        self.budget = plan_release(
            request.epsilon,
            delta,
            keyed=keyed,
            windowed=windowed,
            max_keys_per_id=request.max_keys_per_id,
            max_windows_per_id=self.most_windows,
            overlap=overlap(window_fn),
            max_releases=self.schedule.releases,
        )
        lateness = Duration(micros=self.schedule.lateness)
        self._windowing = Windowing(declared(window_fn), allowed_lateness=lateness)

    def release(self, groups: Any, sketches: GroupSketches, draw: Draw) -> Any:
        """Noise is drawn after the last merge, and checkpointed before anything can show it."""
        budget = self.budget

        def add_noise(group: Group, sketch: RawSketch) -> Iterator[tuple[Any, Any]]:
            if (released := draw(sketch, budget)) is not None:
                yield group, released

        gathered = gather(groups, sketches, self.schedule, self.public_groups)
        drawn = gathered | "DrawNoise" >> beam.FlatMapTuple(add_noise)
        durable = checkpointed(drawn, self.schedule.streaming)
        released = from_groups(durable, self._windowing)
        return marked(released, releases=self.schedule.releases, measure=sketches.template._measure)


def draw_estimate(sketch: RawSketch, budget: GroupBudget) -> object:
    return sketch._draw_estimate(budget)


def is_default_trigger(fires: Any) -> bool:
    on_watermark = type(fires) is trigger.AfterWatermark and not fires.early and not fires.late
    return on_watermark or isinstance(fires, trigger.DefaultTrigger)


def check_fires_once(fires: Any) -> None:
    if not is_default_trigger(fires):
        raise PrivacyError(
            f"the trigger {fires!r} can fire more than once, or at a time that depends on the "
            "data, and each firing would spend epsilon again. Use the default trigger (late data "
            "within allowed_lateness still counts), or give max_releases to split epsilon."
        )


def _check_panes_add_up(lineage: Lineage) -> None:
    is_a_sum = lineage.template is not None and lineage.template._origins is not None
    if is_a_sum and lineage.built_in.accumulation_mode == trigger.AccumulationMode.ACCUMULATING:
        raise PrivacyError(
            f"accumulating panes repeat their events, and a {type(lineage.template).__name__} "
            "would count them again. Use AccumulationMode.DISCARDING."
        )


def _optional(number: int | None, name: str) -> int | None:
    return None if number is None else check_integer(number, name)
