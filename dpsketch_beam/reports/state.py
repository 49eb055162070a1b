"""All that a report goes on from. Each entry of its journal holds the whole of it.

It is raw: it holds the secret that samples keys, and noise that rows to come will use. The names of
the classes' fields are the stored format, so a field is never renamed, and a new one has a default.
"""

import dataclasses
import secrets
import zlib
from datetime import date
from typing import Any, TypeVar

import msgspec
import numpy as np

from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.privacy.tree_noise import TreeShape
from dpsketch_beam.reports.report_file import Keys, TermRules

_T = TypeVar("_T")
TextKey = tuple[str, ...]
"""A key has a value for each column. A subtotal has fewer, and the total has none."""


@dataclasses.dataclass(frozen=True)
class StoredFile:
    name: str
    digest: str


@dataclasses.dataclass
class TreeState:
    given: int = 0
    level_sums: list[int] = dataclasses.field(default_factory=list, repr=False)
    ahead: list[int] = dataclasses.field(default_factory=list, repr=False)


@dataclasses.dataclass
class Grant:
    """One counter may be drawn for these groups and windows, with this noise, once."""

    groups: list[TextKey] | None
    """None stands for whichever groups pass `threshold`."""
    windows: list[Span]
    fraction: float
    """It takes this part of its term's budget."""
    counts: int
    """One id can reach this many of its counts, or series."""
    noise: IntegerNoise
    common: IntegerNoise | None = None
    """Under shared noise, each pool has one draw of this."""
    has_pool_for_each_group: bool = False
    is_promised: bool = False
    """Its noise relies on `assume_keys_per_id`."""
    threshold: float | None = None
    tree: TreeShape | None = None
    drawn: list[Span] = dataclasses.field(default_factory=list)
    commons: dict[str, list[int]] = dataclasses.field(default_factory=dict, repr=False)
    trees: list[TreeState] = dataclasses.field(default_factory=list, repr=False)

    @property
    def left(self) -> list[Span]:
        drawn = set(self.drawn)
        return [each for each in self.windows if each not in drawn]

    def has_left(self, window: Span) -> bool:
        return window in self.windows and window not in self.drawn


@dataclasses.dataclass
class Term:
    span: Span
    anchor: date
    """Terms end a whole number of `renew` after this day."""
    renew: str | None
    is_cut: bool
    """It was planned to end with the report, and so with windows that are cut short."""
    rules: TermRules
    adds_rho: bool
    shares: dict[str, float]
    keys: Keys
    epsilon_so_far: float
    delta_so_far: float
    reserve_left: float = 0.0
    promised_columns: list[str] = dataclasses.field(default_factory=list)
    """Its guarantee states the promise about these columns, so its grants may rely on that."""
    ledger: str | None = None
    """This ledger has been charged for the whole term."""
    grants: dict[str, list[Grant]] = dataclasses.field(default_factory=dict)
    """They are listed under the name of their counter."""


@dataclasses.dataclass
class KeptCounts:
    """Holds noisy counts, and how far their own noise and their pool's reach."""

    value: np.ndarray
    own: np.ndarray
    common: np.ndarray
    pool: str
    until: date


@dataclasses.dataclass
class Memory:
    groups: list[TextKey]
    counts: dict[str, KeptCounts] = dataclasses.field(default_factory=dict)
    has_lost_cells: bool = False
    """The series' cells were pruned when the report ended, and are to be read again."""


@dataclasses.dataclass
class SeenFiles:
    breakdown: str
    done: date
    """It has taken the days before this one."""
    late: list[date] = dataclasses.field(default_factory=list)
    """These earlier days have changed since."""
    older: list[StoredFile] = dataclasses.field(default_factory=list)
    cohorts: dict[date, StoredFile] = dataclasses.field(default_factory=dict)
    only_keys: Keys | None = None
    """A version 1 folder kept the cells of these keys alone."""
    needs_history: bool = False


@dataclasses.dataclass
class State:
    settings: dict[str, Any]
    """These fields of the report file never change once a row is released."""
    name: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))
    secret: bytes = dataclasses.field(default_factory=lambda: secrets.token_bytes(32), repr=False)
    """It stays for good: the keys that an id keeps must not depend on when a file changed."""
    index: StoredFile | None = None
    through: date | None = None
    """Rows are released through this day."""
    term: Term | None = None
    cuts: list[date] = dataclasses.field(default_factory=list)
    metrics: dict[str, Metric] = dataclasses.field(default_factory=dict)
    """Every metric that ever ran is here, since its name must go on meaning the same."""
    running: dict[str, date] = dataclasses.field(default_factory=dict)
    """Each running metric's next window is the first that ends after this day."""
    memory: dict[str, Memory] = dataclasses.field(default_factory=dict)
    seen: dict[str, SeenFiles] = dataclasses.field(default_factory=dict)
    releases: list[int] = dataclasses.field(default_factory=list)
    """These entries of the journal hold rows."""


def packed(value: object) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(value, enc_hook=_array_bytes), 1)


def unpacked(data: bytes, kind: type[_T]) -> _T:
    return msgspec.msgpack.decode(zlib.decompress(data), type=kind, dec_hook=_array_of)


def _array_bytes(array: np.ndarray) -> bytes:
    return array.astype("<f8").tobytes()


def _array_of(_: type, data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<f8")
