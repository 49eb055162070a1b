"""Inputs that once raised something other than a DpSketchError, or wrote an unreadable file."""

import functools

import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage.frames import write_frames
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import seal, unseal


def editable(sketch):
    message = unseal(sketch.to_bytes())
    message.ClearField("checksum")
    return message


def nested(depth):
    return functools.reduce(lambda key, _: (key,), range(depth), "a")


def test_a_time_zone_that_names_a_python_module_is_unknown(tmp_path):
    header = sketch_pb2.FileHeader(format_version=1, period="1d", timezone="__init__/a")
    with (tmp_path / "file").open("wb") as file:
        write_frames(file, [header.SerializeToString()])
    with pytest.raises(dps.FormatError, match="unknown time zone"):
        list(dps.read_sketches(tmp_path / "file"))


def test_a_size_that_a_merge_would_overflow_is_refused():
    message = editable(dps.LinearKorSketch(16))
    message.raw.linear_kor.size = 2**63
    with pytest.raises(dps.FormatError):
        dps.from_bytes(seal(message))


def test_an_epsilon_that_a_merge_would_overflow_is_refused():
    message = editable(dps.KorSketch(16).publish(1.0))
    message.published.guarantee.epsilon = 1.7e308
    with pytest.raises(dps.FormatError):
        dps.from_bytes(seal(message))


@pytest.mark.parametrize(
    ("key", "window"),
    [(nested(60), None), ("\ud800", None), (None, (0, 2**63))],
    ids=["deep key", "lone surrogate", "window past int64"],
)
def test_what_could_not_be_read_back_is_not_written(tmp_path, key, window):
    with pytest.raises(dps.DpSketchError):
        dps.write_sketches(tmp_path / "file", [(key, window, dps.KorSketch(16))])
    assert not list(tmp_path.iterdir())


def test_the_deepest_key_allowed_is_read_back(tmp_path):
    records = [(nested(32), None, dps.KorSketch(16))]
    dps.write_sketches(tmp_path / "file", records)
    assert list(dps.read_sketches(tmp_path / "file")) == records
