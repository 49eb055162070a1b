"""The days that pipelines have delivered to a report's folder, and not yet been swept from it.

`raw/deliveries/NAME/` holds a pipeline's pieces and manifests. A day's manifest is written last,
and only it makes a delivery. No file is ever replaced: a day's manifests are numbered, and the
highest counts. A stream's counts only if the day has no other. The names of `Manifest`'s fields
are the stored format.
"""

import collections
import dataclasses
import hashlib
import re
from collections.abc import Collection, Iterable
from datetime import date
from typing import Any

import msgspec

from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.index import Index
from dpsketch_beam.reports.pieces import (
    Parcel,
    Workshop,
    is_abandoned,
    new_stamp,
    remove_half_written,
)
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.settings import Settings, settings_of
from dpsketch_beam.reports.standing import state_of
from dpsketch_beam.reports.state import unpacked

_VERSION = 1
_FOLDER = "deliveries/"
_MANIFEST = re.compile(r"deliveries/([^/]+)/(\d{4}-\d\d-\d\d)\.(\d+)\.\d+-[0-9a-f]{16}\.manifest")
# A day's files are the same bytes whatever these are.
_NOT_IN_A_DAY = ("events.files", "events.history_from", "privacy.start", "privacy.max_keys_per_id")


@dataclasses.dataclass(frozen=True)
class Manifest:
    report_name: str
    pipeline: str
    day: date
    settings: dict[str, Any]
    breakdowns: tuple[Breakdown, ...]
    is_streamed: bool
    parcel: Parcel
    version: int = _VERSION

    @property
    def breakdown_names(self) -> set[str]:
        return {each.name for each in self.breakdowns}

    @property
    def digest(self) -> str:
        """A retry that writes the manifest again gives the same digest."""
        files = sorted(each.file.name for each in self.parcel.pieces)
        listed = msgspec.json.encode([files, sorted(self.breakdown_names)])
        return hashlib.blake2b(listed, digest_size=8).hexdigest()


def day_settings(report: Report) -> Settings:
    """Lists the settings under which the same events give the same files of a day."""
    return {name: value for name, value in settings_of(report).items() if name not in _NOT_IN_A_DAY}


def prefix_of(pipeline: str) -> str:
    return f"{_FOLDER}{pipeline}/"


@dataclasses.dataclass(frozen=True)
class Courier:
    """Delivers one pipeline's days. It travels in the job graph, and holds no secret."""

    workshop: Workshop
    pipeline: str
    settings: Settings
    is_stream: bool

    def deliver(self, day: date, parcel: Parcel) -> bool:
        """Returns False if a stream has left the day as it was already delivered.

        A stream that starts again may find that its source has dropped old events.
        """
        workshop, folder = self.workshop, self.workshop.folder
        stem = f"{prefix_of(self.pipeline)}{day}."
        earlier = Inbox(folder, stem).manifests.get((self.pipeline, day), [])
        if self.is_stream and self._is_delivered(folder, day, earlier):
            return False
        breakdowns = workshop.recipe.breakdowns
        manifest = Manifest(
            workshop.report_name,
            self.pipeline,
            day,
            self.settings,
            breakdowns,
            self.is_stream,
            parcel,
        )
        number = 1 + max(map(_number_of, earlier), default=0)
        folder.raw.create(f"{stem}{number}.{new_stamp()}.manifest", _sealed(manifest))
        return True

    def _is_delivered(self, folder: Folder, day: date, earlier: list[str]) -> bool:
        """The index is asked last, since a manifest is swept only once the index has its day."""
        manifests = (read_manifest(folder, name) for name in earlier)
        own = {each.name for each in self.workshop.recipe.breakdowns}
        if any(
            at and at.settings == self.settings and own <= at.breakdown_names for at in manifests
        ):
            return True
        last = folder.journal.last()
        state = last and state_of(last)
        if not state or not state.term or not state.index:
            return False
        # A run may have just swept this index. The error then makes the runner try again.
        batch = unpacked(folder.get(state.index), Index).deliveries().get((self.pipeline, day))
        return batch is not None and bool(batch.names)


class Inbox:
    """Holds one listing of the deliveries."""

    def __init__(self, folder: Folder, prefix: str = _FOLDER) -> None:
        self._folder, self._names = folder, set(folder.raw.names(prefix))
        found = collections.defaultdict[tuple[str, date], list[str]](list)
        for named in filter(None, map(_MANIFEST.fullmatch, self._names)):
            found[named[1], date.fromisoformat(named[2])].append(named[0])
        self.manifests = {
            place: sorted(names, key=lambda name: (_number_of(name), name))
            for place, names in sorted(found.items())
        }
        """Each pipeline's day has the names of its manifests, oldest first."""

    def has_pieces(self, manifest: Manifest) -> bool:
        """A listing is not made in an instant, so a piece that it lacks is asked for again."""
        names = (each.file.name for each in manifest.parcel.pieces)
        return all(name in self._names or self._folder.raw.exists(name) for name in names)

    def sweep(self, index: Index, refused: Collection[str]) -> None:
        """Deletes the deliveries that a committed index has taken, and those before them.

        A piece that no manifest names may be in flight, so it stays until it is abandoned. So does
        a delivery that was `refused`.
        """
        taken, done, kept = index.deliveries(), list[str](), set[str]()
        for place, names in self.manifests.items():
            version = taken[place].version if place in taken else None
            count = names.index(version) + 1 if version in names else 0
            done += names[:count]
            for name in names[count:]:
                if name in refused and is_abandoned(name):
                    done.append(name)
                else:
                    kept.update([name, *self._pieces_of(name)])
        # The oldest goes first, or a sweep that was cut off would leave it looking new.
        for name in done:
            self._delete(each for each in (*self._pieces_of(name), name) if each not in kept)
        self._delete(each for each in sorted(self._names - kept) if is_abandoned(each))
        remove_half_written(self._folder, _FOLDER)

    def _pieces_of(self, name: str) -> list[str]:
        manifest = read_manifest(self._folder, name)
        return [each.file.name for each in manifest.parcel.pieces] if manifest else []

    def _delete(self, names: Iterable[str]) -> None:
        for name in (each for each in names if each in self._names):
            self._folder.raw.delete(name)
            self._names.discard(name)


def read_manifest(folder: Folder, name: str) -> Manifest | None:
    """Returns None if it is gone, damaged, under another's name, or of a later version."""
    digest, _, body = (folder.raw.read(name) or b"").partition(b"\n")
    if digest != hashlib.sha256(body).hexdigest().encode():
        return None
    try:
        manifest = msgspec.json.decode(body, type=Manifest)
    except msgspec.MsgspecError:
        return None
    is_in_place = name.startswith(f"{prefix_of(manifest.pipeline)}{manifest.day}.")
    return manifest if is_in_place and manifest.version == _VERSION else None


def _sealed(manifest: Manifest) -> bytes:
    body = msgspec.json.encode(manifest)
    return hashlib.sha256(body).hexdigest().encode() + b"\n" + body


def _number_of(name: str) -> int:
    return int(name.rsplit(".", 3)[1])
