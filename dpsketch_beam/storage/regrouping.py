"""Moving stored sketches into longer windows, and merging those that land in one group."""

import dataclasses
import functools
from collections.abc import Iterable

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.periods import Period, Window, format_instant, parse_instant
from dpsketch_beam.sketches.base import merged_template
from dpsketch_beam.storage.cuts import cut_columns
from dpsketch_beam.storage.enforced import Enforced, SketchSource
from dpsketch_beam.storage.provenance import joined_provenance
from dpsketch_beam.storage.sketch_files import BLANK_HEADER, FileHeader

ALL = "all"
# This many windows meet every length of month, change of clocks and first weekday of a year.
_SAMPLE_YEARS = Window(parse_instant("2023-01-01"), parse_instant("2063-01-01"))
_SAMPLE_WINDOWS = 1000


@dataclasses.dataclass(frozen=True)
class Regrouping:
    """Moves sketches into windows of `period`, into one if `all_time`, or else nowhere."""

    period: Period | None = None
    all_time: bool = False
    _known: dict[Window, Window] = dataclasses.field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, header: FileHeader, window: str | None, timezone: str | None) -> "Regrouping":
        if window is None or window == ALL:
            return cls(None, window == ALL)
        period = Period.parse(window, timezone or stored_timezone(header))
        if not header.windowed:
            raise DpSketchError(
                f"these sketches have no windows to put in windows of {window}. "
                "Build them with --time and --window."
            )
        return cls(period)

    def check_holds(self, stored: Period | None, span: Window | None = None) -> None:
        """Refuses windows that cut stored ones. It reads no record, so the data has no say."""
        longer, (edge, end) = self.period, span or _SAMPLE_YEARS
        for _ in range(_SAMPLE_WINDOWS):
            if not longer or not stored or (edge := longer.window_at(edge).end) >= end:
                return
            if stored.window_at(edge).start != edge:
                raise DpSketchError(
                    f"windows of {longer} ({longer.timezone}) cut through the stored windows of "
                    f"{stored} ({stored.timezone}), and a sketch cannot be split. Choose windows "
                    "that hold whole stored ones."
                )

    def header(self, stored: FileHeader) -> FileHeader:
        if self.all_time:
            return stored._replace(windowed=False, period=None)
        return stored._replace(period=self.period or stored.period)

    def window_for(self, stored: Window | None, source: str, header: FileHeader) -> Window | None:
        """Gives the window that a stored one moves to. `header` is that of the file `source`."""
        # A release would not find such a window among its own, and a bound would miscount it.
        matters = header.enforced.keys_per_id or not (self.period or self.all_time)
        if matters and stored and header.period and not header.published:
            _check_of_period(stored, header.period, source)
        if self.period is None or stored is None:
            return None if self.all_time else stored
        if stored not in self._known:
            holder = self.period.window_at(stored.start)
            if stored.end > holder.end:
                raise cut_error(
                    stored, source, f"windows of {self.period} ({self.period.timezone})"
                )
            self._known[stored] = holder
        return self._known[stored]


def stored_timezone(header: FileHeader) -> str:
    return header.period.timezone if header.period else "UTC"


@functools.lru_cache(maxsize=2**14)
def _check_of_period(stored: Window, period: Period, source: str) -> None:
    if period.window_at(stored.start) != stored:
        raise DpSketchError(
            f"{source} holds a sketch from {format_instant(stored.start)} that is not in a window "
            f"of {period}. It was built under other rules for its time zone. Build it again or, "
            "if it states no bound, merge it with --window all."
        )


def cut_error(stored: Window, source: str, knife: str) -> DpSketchError:
    return DpSketchError(
        f"{source} holds a sketch from {format_instant(stored.start)} to "
        f"{format_instant(stored.end)}, which {knife} would cut, and a sketch cannot be split. "
        "Choose bounds that hold whole stored windows, in the time zone that they were built in."
    )


def common_header(headers: Iterable[tuple[str, FileHeader]]) -> FileHeader:
    """Gives the header of the named files together, and refuses files that do not match.

    It states nothing as enforced: that depends on the windows that they go into.
    """
    remaining = ((name, header) for name, header in headers if header != BLANK_HEADER)
    name, common = next(remaining, ("", BLANK_HEADER))
    common = common._replace(template=merged_template([common.template]))
    for other_name, other in remaining:
        try:
            _check_alike(common, other)
            provenance = joined_provenance([common.provenance, other.provenance])
        except MismatchError as error:
            raise MismatchError(f"cannot merge {name} with {other_name}: {error}") from None
        common = common._replace(
            period=common.period if common.period == other.period else None,
            template=merged_template([common.template, other.template]),
            key_columns=common.key_columns if common.key_columns == other.key_columns else None,
            provenance=provenance,
        )
    return common._replace(enforced=Enforced())


def sources_of(headers: Iterable[FileHeader]) -> tuple[SketchSource, ...]:
    """Gives what each file states. A lone key column with several names becomes "key" in cuts."""
    stated = [header for header in headers if header != BLANK_HEADER]
    if len({header.key_columns for header in stated}) > 1:
        stated = list(map(_with_unnamed_cut, stated))
    return tuple(header.source for header in stated)


def _with_unnamed_cut(header: FileHeader) -> FileHeader:
    if not (cut := header.enforced.keys):
        return header
    if len(header.key_columns or ()) > 1:
        return header._replace(enforced=header.enforced.without_keys())
    unnamed = dict(zip(cut_columns(None), cut.values(), strict=True))
    return header._replace(enforced=header.enforced._replace(keys=unnamed))


def _check_alike(first: FileHeader, second: FileHeader) -> None:
    if first.published != second.published:
        raise MismatchError(
            "one is raw and the other published. Merge raw sketches before they are published."
        )
    if first.template is not None and second.template is not None:
        first.template._check_matches(second.template)
    if first.keyed != second.keyed:
        raise MismatchError("only one has keys. Build both with --key, or merge its keys first.")
    if first.windowed != second.windowed:
        raise MismatchError("only one has windows. Merge it with --window all first.")
    ours, theirs = first.key_columns, second.key_columns
    # A lone column may have been renamed. Several could have changed places.
    if ours and theirs and ours != theirs and max(len(ours), len(theirs)) > 1:
        raise MismatchError(
            f"key columns differ ({', '.join(ours)}; {', '.join(theirs)}). Build both with the "
            "same --key options, in the same order."
        )
    if (first.enforced.keys_per_id is None) != (second.enforced.keys_per_id is None):
        raise MismatchError(
            "only one states a bound on the keys of an id. Build both with --max-keys-per-id, or "
            "neither."
        )
