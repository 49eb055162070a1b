import itertools

import pytest
from hypothesis import settings

from dpsketch_beam.hashing.key_records import OWN_FOLDER_VARIABLE

pytest_plugins = ["tests.buckets"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def key_record_folders(tmp_path_factory):
    """Keeps the records of released keys out of the home folder."""
    root = tmp_path_factory.mktemp("released-keys")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(OWN_FOLDER_VARIABLE, str(root))
        # No test may ask a cloud's metadata service for credentials.
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield (str(root / str(number)) for number in itertools.count())


@pytest.fixture(autouse=True)
def _own_key_records(key_record_folders, monkeypatch):
    monkeypatch.setenv(OWN_FOLDER_VARIABLE, next(key_record_folders))
