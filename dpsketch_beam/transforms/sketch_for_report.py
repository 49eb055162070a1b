"""Sketches a report's days in a pipeline, and delivers them to the report's folder."""

import datetime
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.given_rows import check_fields
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.deliveries import Courier, day_settings, prefix_of
from dpsketch_beam.reports.fields import parse_day
from dpsketch_beam.reports.night import begun_standing, load_report
from dpsketch_beam.reports.pieces import Workshop
from dpsketch_beam.transforms.steps.named_rows import field_types
from dpsketch_beam.transforms.steps.report_pieces import (
    Numbered,
    SketchBundles,
    deliver_in_batch,
    today_in,
)
from dpsketch_beam.transforms.steps.report_stream import deliver_from_stream
from dpsketch_beam.transforms.steps.windows import with_windowing

_NO_END = datetime.date(8999, 1, 1)
_MOST_LATENESS_SECONDS = 31 * 86_400


class DeliveredDay(NamedTuple):
    name: str
    day: str


class SketchForReport(beam.PTransform):
    """Takes rows or Arrow batches with the report's columns. It spends and draws nothing.

    `name` is one of the report file's `events.pipelines`. `start` and `end` are days in the
    report's time zone, and `end` is the first that is left out. The input must hold all of this
    pipeline's events of those days, since a day without any is delivered as empty.

    In batch, a second delivery replaces the first. A stream needs no `end`. It delivers each day
    once the watermark is `lateness` seconds past it, unless that day is already delivered.

    The output has a row with `name` and `day` for each delivery. `dpsketch report` then releases
    the days that are complete.
    """

    def __init__(
        self,
        report: str | os.PathLike[str],
        *,
        name: str,
        start: str | datetime.date,
        end: str | datetime.date | None = None,
        lateness: float = 0,
    ) -> None:
        super().__init__()
        self._report = loaded = load_report(Path(report))
        if name not in loaded.events.pipelines:
            listed = ", ".join(f'"{each}"' for each in (*loaded.events.pipelines, name))
            raise DpSketchError(
                f"{report} does not list the pipeline {name!r}, so its days would not count. Check "
                f"the name, or write pipelines = [{listed}] under [events]."
            )
        is_number = isinstance(lateness, int | float) and not isinstance(lateness, bool)
        if not is_number or not 0 <= lateness <= _MOST_LATENESS_SECONDS:
            raise DpSketchError(
                f"lateness must be 0 to {_MOST_LATENESS_SECONDS:,} seconds, not {lateness!r}."
            )
        first, last = parse_day(start, "start"), _NO_END if end is None else parse_day(end, "end")
        if last <= first:
            raise DpSketchError(
                f"end must be after start ({first}), not {last}. It is the first day left out."
            )
        self._span = Span(max(first, loaded.origin), min(last, loaded.privacy.end or _NO_END))
        if self._span.end <= self._span.start:
            until = f" and before {loaded.privacy.end}" * bool(loaded.privacy.end)
            raise DpSketchError(
                f"start and end hold none of the report's days, which are from {loaded.origin}"
                f"{until}."
            )
        self._name, self._lateness, self._has_end = name, lateness, end is not None

    def display_data(self) -> dict[str, Any]:
        return {"folder": self._report.folder, "name": self._name, "start": str(self._span.start)}

    def expand(self, events: Any) -> Any:
        is_stream, span, name = not events.is_bounded, self._span, self._name
        if not is_stream:
            self._check_days_are_over()
        courier = self._courier(events, is_stream)
        sketching = beam.ParDo(SketchBundles(courier.workshop, span)).with_output_types(Numbered)
        pieces = with_windowing(events | "Sketch" >> sketching, Windowing(GlobalWindows()))
        if is_stream:
            lateness = math.ceil(self._lateness * 10**6)
            days = deliver_from_stream(pieces, courier, span, lateness, self._has_end)
        else:
            days = deliver_in_batch(pieces, courier, span)
        return days | "Delivered" >> beam.Map(_row, name).with_output_types(DeliveredDay)

    def _check_days_are_over(self) -> None:
        timezone = self._report.events.reading.timezone
        if not self._has_end:
            raise DpSketchError("a batch needs end: the first day that its events leave out.")
        if self._span.end > (today := today_in(timezone)):
            raise DpSketchError(
                f"{today} is not over yet in {timezone}, and a delivery stands for a whole day. "
                f"Give end {today} or earlier."
            )

    def _courier(self, events: Any, is_stream: bool) -> Courier:
        report, standing = self._report, begun_standing(self._report)
        breakdowns = sorted(standing.schedule.breakdowns(), key=lambda each: each.name)
        recipe = DayRecipe.of(report, breakdowns)
        if fields := field_types(events):
            check_fields(list(fields), recipe.columns)
        root = os.path.dirname(standing.folder.raw.root)
        workshop = Workshop(root, standing.state.name, recipe, {}, prefix_of(self._name))
        return Courier(workshop, self._name, day_settings(report), is_stream)


def _row(ordinal: int, name: str) -> DeliveredDay:
    return DeliveredDay(name, str(datetime.date.fromordinal(ordinal)))
