"""The key of a secret hash. It never enters a pickle, a repr or a sketch's bytes."""

import dataclasses
import hashlib
import os
import re
import secrets
import stat
from typing import Any, Self

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.hashing import key_records
from dpsketch_beam.urls import local_only

_KEY_BYTES = 16
_PREFIX = "dpsketch-key-v1:"
_KEY_TEXT = re.compile(rf"\s*{_PREFIX}([0-9a-fA-F]{{{2 * _KEY_BYTES}}})\s*")
_LONGEST_FILE = 1024

# By fingerprint. A key that was pickled finds its secret here if it is still in the same process.
_secrets_in_process: dict[bytes, bytes] = {}


@dataclasses.dataclass(frozen=True, repr=False)
class SecretKey:
    """A 128-bit key, good for one release. Get one from `generate`, `from_file` or `from_env`.

    The object holds only a fingerprint and the place that the key came from. A worker that
    receives it reads the key from that same file or environment variable.
    """

    _root: bytes
    _file: str | None = dataclasses.field(default=None, compare=False)
    _variable: str | None = dataclasses.field(default=None, compare=False)
    _label: bytes | None = None
    _folder: str | None = dataclasses.field(default=None, compare=False)
    """Where the key file really is, past any link. Its release is recorded there."""

    @classmethod
    def generate(cls) -> Self:
        """A fresh key, known to this process alone until it is saved."""
        key = cls(_remember(secrets.token_bytes(_KEY_BYTES)))
        key_records.confine(key.fingerprint)
        return key

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        secret = _read_file(local_only(path, "a key file"))
        folder = os.path.dirname(os.path.realpath(path))
        return cls(_remember(secret), _file=os.path.abspath(path), _folder=folder)

    @classmethod
    def from_env(cls, variable: str) -> Self:
        """From an environment variable that holds the text of a key file."""
        return cls(_remember(_read_variable(variable)), _variable=variable)

    def save(self, path: str | os.PathLike[str]) -> Self:
        """Write a new file of mode 0600, and return the key as read from it."""
        local_only(path, "a key file")
        text = f"{_PREFIX}{self._secret().hex()}\n"
        try:
            file = open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
        except OSError as error:
            raise DpSketchError(f"cannot write the key to {path}: {error.strerror}.") from None
        try:
            with file:
                file.write(text)
        except OSError as error:
            os.unlink(path)
            raise DpSketchError(f"cannot write the key to {path}: {error.strerror}.") from None
        key_records.let_out(self.fingerprint, [os.path.dirname(os.path.realpath(path))])
        return self.from_file(path)

    @property
    def fingerprint(self) -> str:
        """Tells keys apart, and reveals nothing of them."""
        if self._label is None:
            return self._root.hex()
        return _digest(self._root, b"group name", self._label).hex()

    def __repr__(self) -> str:
        return f"SecretKey(fingerprint={self.fingerprint!r})"

    def _derive(self, label: bytes) -> Self:
        """A key that is independent of this one and of those for other labels."""
        return dataclasses.replace(self, _label=label)

    def _hash_keys(self) -> bytes:
        """The kernel's two SipHash keys. Callers keep them out of anything that is pickled."""
        return _digest(self._secret(), b"siphash keys", size=2 * _KEY_BYTES)

    def _secret(self) -> bytes:
        if self._root not in _secrets_in_process and _remember(self._reread()) != self._root:
            raise DpSketchError(
                f"{self._file or self._variable} holds another key than when the pipeline was "
                "built. Give every worker the same key."
            )
        root = _secrets_in_process[self._root]
        return root if self._label is None else _digest(root, b"group key", self._label)

    def _reread(self) -> bytes:
        if self._file is not None:
            return _read_file(self._file)
        if self._variable is not None:
            return _read_variable(self._variable)
        raise DpSketchError(
            "this key was generated in another process, and keys never travel with a pipeline. "
            "Save it, give the file to the workers, and use SecretKey.from_file or from_env."
        )


def checked_key(key: Any) -> SecretKey:
    if not isinstance(key, SecretKey):
        raise DpSketchError(
            f"key must be a SecretKey, not {type(key).__name__}. Use SecretKey.generate()."
        )
    return key


def _digest(key: bytes, purpose: bytes, message: bytes = b"", size: int = _KEY_BYTES) -> bytes:
    return hashlib.blake2b(message, digest_size=size, key=key, person=purpose).digest()


def _remember(secret: bytes) -> bytes:
    fingerprint = _digest(secret, b"fingerprint")
    _secrets_in_process[fingerprint] = secret
    return fingerprint


def _read_file(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            mode, data = os.fstat(file.fileno()).st_mode, file.read(_LONGEST_FILE)
    except OSError as error:
        raise DpSketchError(
            f"cannot read the key file {path}: {error.strerror}. Make one with `dpsketch keygen`."
        ) from None
    if os.name == "posix" and mode & stat.S_IRWXO:
        raise PrivacyError(
            f"the key file {path} is world-readable or open to all users. Run `chmod 600` on it, "
            "and make a new key if anyone else may have seen this one."
        )
    return _parse(data.decode("utf-8-sig", errors="replace"), f"the key file {path}")


def _read_variable(name: str) -> bytes:
    if name not in os.environ:
        raise DpSketchError(
            f"the environment variable {name} is not set. Put the key's text in it."
        )
    return _parse(os.environ[name], f"the environment variable {name}")


def _parse(text: str, place: str) -> bytes:
    if not (match := _KEY_TEXT.fullmatch(text)):
        raise DpSketchError(
            f"{place} is too short or is not a key: it must hold {_PREFIX} and "
            f"{2 * _KEY_BYTES} hexadecimal digits. Make one with `dpsketch keygen`."
        )
    return bytes.fromhex(match[1])
