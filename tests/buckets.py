"""Buckets on loopback. With these settings no client looks for credentials anywhere else."""

import itertools
import logging
import os
import socket

import pytest

from dpsketch_beam.storage import object_stores

_NUMBERS = itertools.count()


class S3Bucket:
    """`url` is s3://name, `client` is boto3's, and `beam_options` reach it from a pipeline."""

    def __init__(self, endpoint):
        import boto3

        self.name = f"bucket-{next(_NUMBERS)}"
        self.url, self.endpoint = f"s3://{self.name}", endpoint
        self.beam_options = [f"--s3_endpoint_url={endpoint}"]
        self.client = boto3.client("s3", endpoint_url=endpoint)
        self.client.create_bucket(Bucket=self.name)
        self.client.put_bucket_versioning(
            Bucket=self.name, VersioningConfiguration={"Status": "Enabled"}
        )

    def put(self, name, data=b""):
        self.client.put_object(Bucket=self.name, Key=name, Body=data)
        return f"{self.url}/{name}"

    def get(self, name):
        return self.client.get_object(Bucket=self.name, Key=name)["Body"].read()

    def ever_written(self):
        """A name for each version of each object, the deleted ones too."""
        versions = self.client.list_object_versions(Bucket=self.name).get("Versions", [])
        return sorted(each["Key"] for each in versions)


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def point_s3_at(monkeypatch):
    """Sends this process's s3:// paths, and its children's, to an endpoint."""

    def point(endpoint):
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        settings = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": "fake",
            "AWS_SECRET_ACCESS_KEY": "fake",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        object_stores._connected.cache_clear()

    yield point
    object_stores._connected.cache_clear()


@pytest.fixture
def s3_bucket(s3_endpoint, point_s3_at):
    """A new, empty, versioned bucket."""
    point_s3_at(s3_endpoint)
    return S3Bucket(s3_endpoint)


@pytest.fixture
def dead_endpoint():
    """A loopback port that is ours, and that refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
