import os
import pickle
import stat

import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage.atomic import unfinished_name
from dpsketch_beam.storage.store import Store


def keeps_the_contract(store):
    assert (store.names(), store.read("a"), store.exists("a")) == ([], None, False)
    assert [store.create("a", data) for data in (b"one", b"one", b"two")] == [True, False, False]
    assert (store.read("a"), store.read("a", 2), store.read("a", 9)) == (b"one", b"on", b"one")
    for name in ("d/e/f", "d/é g", "d-1", f"d/{unfinished_name()}"):
        store.create(name, b"")
    Store(store.root + "2").create("beside", b"")
    assert (store.read("d-1"), store.read("d-1", 9), store.exists("d")) == (b"", b"", False)
    assert store.names() == ["a", "d-1", "d/e/f", "d/é g"]
    assert store.names("d") == store.names(after="a") == ["d-1", "d/e/f", "d/é g"]
    assert store.names("d/", after="d/e/f") == ["d/é g"]
    assert pickle.loads(pickle.dumps(store.within("d"))).names() == ["e/f", "é g"]
    with store.replacing("a") as file:
        file.write(b"three")
        assert store.read("a") == b"one"
    assert store.read("a") == b"three"
    for _ in range(2):
        store.delete("a")
    assert not store.exists("a")


@pytest.fixture
def remote(s3_bucket, faulty_s3):
    return Store(f"{s3_bucket.url}/team/root/")


def test_a_folder_keeps_the_contract(tmp_path):
    keeps_the_contract(Store(str(tmp_path / "root")))


@pytest.mark.parametrize("rights", ["", "team/"])
def test_a_bucket_keeps_the_contract(remote, faulty_s3, rights):
    faulty_s3.only_under = rights
    keeps_the_contract(remote)


def test_what_is_created_is_private_and_its_folders_are_synced(tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda each: synced.add(os.fstat(each).st_ino) or fsync(each))
    Store(str(tmp_path / "a")).create("b/c", b"")
    made = [(tmp_path / name).stat() for name in ("a", "a/b", "a/b/c")]
    assert [stat.S_IMODE(each.st_mode) for each in made] == [0o700, 0o700, 0o600]
    assert synced == {each.st_ino for each in [tmp_path.stat(), *made]}


@pytest.mark.parametrize("name", ["../a", "/a", "a//b"])
def test_a_name_cannot_leave_the_store(tmp_path, name):
    with pytest.raises(DpSketchError, match="not a name within"):
        Store(str(tmp_path)).create(name, b"")


def test_a_broken_link_is_not_an_empty_store(tmp_path):
    (tmp_path / "disk").symlink_to("unmounted")
    store = Store(str(tmp_path / "disk/root"))
    for ask in (store.read, store.exists, store.names):
        with pytest.raises(DpSketchError, match="disk is a broken link"):
            ask("a")


def test_a_missing_bucket_is_not_an_empty_store(s3_bucket):
    with pytest.raises(DpSketchError, match="does not exist"):
        Store("s3://absent").read("a")


def test_a_read_is_one_request(remote, faulty_s3):
    remote.create("a", b"1")
    faulty_s3.requests.clear()
    assert (remote.read("a"), remote.read("b")) == (b"1", None)
    assert faulty_s3.requests == [("GET", "team/root/a"), ("GET", "team/root/b")]


def test_a_create_whose_answer_was_lost_still_knows_who_won(remote, faulty_s3):
    remote.check_creates()
    for has_won in (True, False):
        faulty_s3.lost_answers = 1
        assert (remote.create("a", b"same"), faulty_s3.lost_answers) == (has_won, 0)


def test_a_bucket_that_ignores_the_condition_is_refused_before_it_is_written(remote, faulty_s3):
    faulty_s3.ignores_conditions = True
    for _ in range(2):
        with pytest.raises(DpSketchError, match="honours conditional writes"):
            remote.create("a", b"noise")
    assert remote.names() == []


def test_an_answer_that_is_cut_short_is_asked_for_again_but_not_forever(remote, faulty_s3):
    remote.create("a", b"0123456789")
    faulty_s3.cut_bodies = 2
    assert remote.read("a") == b"0123456789"
    faulty_s3.cut_bodies = 2
    assert remote.names() == ["a"]
    faulty_s3.cut_bodies = 3
    with pytest.raises(DpSketchError, match="cannot reach"):
        remote.read("a")


@pytest.mark.parametrize("fault", [{"denied": ["team/root/a"]}, {"only_under": "others/"}])
def test_a_real_refusal_is_not_taken_for_an_absent_file(remote, faulty_s3, fault):
    remote.create("a", b"1")
    vars(faulty_s3).update(fault)
    for ask in (remote.read, remote.exists):
        with pytest.raises(DpSketchError, match=r"Access Denied|Forbidden"):
            ask("a")
