"""What the wrapper needs of an ordinary, non-private sketch of random 64-bit words."""

import abc
from typing import ClassVar, NamedTuple, Self

from dpsketch_beam.hashing.hashes import Hashes
from dpsketch_beam.privacy.parameters import check_integer
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, MIN_BUCKETS
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import corrupt

Message = sketch_pb2.SecretHashState


class WordCount(NamedTuple):
    """The number of words given to a state, and its variance if that number were Poisson.

    A saturated state has infinite variance, and its `words` is a lower bound.
    """

    words: float
    variance: float


class HashState(abc.ABC):
    """Depends only on the set of words given to it."""

    algorithm: ClassVar[Message.Algorithm]
    size_name: ClassVar[str] = "buckets"
    _by_algorithm: ClassVar[dict[int, type["HashState"]]] = {}

    def __init_subclass__(cls) -> None:
        if "algorithm" in vars(cls):
            HashState._by_algorithm[cls.algorithm] = cls

    def __init__(self, size: int) -> None:
        self.size = size

    @staticmethod
    def k_max(size: int) -> int:
        """The most words whose removal would change the state."""
        return size

    @staticmethod
    @abc.abstractmethod
    def delta(size: int, ids: int, limit: float) -> float:
        """Bounds the chance that, after `ids` words, one more changes the state with chance
        `limit` or more (Theorem 2.5)."""

    @abc.abstractmethod
    def add(self, words: Hashes) -> None: ...

    @abc.abstractmethod
    def merge(self, other: Self) -> None: ...

    @abc.abstractmethod
    def thin(self) -> float:
        """Become the state of a random share, about half, of the words. Returns that share."""

    @abc.abstractmethod
    def reading(self) -> WordCount: ...

    @abc.abstractmethod
    def chance_from(self, ids: int, rate: float) -> float:
        """Bounds the chance that `ids` ids, each kept at `rate`, fill a state this much."""

    @abc.abstractmethod
    def memory_bytes(self) -> int: ...

    @abc.abstractmethod
    def _write(self, message: Message) -> None:
        """Equal states must write equal messages."""

    @abc.abstractmethod
    def _load(self, message: Message) -> None: ...

    def to_message(self) -> Message:
        message = Message(algorithm=self.algorithm, size=self.size)
        self._write(message)
        return message

    @staticmethod
    def from_message(message: Message) -> "HashState":
        if message.algorithm not in HashState._by_algorithm:
            raise corrupt("the algorithm is unknown")
        size = check_integer(message.size, "size", MIN_BUCKETS, MAX_BUCKETS)
        state = HashState._by_algorithm[message.algorithm](size)
        state._load(message)
        return state
