"""Starts a Kafka broker that is its own controller (KRaft). Its data ends when it does."""

import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from engines.errors import EngineError
from engines.java import java_command, maven_jars
from engines.network import LOOPBACK, free_ports
from engines.server import serve

INSTALLATION = maven_jars("kafka")

# A cluster's id can be any 16 bytes in URL-safe base64.
_CLUSTER_ID = "ZHBza2V0Y2gtZW5naW5lcw"


@dataclass(frozen=True)
class Kafka:
    bootstrap_servers: str
    log: Path
    sasl_servers: str | None = None
    """Clients at this address must log in, and may do only what an ACL allows."""

    def create_topic(
        self,
        name: str,
        partitions: int,
        timestamps: str = "CreateTime",
        settings: Mapping[str, str] | None = None,
    ) -> None:
        """With `timestamps` "LogAppendTime", records get the broker's time, not the producer's."""
        from confluent_kafka.admin import AdminClient, NewTopic

        admin = AdminClient({"bootstrap.servers": self.bootstrap_servers})
        config = {"message.timestamp.type": timestamps, **(settings or {})}
        admin.create_topics([NewTopic(name, partitions, 1, config=config)])[name].result()

    def allow_reading(self, topic: str, user: str) -> None:
        """Gives a user of `sasl_servers` the right to Read the topic, and no other right."""
        from confluent_kafka import admin

        client = admin.AdminClient({"bootstrap.servers": self.bootstrap_servers})
        resource = admin.ResourceType.TOPIC, topic, admin.ResourcePatternType.LITERAL
        right = f"User:{user}", "*", admin.AclOperation.READ, admin.AclPermissionType.ALLOW
        (answer,) = client.create_acls([admin.AclBinding(*resource, *right)]).values()
        answer.result()
        while not client.describe_acls(admin.AclBindingFilter(*resource, *right)).result():
            time.sleep(0.1)

    def send(self, topic: str, messages: Iterable[bytes | None], **record: Any) -> None:
        """`record` may name a `partition`, a `key`, and a `timestamp` in milliseconds."""
        from confluent_kafka import Producer

        failures: list[object] = []
        producer = Producer(
            {
                "bootstrap.servers": self.bootstrap_servers,
                "enable.idempotence": True,
                "queue.buffering.max.messages": 0,  # Zero lifts the limit.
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
def start_kafka(passwords: Mapping[str, str] | None = None) -> Iterator[Kafka]:
    """With `passwords`, by user, the broker also listens at `sasl_servers`.

    That address takes those passwords (PLAIN) and unsigned tokens (OAUTHBEARER).
    """
    ports = free_ports(3 if passwords else 2)
    broker, controller, *sasl = (f"{LOOPBACK}:{port}" for port in ports)
    with tempfile.TemporaryDirectory(prefix="kafka-") as folder:
        scratch = Path(folder)
        settings = scratch / "server.properties"
        values = _settings(broker, controller, scratch / "data")
        if passwords:
            values |= _login_settings(values, sasl[0], passwords)
        settings.write_text("".join(f"{name}={value}\n" for name, value in values.items()))
        _format_storage(settings, scratch)
        with serve("kafka", [*_java("kafka.Kafka", scratch), str(settings)], ports) as log:
            yield Kafka(broker, log, *sasl)


def _settings(broker: str, controller: str, data: Path) -> dict[str, object]:
    return {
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
        "log.cleaner.backoff.ms": 1000,
        # Retention goes by record time, so it would delete a replay of old events.
        "log.retention.ms": -1,
    }


def _login_settings(
    plain: Mapping[str, object], address: str, passwords: Mapping[str, str]
) -> dict[str, object]:
    users = " ".join(f'user_{user}="{password}"' for user, password in passwords.items())
    listener, modules = "listener.name.sasl_plaintext", "org.apache.kafka.common.security"
    return {
        "listeners": f"{plain['listeners']},SASL_PLAINTEXT://{address}",
        "advertised.listeners": f"{plain['advertised.listeners']},SASL_PLAINTEXT://{address}",
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT"
        ),
        "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
        f"{listener}.plain.sasl.jaas.config": f"{modules}.plain.PlainLoginModule required {users};",
        f"{listener}.oauthbearer.sasl.jaas.config": (
            f"{modules}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
        # A session then ends when its token does.
        "connections.max.reauth.ms": 3_600_000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }


def _format_storage(settings: Path, scratch: Path) -> None:
    tool = _java("kafka.tools.StorageTool", scratch)
    command = [*tool, "format", "--cluster-id", _CLUSTER_ID, "--config", str(settings)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        raise EngineError(f"could not format Kafka's storage:\n{result.stdout}{result.stderr}")


def _java(main_class: str, scratch: Path) -> list[str]:
    return java_command(INSTALLATION.locate(), main_class, heap_megabytes=384, scratch=scratch)
