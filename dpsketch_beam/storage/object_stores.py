"""S3 and Google Cloud Storage, each through its own client, behind one small interface."""

import contextlib
import functools
import importlib
import io
import os
import secrets
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple, Protocol, TypeVar

from dpsketch_beam.errors import DpSketchError

_CONNECT_SECONDS = 4
_READ_SECONDS = 15
_ATTEMPTS = 3
_FORBIDDEN, _NOT_FOUND, _CONFLICT, _PRECONDITION_FAILED = 403, 404, 409, 412
_EMPTY_RANGE = 416
# A client repeats a write whose answer was lost, and is then told that the object exists. This
# metadata holds a random mark, by which a write knows its own object.
_WRITER = "dpsketch-writer"

_T = TypeVar("_T")


class StoreError(DpSketchError):
    """A bucket or object cannot be used. The message names its path."""


class AccessDeniedError(StoreError):
    """The store answered, and the credentials lack the right."""


class Address(NamedTuple):
    scheme: str
    bucket: str
    name: str

    @classmethod
    def parse(cls, path: str) -> "Address":
        scheme, _, rest = path.partition("://")
        bucket, _, name = rest.partition("/")
        if not bucket or set(bucket) & set("*?["):
            raise StoreError(f"{path} names no bucket. Write it as {scheme}://bucket/name.")
        return cls(scheme.lower(), bucket, name)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.name}"


class StoredObject(NamedTuple):
    size: int
    version: str
    """This changes whenever the object is replaced."""


class ObjectStore(Protocol):
    def names(self, prefix: Address, after: str = "") -> Iterator[str]:
        """Lists every object whose name starts with the prefix and sorts after `after`."""

    def find(self, address: Address) -> StoredObject | None: ...

    def read(self, address: Address, version: str, start: int, stop: int) -> bytes: ...

    def get(self, address: Address, most_bytes: int | None = None) -> bytes | None:
        """Reads an object, or its start, in one request. Returns None if it is absent."""

    def delete(self, address: Address) -> None:
        """An absent object is no error."""

    def put(self, address: Address, file: IO[bytes], replace: bool) -> bool:
        """Writes in one step, with no staged object. Returns False if another had to stay."""


class S3Store:
    def __init__(self, client: Any) -> None:
        self._client = client

    def names(self, prefix: Address, after: str = "") -> Iterator[str]:
        start = {"StartAfter": after} if after else {}
        with self._explaining(prefix):
            lister = self._client.get_paginator("list_objects_v2")
            for page in lister.paginate(Bucket=prefix.bucket, Prefix=prefix.name, **start):
                yield from (each["Key"] for each in page.get("Contents", ()))

    def find(self, address: Address) -> StoredObject | None:
        found = self._head(address)
        return None if found is None else StoredObject(found["ContentLength"], found["ETag"])

    def read(self, address: Address, version: str, start: int, stop: int) -> bytes:
        with self._explaining(address):
            return self._download(address, Range=f"bytes={start}-{stop - 1}", IfMatch=version)

    def get(self, address: Address, most_bytes: int | None = None) -> bytes | None:
        def ask() -> bytes:
            part = {"Range": f"bytes=0-{most_bytes - 1}"} if most_bytes else {}
            with self._allowing(_EMPTY_RANGE):
                return self._download(address, **part)
            return b""

        return self._unless_absent(address, ask)

    def delete(self, address: Address) -> None:
        with self._explaining(address):
            self._client.delete_object(Bucket=address.bucket, Key=address.name)

    def put(self, address: Address, file: IO[bytes], replace: bool) -> bool:
        place, mark = {"Bucket": address.bucket, "Key": address.name}, secrets.token_hex(16)
        with self._explaining(address), self._allowing(_PRECONDITION_FAILED):
            if replace:
                self._client.upload_fileobj(file, **place)
                return True
            for _ in range(_ATTEMPTS):
                # S3 answers a write that overlaps another with a conflict, and asks for a retry.
                with self._allowing(_CONFLICT):
                    file.seek(0)
                    self._client.put_object(
                        Body=file, IfNoneMatch="*", Metadata={_WRITER: mark}, **place
                    )
                    return True
            raise StoreError(f"cannot write {address}: others keep writing it. Try again.")
        metadata = (self._head(address) or {}).get("Metadata", {})
        return mark in metadata.values()

    def _head(self, address: Address) -> dict[str, Any] | None:
        return self._unless_absent(
            address, lambda: self._client.head_object(Bucket=address.bucket, Key=address.name)
        )

    def _download(self, address: Address, **part: str) -> bytes:
        """The client retries a request, but not a body that stops after its headers have come."""
        from botocore import exceptions

        def body() -> Any:
            return self._client.get_object(Bucket=address.bucket, Key=address.name, **part)["Body"]

        for _ in range(_ATTEMPTS - 1):
            stream = body()
            with contextlib.suppress(
                exceptions.IncompleteReadError,
                exceptions.ResponseStreamingError,
                exceptions.ReadTimeoutError,
            ):
                return bytes(stream.read())
        return bytes(body().read())

    def _unless_absent(self, address: Address, ask: Callable[[], _T]) -> _T | None:
        """Under rights that are limited to a prefix, S3 answers 403 for a key that is missing.

        Only a listing can tell that from a real refusal. If the listing is refused too, that is
        the error.
        """
        with self._explaining(address):
            try:
                return ask()
            except self._client.exceptions.ClientError as error:
                status = error.response["ResponseMetadata"]["HTTPStatusCode"]
                if status == _NOT_FOUND and error.response["Error"].get("Code") != "NoSuchBucket":
                    return None
                if status != _FORBIDDEN:
                    raise
            first = self._client.list_objects_v2(
                Bucket=address.bucket, Prefix=address.name, MaxKeys=1
            )
            if address.name not in [each["Key"] for each in first.get("Contents", ())]:
                return None
            return ask()  # Another writer may have made the object since the first request.

    @contextlib.contextmanager
    def _allowing(self, status: int) -> Iterator[None]:
        try:
            yield
        except self._client.exceptions.ClientError as error:
            if error.response["ResponseMetadata"]["HTTPStatusCode"] != status:
                raise

    @contextlib.contextmanager
    def _explaining(self, address: Address) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            yield
        except ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            raise _failure(address, error.response["Error"].get("Message"), status) from None
        except BotoCoreError as error:
            raise _failure(address, error) from None


class GcsStore:
    def __init__(self, client: Any) -> None:
        from google.cloud.storage.retry import DEFAULT_RETRY

        self._client = client
        # The client's own default is to go on trying for two minutes.
        retry = DEFAULT_RETRY.with_timeout(_CONNECT_SECONDS * 2)
        self._patience = {"retry": retry, "timeout": (_CONNECT_SECONDS, _READ_SECONDS)}

    def names(self, prefix: Address, after: str = "") -> Iterator[str]:
        wanted = {"prefix": prefix.name} | ({"start_offset": after} if after else {})
        with self._explaining(prefix):
            found = self._client.list_blobs(prefix.bucket, **wanted, **self._patience)
            yield from (blob.name for blob in found if blob.name != after)

    def find(self, address: Address) -> StoredObject | None:
        with self._explaining(address):
            blob = self._client.bucket(address.bucket).get_blob(address.name, **self._patience)
        return None if blob is None else StoredObject(blob.size, str(blob.generation))

    def read(self, address: Address, version: str, start: int, stop: int) -> bytes:
        blob = self._client.bucket(address.bucket).blob(address.name, generation=int(version))
        part = {"start": start, "end": stop - 1, "raw_download": True, "checksum": None}
        with self._explaining(address):
            return bytes(blob.download_as_bytes(**part, **self._patience))

    def get(self, address: Address, most_bytes: int | None = None) -> bytes | None:
        from google.api_core.exceptions import NotFound, RequestRangeNotSatisfiable

        blob = self._client.bucket(address.bucket).blob(address.name)
        part = {"start": 0, "end": most_bytes - 1, "checksum": None} if most_bytes else {}
        with self._explaining(address), contextlib.suppress(NotFound):
            with contextlib.suppress(RequestRangeNotSatisfiable):
                return bytes(blob.download_as_bytes(raw_download=True, **part, **self._patience))
            return b""
        return None

    def delete(self, address: Address) -> None:
        from google.api_core.exceptions import NotFound

        with self._explaining(address), contextlib.suppress(NotFound):
            self._client.bucket(address.bucket).blob(address.name).delete(**self._patience)

    def put(self, address: Address, file: IO[bytes], replace: bool) -> bool:
        from google.api_core.exceptions import PreconditionFailed

        bucket, mark = self._client.bucket(address.bucket), secrets.token_hex(16)
        blob = bucket.blob(address.name)
        blob.metadata = {_WRITER: mark}
        upload = {"size": file.seek(0, os.SEEK_END), "if_generation_match": None if replace else 0}
        with self._explaining(address), contextlib.suppress(PreconditionFailed):
            blob.upload_from_file(file, rewind=True, **upload, **self._patience)
            return True
        with self._explaining(address):
            found = bucket.get_blob(address.name, **self._patience)
        return found is not None and mark in (found.metadata or {}).values()

    @contextlib.contextmanager
    def _explaining(self, address: Address) -> Iterator[None]:
        from google.api_core.exceptions import GoogleAPICallError, RetryError
        from google.auth.exceptions import GoogleAuthError

        try:
            yield
        except GoogleAPICallError as error:
            raise _failure(address, error.message, error.code) from None
        except GoogleAuthError as error:
            raise _failure(address, error) from None
        except (RetryError, OSError):
            raise _failure(address, "the store does not answer") from None


class ObjectReader(io.RawIOBase):
    """Reads one version of an object, by ranges."""

    def __init__(self, store: ObjectStore, address: Address, found: StoredObject) -> None:
        super().__init__()
        self._store, self._address, self._found = store, address, found
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._found.size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._next(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._next(self._found.size)

    def _next(self, length: int) -> bytes:
        start, stop = self._position, min(self._position + length, self._found.size)
        if start >= stop:
            return b""
        data = self._store.read(self._address, self._found.version, start, stop)
        self._position += len(data)
        return data


def default_store(address: Address) -> ObjectStore:
    """Connects with the credentials and endpoint that the store's own tools would find."""
    return _connected(address.scheme, os.getpid())  # A client does not survive a fork.


def require_client(scheme: str) -> Any:
    module = {"s3": "boto3", "gs": "google.cloud.storage"}[scheme]
    try:
        return importlib.import_module(module)
    except ImportError:
        raise StoreError(
            f"{scheme}:// paths need {module}. Run: pip install 'dpsketch-beam[{scheme}]'"
        ) from None


@functools.cache
def _connected(scheme: str, _process: int) -> ObjectStore:
    library = require_client(scheme)
    if scheme == "s3":
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError

        config = Config(
            connect_timeout=_CONNECT_SECONDS,
            read_timeout=_READ_SECONDS,
            retries={"mode": "standard", "total_max_attempts": _ATTEMPTS},
        )
        try:
            return S3Store(library.session.Session().client("s3", config=config))
        except (BotoCoreError, ValueError) as error:
            raise _failure("s3://", error) from None
    from google.auth.exceptions import GoogleAuthError

    try:
        return GcsStore(library.Client(project=None))
    except GoogleAuthError as error:
        raise _failure("gs://", error) from None


def _failure(place: Address | str, reason: object, status: int | None = None) -> StoreError:
    if status == _PRECONDITION_FAILED:
        return StoreError(f"{place} was replaced while it was being read. Try again.")
    said = " ".join(str(reason).split()).rstrip(".")
    return (AccessDeniedError if status == _FORBIDDEN else StoreError)(
        f"cannot reach {place}: {said}. Check the bucket's name, your credentials and the network."
    )
