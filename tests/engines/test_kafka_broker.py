"""The reader meets a real broker's transactions, compaction, deletions, logins and ACLs."""

import base64
import contextlib
import json
import re
import time

import pytest
from confluent_kafka import Producer, TopicPartition, admin

from dpsketch_beam import DpSketchError
from dpsketch_beam.events import kafka_client
from dpsketch_beam.events.kafka_ranges import first_position, next_round
from dpsketch_beam.events.kafka_topic import Topic
from engines.kafka import start_kafka
from tests.engines.observed import wait_until

pytestmark = pytest.mark.engine

PASSWORD = "correct-horse"
LOGIN = {"sasl.mechanism": "PLAIN", "sasl.username": "ann", "sasl.password": PASSWORD}
COMPACTED = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}


@pytest.fixture(scope="module")
def kafka():
    with start_kafka(passwords={"ann": PASSWORD}) as broker:
        yield broker


@pytest.fixture(scope="module")
def owner(kafka):
    return admin.AdminClient({"bootstrap.servers": kafka.bootstrap_servers})


@pytest.fixture
def name(request):
    return re.sub(r"\W", "-", request.node.name)


@pytest.fixture
def connect(kafka, name):
    """With a `login`, the reader has only the rights that `allow_reading` gives."""
    with contextlib.ExitStack() as opened:

        def connect(config=(), login=None, **arguments):
            config = {"bootstrap.servers": kafka.bootstrap_servers, **dict(config)}
            if login:
                config |= {"bootstrap.servers": kafka.sasl_servers, **login}
                config["security.protocol"] = "SASL_PLAINTEXT"
            return opened.enter_context(contextlib.closing(Topic(name, config, **arguments)))

        yield connect


def read_round(topic, position=None):
    """Gives the messages of one round, and the position after it."""
    cut = next_round(topic, position or first_position(topic.name), None, now())
    wanted = [(each.partition, each.start, each.end, each.topic_id) for each in cut.ranges]
    return [
        value for each in wanted for run in topic.read(*each) for value in run.values
    ], cut.after


def now():
    return time.time_ns() // 1000


def begin_transaction(kafka, name):
    producer = Producer({"bootstrap.servers": kafka.bootstrap_servers, "transactional.id": name})
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(name, b"in a transaction", key=b"key", partition=0)
    producer.flush()
    return producer


@pytest.mark.parametrize("timestamps", ["CreateTime", "LogAppendTime"])
def test_the_watermark_waits_for_what_a_transaction_hides(kafka, name, connect, timestamps):
    kafka.create_topic(name, 2, timestamps)
    topic = connect()
    _, position = read_round(topic)
    producer, sent = begin_transaction(kafka, name), now()
    kafka.send(name, [b"hidden"], partition=0)
    for _ in range(3):
        kafka.send(name, [b"free"], partition=1)
        values, position = read_round(topic, position)
        assert values == [b"free"]
        assert 0 < position.watermark_micros <= sent
    producer.abort_transaction()
    wait_until(lambda: topic.end_offsets()[0] == 3, "the transaction has ended")
    values, position = read_round(topic, position)
    assert (values, position.watermark_micros > sent) == ([b"hidden"], True)


def test_a_topic_that_was_made_anew_is_noticed(kafka, owner, name, connect):
    kafka.create_topic(name, 1)
    kafka.send(name, [b"old"] * 100)
    running = connect()
    _, position = read_round(running)
    owner.delete_topics([name])[name].result()
    kafka.create_topic(name, 1)
    kafka.send(name, [b"new"] * 150)
    for topic in (running, connect()):
        with pytest.raises(DpSketchError, match="made anew"):
            read_round(topic, position)
    with pytest.raises(DpSketchError, match="made anew"):
        list(connect().read(0, 50, 100, position.topic_id))


def test_messages_that_compaction_removed_are_noticed(kafka, name, connect, caplog):
    kafka.create_topic(name, 1, settings=COMPACTED)
    kafka.allow_reading(name, "ann")
    kafka.send(name, [b"event"] * 300, key=b"page")
    topic = connect()
    topic.warn_if_compacted()
    assert "is compacted" in caplog.text
    assert len(read_round(topic)[0]) == 300
    kafka.send(name, [b"event"], key=b"page", timestamp=now() // 1000 + 1000)
    lenient = connect(allow_compaction=True)
    wait_until(lambda: len(read_round(lenient)[0]) == 2, "it is compacted")
    with pytest.raises(DpSketchError, match=r"299 of the 301 offsets.*compacted"):
        read_round(topic)
    assert len(read_round(connect(login=LOGIN))[0]) == 2
    assert re.search("299 of the 301 offsets.*DescribeConfigs", caplog.text)


@pytest.mark.parametrize(
    "config",
    [
        {"default.topic.config": {"auto.offset.reset": "earliest"}},
        {"topic.auto.offset.reset": "earliest"},
    ],
)
def test_no_setting_hides_a_loss_to_retention(kafka, owner, name, connect, config):
    kafka.create_topic(name, 1)
    kafka.send(name, [b"a", b"b"])
    (deletion,) = owner.delete_records([TopicPartition(name, 0, 1)]).values()
    deletion.result()
    with pytest.raises(DpSketchError, match="Retention"):
        list(connect(config).read(0, 0, 2))


def test_the_right_to_read_the_topic_is_enough(kafka, name, connect):
    kafka.create_topic(name, 1)
    kafka.send(name, [b"a"])
    with pytest.raises(DpSketchError, match="user to Read the topic"):
        read_round(connect(login=LOGIN))
    kafka.allow_reading(name, "ann")
    assert read_round(connect(login=LOGIN))[0] == [b"a"]
    assert [run.values for run in connect(login=LOGIN).read(0, 0, 1)] == [[b"a"]]


def test_a_wrong_password_is_named(kafka, name, connect, monkeypatch):
    monkeypatch.setattr(kafka_client, "PATIENCE_SECONDS", 10)
    heard = []
    topic = connect({"error_cb": heard.append}, login=LOGIN | {"sasl.password": "wrong-horse"})
    for attempt in (lambda: read_round(topic), lambda: list(topic.read(0, 0, 1))):
        with pytest.raises(DpSketchError, match="Invalid username or password") as failure:
            attempt()
        assert "horse" not in str(failure.value)
    assert heard


def test_tokens_are_fetched_and_renewed(kafka, name, connect):
    kafka.create_topic(name, 1)
    kafka.allow_reading(name, "ann")
    lifetime = 4

    def unsigned_token(_):
        claims = {"sub": "ann", "iat": time.time() - 1, "exp": time.time() + lifetime}
        parts = [json.dumps(each).encode() for each in ({"alg": "none"}, claims)]
        texts = [base64.urlsafe_b64encode(each).decode().rstrip("=") for each in parts]
        return ".".join([*texts, ""]), claims["exp"]

    topic = connect(login={"sasl.mechanism": "OAUTHBEARER", "oauth_cb": unsigned_token})
    kafka.send(name, [b"first"])
    values, position = read_round(topic)
    time.sleep(lifetime + 1)
    kafka.send(name, [b"second"])
    assert values + read_round(topic, position)[0] == [b"first", b"second"]
