"""Buckets on loopback. With these settings no client looks for credentials anywhere else."""

import http.client
import http.server
import itertools
import logging
import os
import socket
import threading
import urllib.parse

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


class _Relay(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def relay(self):
        faults, url = self.server, urllib.parse.urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        key = urllib.parse.unquote(url.path).lstrip("/").partition("/")[2]
        named = key or urllib.parse.parse_qs(url.query).get("prefix", [""])[0]
        faults.requests.append((self.command if key else "LIST", named))
        if not named.startswith(faults.only_under) or (key and key in faults.denied):
            return self.deny()
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        if faults.ignores_conditions:
            headers.pop("If-None-Match", None)
        upstream = http.client.HTTPConnection(faults.upstream)
        upstream.request(self.command, self.path, body, headers)
        answer = upstream.getresponse()
        data = answer.read()
        upstream.close()
        if answer.status == 404 and faults.only_under:
            return self.deny()
        if self.command == "PUT" and faults.lost_answers:
            faults.lost_answers -= 1
            self.close_connection = True
            return None
        if self.command == "GET" and faults.cut_bodies:
            faults.cut_bodies -= 1
            data = data[: len(data) // 2]
        return self.answer(answer.status, answer.getheaders(), data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def deny(self):
        said = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
        self.answer(403, [("Content-Length", len(said)), ("Connection", "close")], said)

    def answer(self, status, headers, data):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else data)
        self.close_connection = True


class FaultyS3(http.server.ThreadingHTTPServer):
    """Stands between the product and the mock. Setting an attribute turns its fault on."""

    only_under = ""  # Rights reach only this prefix, and so a missing key answers 403.
    denied = ()  # These keys can be listed, but not read or written.
    ignores_conditions = False
    lost_answers = 0  # This many writes succeed, but are never answered.
    cut_bodies = 0  # This many reads stop halfway.

    def __init__(self, endpoint):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.upstream, self.requests = endpoint.removeprefix("http://"), []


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
def faulty_s3(s3_bucket, point_s3_at, monkeypatch):
    """The product reaches `s3_bucket` through this, and retries without a pause."""
    from botocore.retries.standard import ExponentialBackoff

    monkeypatch.setattr(ExponentialBackoff, "delay_amount", lambda *_: 0)
    with FaultyS3(s3_bucket.endpoint) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        point_s3_at(f"http://127.0.0.1:{server.server_port}")
        yield server
        server.shutdown()


@pytest.fixture
def dead_endpoint():
    """A loopback port that is ours, and that refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
