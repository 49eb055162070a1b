"""How many workers sketch a report's days between them, sharing nothing but the report's folder.

A worker turns some rows into pieces, each a day's file for those rows alone. Pieces merge in any
order and any number of times, so a retry does no harm. Each lane's merged pieces are stored under
names that are never used again, and count only once a manifest names them.
"""

import collections
import dataclasses
import functools
import hashlib
import os
import re
import secrets
import time
from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path

import msgspec

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.reports.day_files import SHARDS, DayRecipe, DaySketcher
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.report_file import Keys
from dpsketch_beam.reports.standing import state_of
from dpsketch_beam.reports.state import StoredFile

LANES = SHARDS
"""A day's pieces are merged in this many lanes, so that no one worker has to read them all."""
# No job takes this long between storing a piece and writing the manifest that names it.
_SECONDS_IN_FLIGHT = 7 * 86_400
_STAMPED = re.compile(r".*[./](\d+)-[0-9a-f]{16}\.\w+")


@dataclasses.dataclass(frozen=True)
class Piece:
    """This is what a pipeline shuffles, and what a stream's state holds."""

    day: date
    breakdown: int
    """This is the breakdown's place in the recipe."""
    lane: int
    data: bytes = dataclasses.field(repr=False)
    id_forms: frozenset[int] = frozenset()


@dataclasses.dataclass(frozen=True)
class StoredPiece:
    day: date
    breakdown: int
    file: StoredFile


@dataclasses.dataclass
class Parcel:
    """Names some stored pieces, and what the operator will hear of their reading."""

    pieces: list[StoredPiece] = dataclasses.field(default_factory=list)
    id_forms: set[int] = dataclasses.field(default_factory=set)
    counts: dict[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def joined(cls, parcels: Iterable["Parcel"]) -> "Parcel":
        whole, counts = cls(), collections.Counter[str]()
        for parcel in parcels:
            whole.pieces += parcel.pieces
            whole.id_forms |= parcel.id_forms
            counts.update(parcel.counts)
        whole.counts = dict(counts)
        return whole


@dataclasses.dataclass(frozen=True)
class Workshop:
    """Holds all that a worker is told of a report. It is in the job graph, so it has no secret."""

    root: str
    report_name: str
    recipe: DayRecipe
    keys: Keys
    prefix: str
    """The names of stored pieces start with this."""

    @property
    def folder(self) -> Folder:
        """Refuses a worker that sees another folder than the report's own."""
        _secret_of(self.root, self.report_name)
        if not (folder := Folder(self.root)).has_entry(1):
            raise _unreachable_error("no report", self.root)
        return folder

    def sketchers(self, span: Span) -> list[DaySketcher]:
        secret = _secret_of(self.root, self.report_name)
        return [DaySketcher(self.recipe, each, span, secret) for each in self.recipe.breakdowns]

    def merged(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """Gives one piece for each day and breakdown. The pieces are all of one lane."""
        sketchers: dict[tuple[date, int], DaySketcher] = {}
        id_forms, lane = collections.defaultdict[date, set[int]](set), 0
        for piece in pieces:
            place, lane = (piece.day, piece.breakdown), piece.lane
            if place not in sketchers:
                sketchers[place] = _merger(self.recipe, self.recipe.breakdowns[piece.breakdown])
            sketchers[place].add_file(piece.day, piece.data)
            id_forms[piece.day] |= piece.id_forms
        for (day, breakdown), sketcher in sketchers.items():
            yield Piece(day, breakdown, lane, sketcher.take(day), frozenset(id_forms[day]))

    def stored(self, pieces: Iterable[Piece]) -> Parcel:
        """Merges and stores pieces of one lane."""
        parcel, raw = Parcel(), self.folder.raw
        for piece in self.merged(pieces):
            name = f"{self.prefix}{piece.day}.{new_stamp()}.piece"
            raw.create(name, piece.data)
            file = StoredFile(name, hashlib.sha256(piece.data).hexdigest())
            parcel.pieces.append(StoredPiece(piece.day, piece.breakdown, file))
            parcel.id_forms |= piece.id_forms
        return parcel


def take_pieces(sketchers: Iterable[DaySketcher], id_forms: Iterable[int] = ()) -> Iterator[Piece]:
    """Empties the sketchers. A shard keeps to its lane, so lanes have little in common."""
    forms = frozenset(id_forms)
    for breakdown, sketcher in enumerate(sketchers):
        for day in sorted(sketcher.days()):
            for shard, data in sketcher.take_by_shard(day):
                lane = secrets.randbelow(LANES) if shard is None else shard
                yield Piece(day, breakdown, lane, data, forms)


def gathered(
    folder: Folder, recipe: DayRecipe, breakdowns: Iterable[Breakdown], parcel: Parcel, mend: str
) -> list[DaySketcher]:
    """Reads a parcel's pieces back, into a sketcher for each breakdown."""
    sketchers = [_merger(recipe, each) for each in breakdowns]
    for piece in parcel.pieces:
        sketchers[piece.breakdown].add_file(piece.day, folder.get(piece.file, mend))
    return sketchers


def encode(value: Piece | Parcel) -> bytes:
    return msgspec.msgpack.encode(value)


def decode_piece(data: bytes) -> Piece:
    return msgspec.msgpack.decode(data, type=Piece)


def decode_parcel(data: bytes) -> Parcel:
    try:
        return msgspec.msgpack.decode(data, type=Parcel)
    except msgspec.MsgspecError:
        raise FormatError("a worker's list of sketches is damaged. Run this again.") from None


def new_stamp() -> str:
    """Makes the end of a name that nobody else will make, and that tells the file's age."""
    return f"{int(time.time())}-{secrets.token_hex(8)}"


def is_abandoned(name: str) -> bool:
    """Tells whether a file is so old that no running job can be about to name it."""
    stamped = _STAMPED.fullmatch(name)
    return stamped is not None and int(stamped[1]) < time.time() - _SECONDS_IN_FLIGHT


def remove_half_written(folder: Folder, prefix: str) -> None:
    """A worker that is killed in the middle of a write leaves a hidden file on a disk."""
    if folder.raw.is_remote:
        return
    for path in Path(folder.raw.path(prefix)).rglob(".dpsketch-*.part"):
        try:
            if os.path.getmtime(path) < time.time() - _SECONDS_IN_FLIGHT:
                path.unlink()
        except FileNotFoundError:
            continue  # Its writer has just finished it.


def _merger(recipe: DayRecipe, breakdown: Breakdown) -> DaySketcher:
    """It takes files and no rows, so neither its span nor its secret is ever used."""
    return DaySketcher(recipe, breakdown, Span(date(2000, 1, 1), date(2000, 1, 2)), bytes(32))


@functools.lru_cache(maxsize=16)
def _secret_of(root: str, report_name: str) -> bytes:
    """The journal's first entry fixes a report's name and secret for good."""
    folder = Folder(root)
    state = state_of(folder.journal.entry(1)) if folder.has_entry(1) else None
    if state is None or state.name != report_name:
        raise _unreachable_error("another report" if state else "no report", root)
    return state.secret


def _unreachable_error(found: str, root: str) -> DpSketchError:
    return DpSketchError(
        f"a worker finds {found} in {root}. Put the report's folder in a bucket, or on a disk "
        "that every worker has at that path, and submit the job again."
    )
