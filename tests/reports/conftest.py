import datetime
import os

import pytest

from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.reports import night
from tests.reports.shop import Shop


@pytest.fixture(autouse=True)
def _no_wait_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def new_shop(tmp_path, capsys):
    return lambda name, *args, **kwargs: Shop(tmp_path / name, capsys, *args, **kwargs)


@pytest.fixture
def shop(new_shop):
    """Five days in which users 0 to 9, 5 to 14, ... are in Norway."""
    made = new_shop("shop")
    for at in range(5):
        made.write_day(at, [(id, "NO", "web", at) for id in range(5 * at, 5 * at + 10)])
    return made


@pytest.fixture
def _some_years_on(monkeypatch):
    """A report refuses a day that is not over."""

    class Later(datetime.datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.datetime(2030, 1, 1, tzinfo=zone)

    monkeypatch.setattr(night, "datetime", Later)


@pytest.fixture
def no_noise(monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)
