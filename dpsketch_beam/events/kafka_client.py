"""Sets up one of Kafka's clients, repeats its requests, and says why one failed."""

import collections
import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from dpsketch_beam.errors import DpSketchError

# This is long enough for a partition to get a new leader.
PATIENCE_SECONDS = 60.0
_CONSUMER_DEFAULTS = {
    "group.id": "dpsketch",  # The client wants one.
    # Ranges are short, so the client should neither fetch far ahead nor pause for long.
    "queued.min.messages": 8192,
    "fetch.queue.backoff.ms": 2,
    "fetch.wait.max.ms": 10,
}
_REQUIRED = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
}
# An admin client warns of each setting that only a consumer uses, and refuses on_commit.
_FOR_CONSUMERS = (
    *("group.", "fetch.", "queued.", "session.", "heartbeat.", "max.poll.", "max.partition."),
    *("isolation.level", "check.crcs", "on_commit"),
)
_MENDS = {
    KafkaError._AUTHENTICATION: "Check sasl.mechanism, and the user and password or the token.",
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "Allow the reader's user to Read the topic.",
}
_Answer = TypeVar("_Answer")


class Client:
    """`handle` is a consumer or an admin client of `confluent_kafka`, for one topic."""

    def __init__(self, kind: Any, topic: str, config: Mapping[str, Any]) -> None:
        self._topic, self._servers = topic, config["bootstrap.servers"]
        self._has_answered = False
        # A request only times out. The cause, such as a wrong password, goes to this callback.
        self._causes = causes = collections.deque[Any](maxlen=1)
        users_callback = config.get("error_cb")

        def note(error: Any) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                causes.append(error)
            if users_callback:
                users_callback(error)

        defaults = {"logger": logging.getLogger(__name__), "allow.auto.create.topics": False}
        try:
            self.handle = kind({**defaults, **config, "error_cb": note})
        except KafkaException as error:
            raise DpSketchError(f"Kafka's client refuses config: {error.args[0].str()}") from None

    @classmethod
    def consumer(cls, topic: str, config: Mapping[str, Any]) -> Self:
        return cls(Consumer, topic, {**_CONSUMER_DEFAULTS, **_flattened(config), **_REQUIRED})

    @classmethod
    def admin(cls, topic: str, config: Mapping[str, Any]) -> Self:
        settings = _flattened(config).items()
        shared = {name: value for name, value in settings if not name.startswith(_FOR_CONSUMERS)}
        return cls(AdminClient, topic, shared)

    def close(self) -> None:
        if isinstance(self.handle, Consumer):
            self.handle.close()
        self.handle = None  # An admin client ends when nothing refers to it.

    def ask(self, request: Callable[[Any, float], _Answer]) -> _Answer:
        """Calls `request` with the handle and a timeout in seconds, until the brokers answer."""
        deadline, seconds = time.monotonic() + PATIENCE_SECONDS, PATIENCE_SECONDS / 32
        self._serve_callbacks()
        while True:
            try:
                answer = request(self.handle, seconds)
            except KafkaException as error:
                time.sleep(PATIENCE_SECONDS / 100)
                self._serve_callbacks()
                if time.monotonic() > deadline or self._is_refused(error.args[0]):
                    raise self.failure(error.args[0]) from None
                seconds = min(2 * seconds, PATIENCE_SECONDS / 4)
            else:
                self._has_answered = True
                self._causes.clear()
                return answer

    @contextlib.contextmanager
    def assigned(self, partition: int, offset: int) -> Iterator[None]:
        self._serve_callbacks()
        self.handle.assign([TopicPartition(self._topic, partition, offset)])
        try:
            yield
            self._causes.clear()
        finally:
            self.handle.unassign()

    def failure(self, problem: Any) -> DpSketchError:
        """`problem` is a `KafkaError` or a text. The error adds the last cause that was noted."""
        problems = [problem, *self._causes]
        texts = [each if isinstance(each, str) else each.str() for each in problems]
        mends = [_MENDS.get(each.code()) for each in problems if not isinstance(each, str)]
        mend = next(filter(None, mends), "Check its name, the brokers and the access rights.")
        return DpSketchError(
            f"cannot read the topic {self._topic!r} at {self._servers}: {'; '.join(texts)}. {mend}"
        )

    def _is_refused(self, error: Any) -> bool:
        """A login that has worked may fail for a moment, as when its token is being renewed."""
        codes = {each.code() for each in (error, *self._causes)}
        return not self._has_answered and not codes.isdisjoint(_MENDS)

    def _serve_callbacks(self) -> None:
        """Errors and logs wait for a poll, and in older clients so does `oauth_cb`.

        No partition is assigned when this is called, so the poll cannot take a message.
        """
        while self.handle.poll(0):
            pass


def _flattened(config: Mapping[str, Any]) -> dict[str, Any]:
    """The client applies `default.topic.config` last, where it would undo what is required."""
    if taken := sorted(_REQUIRED.keys() & config.keys()):
        raise DpSketchError(f"the reader sets {taken[0]} itself. Leave it out of config.")
    settings = dict(config)
    settings.update(settings.pop("default.topic.config", None) or {})
    return {
        name: value
        for name, value in settings.items()
        if name.removeprefix("topic.") not in _REQUIRED
    }
