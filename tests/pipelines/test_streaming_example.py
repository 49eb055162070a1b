"""What the streaming example makes of a message. tests/engines runs the whole of it."""

import json

import pytest

from pipelines.streaming_counts import Malformed, parse

NOW = 1_767_225_600


def message(**fields):
    return json.dumps({"id": "secret", "key": "home", "time": NOW, **fields}).encode()


@pytest.mark.parametrize("time", [NOW, NOW + 0.0, "2026-01-01", "2026-01-01T01:00:00+01:00"])
def test_times_are_seconds_or_iso_8601(time):
    assert parse(message(time=time), NOW) == (NOW, "home", "secret")


@pytest.mark.parametrize(
    "bad",
    [
        None,
        b"",
        b"\xff secret",
        b'["secret"]',
        pytest.param(b"[" * 100_000, id="deep"),
        *(message(id=id) for id in (None, "", True, 1.5, ["secret"], "secret\ud800")),
        *(message(key=key) for key in (None, 3, "\ud800")),
        *(message(time=time) for time in (None, True, "secret", -1, float("nan"), 10**400)),
        *(message(time=time) for time in (NOW + 301, NOW * 1000, "9999-12-31", "0001-01-01")),
    ],
)
def test_a_bad_message_is_refused_without_being_quoted(bad):
    with pytest.raises(Malformed) as refusal:
        parse(bad, NOW)
    assert "secret" not in str(refusal.value)
