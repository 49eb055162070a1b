"""One secret key, one release, in whichever folder or process."""

import multiprocessing
import os
from pathlib import Path

import pytest

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.cli.main import run as dpsketch
from dpsketch_beam.hashing import key_records
from dpsketch_beam.hashing.key_records import OWN_FOLDER_VARIABLE
from dpsketch_beam.privacy import downsampling
from tests.beam_runs import run
from tests.fixtures.v1.contents import FOLDER as VERSION_1


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """Goes on as a new process would, and by default as another user."""
    monkeypatch.chdir(tmp_path)

    def move(same_user=False):
        monkeypatch.setattr(downsampling, "_released_keys", set())
        monkeypatch.setattr(key_records, "_confined", {})
        if not same_user:
            monkeypatch.setenv(OWN_FOLDER_VARIABLE, os.environ[OWN_FOLDER_VARIABLE] + "x")

    move()
    return move


@pytest.fixture
def key(tmp_path):
    (tmp_path / "vault").mkdir()
    return dps.SecretKey.generate().save(tmp_path / "vault/key")


def stored(key):
    return dps.KmvSketch(key, 1.0, 16).to_bytes()


def assert_refused(raw):
    with pytest.raises(dps.PrivacyError, match="has had its one release"):
        dps.from_bytes(raw).publish()


def from_python(path):
    (record,) = dps.read_sketches(path)
    record.sketch.publish()


def from_beam(path):
    run(lambda p: p | transforms.ReadSketches(path) | transforms.ReleaseEstimates(1.0))


def from_the_command_line(path):
    if dpsketch(["estimate", path]):
        raise dps.PrivacyError("see standard error")


@pytest.mark.parametrize("release", [from_python, from_beam, from_the_command_line])
def test_a_second_folder_is_refused_though_the_key_is_deleted(key, elsewhere, release, capsys):
    for path in ("one/raw", "two/raw"):
        dps.write_sketches(path, [(None, None, dps.KmvSketch(key, 1.0, 16))])
    os.remove("vault/key")
    release("one/raw")
    elsewhere()
    with pytest.raises(dps.PrivacyError) as refusal:
        release("two/raw")
    assert "one release (recorded in" in str(refusal.value) + capsys.readouterr().err


def test_a_recalled_answer_is_not_a_second_release(key, elsewhere):
    first = dps.Ledger("l").private_estimate(dps.from_bytes(stored(key)), 1, name="x")
    elsewhere()
    assert dps.Ledger("l").private_estimate(dps.from_bytes(stored(key)), 1, name="x") == first


def test_a_merge_is_recorded_beside_every_copy_of_the_key(key, elsewhere):
    here, there = stored(key), stored(key.save("copy"))
    merged = dps.from_bytes(here)
    merged.merge(dps.from_bytes(there))
    published = dps.from_bytes(merged.to_bytes()).publish().to_bytes()
    assert os.getcwdb() not in published
    assert bytes.fromhex(key.fingerprint) not in published
    for raw in (here, there):
        elsewhere()
        assert_refused(raw)


def test_the_user_s_own_record_covers_keys_with_no_known_folder(key, elsewhere, monkeypatch):
    monkeypatch.setenv("KEY", Path("vault/key").read_text())
    gone = stored(dps.SecretKey.generate().save("vault/other"))
    os.rename("vault", "moved")
    (old,) = dps.read_sketches(VERSION_1 / "raw-kmv.sketch")
    unsaved = stored(dps.SecretKey.generate())
    for raw in (unsaved, stored(dps.SecretKey.from_env("KEY")), gone, old.sketch.to_bytes()):
        dps.from_bytes(raw).publish()
        elsewhere(same_user=True)
        assert_refused(raw)


@pytest.mark.parametrize("let_out", [stored, lambda key: stored(key.save("key"))])
def test_a_generated_key_is_recorded_only_once_it_can_leave_the_process(elsewhere, let_out):
    key = dps.SecretKey.generate()
    dps.KmvSketch(key, 1.0, 16).publish()
    assert not os.path.exists(os.environ[OWN_FOLDER_VARIABLE])
    raw = let_out(key)
    elsewhere(same_user=True)
    assert_refused(raw)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_and_its_parent_share_one_release():
    sketch = dps.KmvSketch(dps.SecretKey.generate(), 1.0, 16)
    child = multiprocessing.get_context("fork").Process(target=sketch._claim_release)
    child.start()
    child.join()
    with pytest.raises(dps.PrivacyError, match="has had its one release"):
        sketch.publish()


def test_a_release_that_cannot_be_recorded_is_refused_and_costs_nothing(elsewhere, monkeypatch):
    raw = stored(dps.SecretKey.generate())
    Path("file").touch()
    monkeypatch.setenv(OWN_FOLDER_VARIABLE, "file/records")
    with pytest.raises(dps.PrivacyError, match=f"Set {OWN_FOLDER_VARIABLE}"):
        dps.from_bytes(raw).publish()
    monkeypatch.setenv(OWN_FOLDER_VARIABLE, "records")
    assert dps.from_bytes(raw).publish().guarantee.epsilon == 1
