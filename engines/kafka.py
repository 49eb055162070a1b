"""A Kafka broker that is its own controller (KRaft), with data that lasts as long as it does."""

import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from engines.errors import EngineError
from engines.java import java_command, maven_jars
from engines.network import LOOPBACK, free_ports
from engines.server import serve

INSTALLATION = maven_jars("kafka")

# Any 16 bytes in URL-safe base64.
_CLUSTER_ID = "ZHBza2V0Y2gtZW5naW5lcw"


@dataclass(frozen=True)
class Kafka:
    bootstrap_servers: str
    log: Path

    def create_topic(self, name: str, partitions: int, timestamps: str = "CreateTime") -> None:
        """With `timestamps` "LogAppendTime", records get the broker's time, not the producer's."""
        from confluent_kafka.admin import AdminClient, NewTopic

        admin = AdminClient({"bootstrap.servers": self.bootstrap_servers})
        topic = NewTopic(name, partitions, 1, config={"message.timestamp.type": timestamps})
        admin.create_topics([topic])[name].result()

    def send(self, topic: str, messages: Iterable[bytes | None], **record: Any) -> None:
        """`record` may name a `partition`, and a `timestamp` in milliseconds."""
        from confluent_kafka import Producer

        failures: list[object] = []
        producer = Producer(
            {
                "bootstrap.servers": self.bootstrap_servers,
                "enable.idempotence": True,
                "queue.buffering.max.messages": 0,  # No limit.
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: failures.append(error),
            }
        )
        for message in messages:
            producer.produce(topic, message, **record)
        producer.flush()
        if failures:
            raise EngineError(f"could not write to {topic}: {failures[0]}")


@contextmanager
def start_kafka() -> Iterator[Kafka]:
    broker_port, controller_port = ports = free_ports(2)
    broker, controller = f"{LOOPBACK}:{broker_port}", f"{LOOPBACK}:{controller_port}"
    with tempfile.TemporaryDirectory(prefix="kafka-") as folder:
        scratch = Path(folder)
        settings = scratch / "server.properties"
        settings.write_text(_settings(broker, controller, scratch / "data"))
        _format_storage(settings, scratch)
        with serve("kafka", [*_java("kafka.Kafka", scratch), str(settings)], ports) as log:
            yield Kafka(broker, log)


def _settings(broker: str, controller: str, data: Path) -> str:
    settings = {
        "process.roles": "broker,controller",
        "node.id": 1,
        "listeners": f"PLAINTEXT://{broker},CONTROLLER://{controller}",
        "advertised.listeners": f"PLAINTEXT://{broker}",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": f"1@{controller}",
        "log.dirs": data,
        "auto.create.topics.enable": "false",
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "offsets.topic.num.partitions": 1,
        "group.initial.rebalance.delay.ms": 0,
        "log.cleaner.dedupe.buffer.size": 2**21,
        # Retention goes by record time, so it would delete a replay of old events.
        "log.retention.ms": -1,
    }
    return "".join(f"{name}={value}\n" for name, value in settings.items())


def _format_storage(settings: Path, scratch: Path) -> None:
    tool = _java("kafka.tools.StorageTool", scratch)
    command = [*tool, "format", "--cluster-id", _CLUSTER_ID, "--config", str(settings)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        raise EngineError(f"could not format Kafka's storage:\n{result.stdout}{result.stderr}")


def _java(main_class: str, scratch: Path) -> list[str]:
    return java_command(INSTALLATION.locate(), main_class, heap_megabytes=384, scratch=scratch)
