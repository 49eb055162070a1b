import pickle
import subprocess
import sys

import pytest

from dpsketch_beam import DpSketchError, HllSketch, SecretKey


def in_another_process(key):
    """Builds a sketch there, as a worker would, and returns its bytes or the error."""
    program = (
        "import pickle, sys, dpsketch_beam as dps\n"
        "sketch = dps.HllSketch(pickle.loads(sys.stdin.buffer.read()), 4, 16)\n"
        "sketch.update(range(9)); print(sketch.to_bytes().hex())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(key), capture_output=True
    )
    return (done.stdout or done.stderr).decode()


def built_here(key):
    sketch = HllSketch(key, 4, 16)
    sketch.update(range(9))
    return sketch.to_bytes().hex() + "\n"


def test_a_worker_reads_the_key_from_its_file_and_notices_another(tmp_path):
    key = SecretKey.generate().save(tmp_path / "key")
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
    assert in_another_process(key) == built_here(key)
    SecretKey.generate().save(tmp_path / "other")
    (tmp_path / "other").replace(tmp_path / "key")
    assert "holds another key" in in_another_process(key)


def test_a_worker_reads_the_key_from_the_environment(tmp_path, monkeypatch):
    saved = SecretKey.generate().save(tmp_path / "key")
    monkeypatch.setenv("SKETCH_KEY", (tmp_path / "key").read_text())
    (tmp_path / "key").unlink()
    key = SecretKey.from_env("SKETCH_KEY")
    assert (key, in_another_process(key)) == (saved, built_here(key))


def test_an_unsaved_key_does_not_travel():
    assert "keys never travel" in in_another_process(SecretKey.generate())


def test_saving_never_replaces_a_key(tmp_path):
    first = SecretKey.generate().save(tmp_path / "key")
    with pytest.raises(DpSketchError, match="exists"):
        SecretKey.generate().save(tmp_path / "key")
    assert SecretKey.from_file(tmp_path / "key") == first


@pytest.mark.parametrize(
    ("text", "mode", "message"),
    [
        (None, 0o600, "No such file"),
        ("dpsketch-key-v1:abcd", 0o600, "too short"),
        ("dpsketch-key-v1:" + "abcd" * 8, 0o644, "world-readable"),
    ],
)
def test_a_bad_key_file_is_refused_unquoted(tmp_path, text, mode, message):
    if text:
        (tmp_path / "key").write_text(text)
        (tmp_path / "key").chmod(mode)
    with pytest.raises(DpSketchError, match=message) as caught:
        SecretKey.from_file(tmp_path / "key")
    assert "abcd" not in str(caught.value)
