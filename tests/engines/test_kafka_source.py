"""ReadKafkaBatches reads from a real broker, alone and on each engine."""

import base64
import json
import re
import stat
import time

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from dpsketch_beam import DpSketchError, transforms
from dpsketch_beam.events import kafka_client, kafka_ranges, kafka_topic
from engines.flink import start_flink
from engines.kafka import start_kafka
from engines.prism import start_prism
from tests.beam_runs import DAY, NO_NOISE
from tests.engines.failing import EPSILON, KEYS, fail_once, values_shown
from tests.engines.observed import SEEN, STOPS_A_LIVE_JOB, keep, wait_until, written_rows

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]

FIELDS = {"id": "id", "key": "key", "time": "time"}
PASSWORD = "correct-horse"
START, DAYS = 20_000 * DAY, 3


@pytest.fixture(scope="module")
def kafka():
    with start_kafka(passwords={"ann": PASSWORD}) as broker:
        yield broker


@pytest.fixture
def topic(kafka, request):
    """It has two partitions."""
    name = re.sub(r"\W", "-", request.node.name)
    kafka.create_topic(name, 2, getattr(request, "param", "CreateTime"))
    reader = kafka_topic.Topic(name, {"bootstrap.servers": kafka.bootstrap_servers})
    yield reader
    reader.close()


def values(topic, start, end):
    return [value for run in topic.read(0, start, end) for value in run.values]


def test_only_committed_messages_are_read(kafka, topic):
    producer = Producer({"bootstrap.servers": kafka.bootstrap_servers, "transactional.id": "test"})
    producer.init_transactions()
    ends = [producer.commit_transaction, producer.abort_transaction, producer.commit_transaction]
    for value, end in zip([b"a", b"b", b"c", b"open"], [*ends, producer.flush], strict=True):
        producer.begin_transaction()
        producer.produce(topic.name, value, partition=0)
        producer.flush()
        end()
    wait_until(lambda: topic.end_offsets() == {0: 6, 1: 0}, "a mark follows each that has ended")
    assert values(topic, 0, 6) == [b"a", b"c"]
    assert values(topic, 1, 4) == []


def test_deleted_messages_fail_the_read(kafka, topic):
    kafka.send(topic.name, [b"a", b"b", None], partition=0)
    admin = AdminClient({"bootstrap.servers": kafka.bootstrap_servers})
    (deletion,) = admin.delete_records([TopicPartition(topic.name, 0, 1)]).values()
    deletion.result()
    with pytest.raises(DpSketchError, match="counts would miss events"):
        values(topic, 0, 3)
    assert topic.first_offsets(topic.end_offsets(), None) == {0: 1, 1: 0}
    assert values(topic, 1, 3) == [b"b", None]


def test_reading_can_start_at_a_time(kafka, topic):
    for second in (10, 30, 20):
        kafka.send(topic.name, [b""], partition=0, timestamp=second * 1000)
    firsts = [topic.first_offsets({0: 3}, second * 10**6)[0] for second in (10, 15, 31)]
    assert firsts == [0, 1, 3]
    assert topic.append_time({0: 1}) is None


@pytest.mark.parametrize("topic", ["LogAppendTime"], indirect=True)
def test_the_broker_s_stamp_is_trusted(kafka, topic):
    before = time.time() - 0.001
    kafka.send(topic.name, [b""], partition=0, timestamp=1)
    assert before <= topic.append_time({0: 0}) / 10**6 <= time.time()


def test_a_new_partition_is_found(kafka, topic):
    topic.end_offsets()
    admin = AdminClient({"bootstrap.servers": kafka.bootstrap_servers})
    admin.create_partitions([NewPartitions(topic.name, 3)])[topic.name].result()
    wait_until(lambda: topic.end_offsets() == {0: 0, 1: 0, 2: 0}, "it is found")


def test_a_missing_topic_is_no_empty_stream(kafka, monkeypatch):
    monkeypatch.setattr(kafka_client, "PATIENCE_SECONDS", 2)
    missing = kafka_topic.Topic("misspelt", {"bootstrap.servers": kafka.bootstrap_servers})
    with pytest.raises(DpSketchError, match="cannot read the topic 'misspelt'"):
        missing.end_offsets()
    missing.close()


def fill(kafka, name, events):
    """One of the three partitions is never written. Record times are a year ahead of the events,
    and would close every window if they counted."""
    kafka.create_topic(name, 3)
    for partition in (0, 1):
        messages = (
            json.dumps({"id": n, "key": KEYS[n % len(KEYS)], "time": START + n % DAYS * DAY})
            for n in range(partition, events, 2)
        )
        kafka.send(name, [b"not JSON"], partition=partition)
        kafka.send(name, messages, partition=partition, timestamp=(START + 365 * DAY) * 1000)


def start_job(arguments, kafka, name, folder, on_batch=lambda batch: batch, on_release=None):
    SEEN.clear()
    pipeline = beam.Pipeline(options=PipelineOptions(arguments))
    read = transforms.ReadKafkaBatches(
        name, kafka.bootstrap_servers, dead_letters=folder / "dead", **FIELDS
    )
    days = pipeline | read | beam.Map(on_batch) | beam.WindowInto(beam.window.FixedWindows(DAY))
    public = {"keys": KEYS, "start": START, "end": START + DAYS * DAY, "max_keys_per_id": None}
    for label, epsilon in (("noisy", EPSILON), ("exact", NO_NOISE)):
        count = transforms.CountDistinct.FromBatches(epsilon, **FIELDS, **public)
        shown = keep(days | label >> count, label)
        _ = shown | f"Write {label}" >> transforms.WriteEstimates(folder / label)
        if on_release and label == "noisy":
            _ = shown | on_release
    # A sketch would hide a lost or repeated event, where the sum of the ids does not.
    sums = days | beam.Map(lambda batch: (0, pc.sum(batch["id"].cast(pa.int64())).as_py()))
    keep(sums | beam.CombinePerKey(sum), "sum")
    return pipeline.run()


def check_job(job, folder, events):
    def is_complete():
        written = [len(written_rows(folder / label)) for label in ("noisy", "exact")]
        return SEEN["sum"] and written == [DAYS * len(KEYS)] * 2

    wait_until(is_complete, "all is released", job)
    assert {each.value for each in SEEN["sum"]} == {(0, sum(range(events)))}
    found = [row["estimate"] for row in written_rows(folder / "exact")]
    assert found == pytest.approx([events / len(found)] * len(found), rel=0.05)
    assert {len(set(shown)) for shown in values_shown("noisy").values()} == {1}
    letters = written_rows(folder / "dead")
    assert [(base64.b64decode(row["base64"]), row["offset"]) for row in letters] == [
        (b"not JSON", 0)
    ] * 2
    assert {stat.S_IMODE(file.stat().st_mode) for file in (folder / "dead").iterdir()} == {0o600}


@pytest.fixture
def short_ranges(monkeypatch):
    monkeypatch.setattr(kafka_ranges, "MESSAGES_A_RANGE", 100)


def test_a_backlog_on_prism(kafka, tmp_path, short_ranges):
    fill(kafka, "prism", 4800)
    with start_prism() as prism:
        job = start_job(prism.pipeline_args(streaming=True), kafka, "prism", tmp_path)
        check_job(job, tmp_path, 4800)


def test_a_live_job_logs_in_and_counts_what_a_transaction_hid(kafka, tmp_path, monkeypatch):
    """The window ends while the transaction is open. Messages have a schema registry's frame."""
    name, people = "live", 500
    kafka.create_topic(name, 1)
    kafka.allow_reading(name, "ann")
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    login = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
    read = transforms.ReadKafkaBatches(
        name,
        kafka.sasl_servers,
        **FIELDS,
        dead_letters=tmp_path,
        config=login | {"sasl.username": "ann"},
        secrets={"sasl.password": "env:KAFKA_PASSWORD"},
    )
    kafka.send(name, [None])
    SEEN.clear()
    with start_flink() as flink:
        pipeline = beam.Pipeline(options=PipelineOptions(flink.pipeline_args(streaming=True)))
        windows = pipeline | read | beam.WindowInto(beam.window.FixedWindows(2))
        count = transforms.CountDistinct.FromBatches(NO_NOISE, 1e-8, **FIELDS, max_keys_per_id=None)
        keep(windows | count, "live")
        job = pipeline.run()
        wait_until(lambda: written_rows(tmp_path), "the job reads", job)
        producer = Producer(
            {"bootstrap.servers": kafka.bootstrap_servers, "transactional.id": name}
        )
        producer.init_transactions()
        producer.begin_transaction()
        producer.produce(name, b"aborted")
        producer.flush()
        now = int(time.time()) + 1
        bodies = (json.dumps({"id": n, "key": "home", "time": now}) for n in range(people))
        kafka.send(name, [b"\0\0\0\0\7" + body.encode() for body in bodies])
        time.sleep(10)
        producer.abort_transaction()
        wait_until(lambda: SEEN["live"], "the window is released", job)
    (released,) = SEEN["live"]
    assert released.value[1].value == pytest.approx(people, rel=0.05)
    assert [row["problem"].split(",")[0] for row in written_rows(tmp_path)] == ["a tombstone"]


class FailInMidBacklog:
    """Dawdles until some ranges are in a checkpoint, and fails while others are not."""

    def __init__(self, log):
        self.log = log

    def __call__(self, batch):
        if not SEEN["reading failed"]:
            SEEN["checkpoints"].append(self.log.read_text().count("Completed checkpoint"))
            if SEEN["checkpoints"][-1] >= SEEN["checkpoints"][0] + 3:
                SEEN["reading failed"].append(True)
                raise RuntimeError("a failure that the test asked for")
            time.sleep(0.05)
        return batch


def test_restarts_on_flink_lose_no_event_and_repeat_no_draw(kafka, tmp_path, short_ranges):
    events = 72_000
    fill(kafka, "flink", events)
    with start_flink() as flink:
        arguments = flink.pipeline_args(streaming=True, checkpoint_millis=500, restarts=4)
        failures = FailInMidBacklog(flink.log).__call__, beam.Map(fail_once, "noisy", START)
        check_job(start_job(arguments, kafka, "flink", tmp_path, *failures), tmp_path, events)
    assert SEEN["reading failed"]
    assert SEEN["noisy failed"]
    assert flink.log.read_text().count("Restoring job") == 2
