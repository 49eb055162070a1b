"""No password reaches the job graph, and workers still get theirs."""

import base64
import bz2
import contextlib
import re

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from dpsketch_beam import DpSketchError
from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.transforms import ReadKafkaBatches
from dpsketch_beam.transforms.steps import kafka_settings

PASSWORD = "correct-horse"
CLUSTER, HERE = ["--environment_type=DOCKER"], ["--environment_type=LOOPBACK"]
CALLS = []


@pytest.fixture(autouse=True)
def submitter(monkeypatch, tmp_path):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept").write_text(PASSWORD)


def of_main_script(source):
    """Gives the `config` that a main script defines. Beam pickles such functions whole."""
    names = {"__name__": "__main__"}
    exec(f"import functools, os, threading\n{source}", names)
    return names["config"]


def build(flags=CLUSTER, **arguments):
    """Gives all that the job graph shows, unpacked, and the settings as a worker gets them."""
    pipeline = beam.Pipeline("PrismRunner", PipelineOptions(flags))
    fields = {"id": "id", "time": "at", "dead_letters": None}
    batches = pipeline | ReadKafkaBatches("events", "127.0.0.1:1", **fields, **arguments)
    shown = pipeline.to_runner_api().SerializeToString()
    for packed in re.findall(rb"QlpoOT[\w+/]+=*", shown):
        with contextlib.suppress(ValueError):
            whole = packed[: len(packed) // 4 * 4]
            shown += bz2.BZ2Decompressor().decompress(base64.b64decode(whole))
    assert b"ClientSettings" in shown
    return shown, batches.producer.transform.fn._address.settings


def imported():
    CALLS.append(True)
    return {"sasl.password": PASSWORD}


LEAKING = [
    f"config = {{'sasl.password': {PASSWORD!r}}}",
    f"config = lambda: {{'sasl.password': {PASSWORD!r}}}",
    "WORD = open('kept').read()\nconfig = lambda: {'sasl.password': WORD}",
    "LOGIN = 'ann:' + open('kept').read()\nconfig = lambda: {'sasl.password': LOGIN[4:]}",
    "SAVED = dict(os.environ)\nconfig = lambda: {'sasl.password': SAVED['KAFKA_PASSWORD']}",
    "config = functools.partial(lambda word: {'sasl.password': word}, open('kept').read())",
    "def make(word): return lambda: {'sasl.password': word}\nconfig = make(open('kept').read())",
    f"class Login:\n def get(self): return {{'sasl.password': {PASSWORD!r}}}\nconfig = Login().get",
]


@pytest.mark.parametrize("source", LEAKING)
def test_a_config_that_holds_a_password_stays_in_this_process_or_is_refused(source, monkeypatch):
    config = of_main_script(source)
    monkeypatch.delenv("KAFKA_PASSWORD")
    with pytest.raises(PrivacyError, match="secrets=") as refusal:
        build(config=config)
    assert PASSWORD not in str(refusal.value)
    shown, settings = build(HERE, config=config)
    assert PASSWORD.encode() not in shown
    assert settings.load() == {"sasl.password": PASSWORD}
    monkeypatch.setattr(kafka_settings, "_KEPT_HERE", {})
    with pytest.raises(DpSketchError, match="did not reach this worker"):
        settings.load()


@pytest.mark.parametrize(
    "source",
    [
        "WORD = os.environ['KAFKA_PASSWORD']\nconfig = lambda: {'a': open('absent'), 'b': WORD}",
        "CLIENT_SECRET = 'other'\nconfig = {'oauth_cb': lambda _: (CLIENT_SECRET, 0)}",
        "def config(vault_token='other'): return {'sasl.password': open('absent').read()}",
        "config = {'sasl.oauthbearer.config': 'clientId=ann clientSecret=other'}",
    ],
)
def test_a_password_that_is_no_setting_is_found_by_its_name(source):
    with pytest.raises(PrivacyError, match="job graph would show"):
        build(config=of_main_script(source))


def test_a_worker_finds_a_password_that_could_not_be_found_before(tmp_path):
    source = "config = lambda: {'sasl.username': open('user').read(), 'sasl.password': 'other'}"
    _, settings = build(config=of_main_script(source))
    (tmp_path / "user").write_text("ann")
    with pytest.raises(PrivacyError, match="so change it"):
        settings.load()


@pytest.mark.parametrize(
    "source",
    [
        "config = lambda: {'sasl.password': os.environ['KAFKA_PASSWORD']}",
        "from os import environ\nconfig = lambda: {'sasl.password': environ['KAFKA_PASSWORD']}",
        "get = os.environ.get\nconfig = lambda: {'sasl.password': get('KAFKA_PASSWORD')}",
        "SECRET = 'KAFKA_PASSWORD'\nconfig = lambda: {'sasl.password': os.getenv(SECRET)}",
        "PLACE = os.path.abspath('kept')\nconfig = lambda: {'sasl.password': open(PLACE).read()}",
        "CACHE, LOCK = {}, threading.Lock()\ndef config():\n with LOCK:\n"
        "  CACHE.setdefault('sasl.password', open('kept').read())\n  return CACHE",
    ],
)
def test_a_function_that_looks_the_password_up_does_so_on_the_worker(source, monkeypatch, tmp_path):
    config = of_main_script(source)
    for _ in range(2):
        shown, settings = build(config=config)
        assert PASSWORD.encode() not in shown
    monkeypatch.setenv("KAFKA_PASSWORD", "the worker's")
    (tmp_path / "kept").write_text("the worker's")
    assert settings.load() == {"sasl.password": "the worker's"}


def test_a_function_of_a_module_is_called_only_by_workers():
    CALLS.clear()
    shown, settings = build(config=imported)
    assert (PASSWORD.encode() in shown, CALLS) == (False, [])
    assert settings.load() == {"sasl.password": PASSWORD}


def test_secrets_are_read_by_the_worker(tmp_path, monkeypatch):
    places = {"sasl.password": "env:KAFKA_PASSWORD", "ssl.key.password": f"file:{tmp_path}/key"}
    shown, settings = build(config={"sasl.username": "the-user"}, secrets=places)
    assert (b"the-user" in shown, PASSWORD.encode() in shown) == (True, False)
    with pytest.raises(DpSketchError, match="No such file"):
        settings.load()
    (tmp_path / "key").write_bytes(b"\xef\xbb\xbf two words \r\n")
    assert list(settings.load().values()) == ["the-user", PASSWORD, " two words "]
    monkeypatch.setenv("KAFKA_PASSWORD", "")
    with pytest.raises(DpSketchError, match="env:KAFKA_PASSWORD: it is empty"):
        settings.load()


@pytest.mark.parametrize("secrets", [{"a": PASSWORD}, {"a": "file:kept"}, {"a": None}, PASSWORD])
def test_secrets_must_name_places(secrets):
    with pytest.raises(DpSketchError, match="env:NAME") as refusal:
        build(secrets=secrets)
    assert PASSWORD not in str(refusal.value)
