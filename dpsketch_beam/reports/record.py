"""The record of releases: one file for each run that drew noise, written once and never changed.

A file has no name until it is whole and on disk, and nothing public is made from anything else. So
a draw is either in the record for good, or was never readable.
"""

import base64
import dataclasses
import zlib
from datetime import date
from typing import Any

from dpsketch_beam.errors import FormatError, PrivacyError
from dpsketch_beam.reports.folder import Folder, damaged_error, read_json, write_json
from dpsketch_beam.reports.settings import Settings

Figures = str
"""One row's estimate, low and high, as JSON numbers with commas between them."""


@dataclasses.dataclass(frozen=True)
class Series:
    """Where a new or total count stands after a release."""

    noise: list[bytes]
    """Each key's saved noise. With it the released rows would be exact, so it is raw."""
    revision: int
    """It has read every source up to this revision."""


@dataclasses.dataclass(frozen=True)
class Release:
    through: date
    steps: dict[str, list[list[Figures]]]
    """For each metric, its next steps, with the figures of each key."""
    series: dict[str, Series]


class Record:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._files = folder, 0
        self.settings: Settings | None = None
        """None until a row is released."""
        self.through = date.min
        self._steps: dict[str, list[str]] = {}
        self._series: dict[str, Any] = {}
        for path in sorted(folder.releases.glob("[0-9]*.json")):
            content = read_json(path)
            if path.name != self._next_name():
                raise FormatError(
                    f"{path.with_name(self._next_name())} is missing from the record of releases. "
                    "Restore it from a backup."
                )
            if content.get("checksum") != _checksum(content.get("steps", {})):
                raise damaged_error(path)
            self._take(content)

    def released(self, metric: str) -> int:
        """How many of its steps are."""
        return len(self._steps.get(metric, ()))

    def figures(self, metric: str, step: int) -> list[Figures]:
        return self._steps[metric][step].split()

    def series(self, metric: str) -> Series | None:
        if (saved := self._series.get(metric)) is None:
            return None
        return Series(list(map(base64.b64decode, saved["noise"].split(" "))), saved["revision"])

    def append(self, release: Release, settings: Settings) -> None:
        steps = {name: list(map(" ".join, each)) for name, each in release.steps.items()}
        series = {
            name: {
                "noise": b" ".join(map(base64.b64encode, each.noise)).decode(),
                "revision": each.revision,
            }
            for name, each in release.series.items()
        }
        content: dict[str, Any] = {"through": str(release.through), "checksum": _checksum(steps)}
        content |= {"steps": steps, "series": series}
        if self.settings is None:
            content["settings"] = settings
        try:
            write_json(self._folder.releases / self._next_name(), content, replace=False)
        except FileExistsError:
            raise PrivacyError(
                "another run released these rows first, so this one showed nothing. Run it again."
            ) from None
        self._take(content)

    def _next_name(self) -> str:
        return f"{self._files + 1:05}.json"

    def _take(self, content: dict[str, Any]) -> None:
        self._files += 1
        self.settings = self.settings or content["settings"]
        self.through = date.fromisoformat(content["through"])
        for name, steps in content["steps"].items():
            self._steps.setdefault(name, []).extend(steps)
        self._series |= content["series"]


def _checksum(steps: dict[str, list[str]]) -> int:
    """Of the figures alone: the only check on a file too old to have that of `write_json`."""
    return zlib.crc32("\n".join(step for each in steps.values() for step in each).encode())
