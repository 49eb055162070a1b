"""Gets the settings of Kafka's client to the workers, and keeps passwords out of the job graph.

Beam pickles a function of the main script with its code and with every value that it names. So
`config` is pickled here first, where what it holds can be seen.
"""

import contextlib
import dataclasses
import inspect
import io
import logging
import os
import pickle
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import apache_beam as beam
from apache_beam.internal import cloudpickle_pickler
from apache_beam.internal.cloudpickle.cloudpickle import CloudPickler
from apache_beam.options import pipeline_options
from apache_beam.runners.direct.direct_runner import SwitchingDirectRunner
from apache_beam.runners.portability.flink_runner import MAGIC_HOST_NAMES, FlinkRunner
from apache_beam.runners.portability.prism_runner import PrismRunner

from dpsketch_beam.errors import DpSketchError, PrivacyError

Config = Mapping[str, Any] | Callable[[], Mapping[str, Any]]

_PLACE = re.compile(r"env:[^=\s]+|file:/.+")
_SECRET_NAME = re.compile(
    r"(password|passwd|passphrase|secret|token|(api|access|private|secret).?key|key\.pem"
    r"|(^|[._])(pass|pw)|[._]pwd)$",
    re.IGNORECASE,
)
_SECRET_TEXT = re.compile(r"(password|secret)=[^\s{%]|PRIVATE KEY-----\s", re.IGNORECASE)
# A shorter password could be part of an innocent text by chance, so it must match a whole one.
_SHORTEST_PART = 8
_MEND = 'Give secrets={"sasl.password": "env:NAME"} or "file:/PATH", which each worker reads.'
_LOG = logging.getLogger(__name__)
_KEPT_HERE: dict[str, Config] = {}


def check_secrets(secrets: Mapping[str, str]) -> dict[str, str]:
    """The error never shows a value, which may be a password that was given by mistake."""
    if not isinstance(secrets, Mapping):
        raise DpSketchError(f"secrets must be a dict of settings and their places. {_MEND}")
    for name, place in secrets.items():
        if not isinstance(place, str) or not _PLACE.fullmatch(place):
            raise DpSketchError(
                f'secrets[{name!r}] must say where the value is: "env:NAME" for an environment '
                'variable, or "file:/PATH" with an absolute path.'
            )
    return dict(secrets)


@dataclasses.dataclass(frozen=True)
class ClientSettings:
    """This is all that the job graph holds of `config` and `secrets`."""

    secrets: Mapping[str, str]
    pickled: bytes = b""
    kept_as: str = ""
    """A config that cannot travel stays in the submitting process, under this random name."""

    @classmethod
    def pack(cls, config: Config, secrets: Mapping[str, str], pipeline: beam.Pipeline) -> Self:
        """A config that holds a password is refused, unless the workers are in this process."""
        if not callable(config) and not isinstance(config, Mapping):
            raise DpSketchError("config must be a dict of settings, or a function that gives one.")
        pickled, carried = _pickled(config)
        if (name := _carried_secret(carried, _tried(config, pickled, carried))) is None:
            return cls(secrets, pickled=pickled)
        if not _has_workers_here(pipeline):
            raise PrivacyError(
                f"config holds the value of {name}, which the job graph would show. {_MEND}"
            )
        _LOG.warning("config holds the value of %s, which a cluster cannot take. %s", name, _MEND)
        kept_as = uuid.uuid4().hex
        _KEPT_HERE[kept_as] = config
        return cls(secrets, kept_as=kept_as)

    def load(self) -> dict[str, Any]:
        """Each worker calls this, and reads its own environment and files."""
        secrets = {name: _read_secret(name, place) for name, place in self.secrets.items()}
        if self.kept_as in _KEPT_HERE:
            return {**_settings(_KEPT_HERE[self.kept_as]), **secrets}
        if self.kept_as:
            raise DpSketchError(
                f"config holds a password, so it did not reach this worker. {_MEND}"
            )
        config = _unpickled(self.pickled)
        _, carried = _pickled(config)
        settings = _settings(config)
        # The first check is incomplete if the function could not run where the job was built.
        if name := _first_carried(_secrets_in(settings), carried):
            raise PrivacyError(f"the job graph shows the value of {name}, so change it. {_MEND}")
        return {**settings, **secrets}


def _settings(config: Config) -> Mapping[str, Any]:
    return config() if callable(config) else config


def _read_secret(name: str, place: str) -> str:
    kind, _, where = place.partition(":")
    try:
        text = os.environ[where] if kind == "env" else Path(where).read_text("utf-8-sig")
    except KeyError:
        problem = "it is not set"
    except OSError as error:
        problem = str(error.strerror)
    except UnicodeError:
        problem = "it is not UTF-8 text"
    else:
        if value := text.rstrip("\r\n"):
            return value
        problem = "it is empty"
    raise DpSketchError(f"cannot read {name} from {place}: {problem}. Put it there on each worker.")


class _Pickler(CloudPickler):
    """Notes each object that it writes, and writes only a name for the environment."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.seen: list[object] = []

    def persistent_id(self, value: object) -> str | None:
        for name in ("environ", "environb"):
            if value is not None and value is getattr(os, name, None):
                return name
        self.seen.append(value)
        return None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> object:
        return getattr(os, name)


def _pickled(config: Config) -> tuple[bytes, list[object]]:
    """Gives the pickle and every object that it carries."""
    cloudpickle_pickler.dumps(None)  # Beam teaches its pickler about locks at the first use.
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(config)
    return file.getvalue(), pickler.seen


def _unpickled(pickled: bytes) -> Any:
    return _Unpickler(io.BytesIO(pickled)).load()


def _tried(config: Config, pickled: bytes, carried: list[object]) -> Mapping[str, Any]:
    """Gives the settings, if they can be had here. A copy is called, so a cache stays empty."""
    if inspect.isfunction(config) and not _is_copied(config, carried):
        return {}
    # The function may need what only the workers have, and they will report its errors.
    with contextlib.suppress(Exception):
        return _settings(_unpickled(pickled))
    return {}


def _is_copied(function: Any, carried: list[object]) -> bool:
    """A function that workers can import is pickled as a name, without its code."""
    return any(each is function.__code__ for each in carried)


def _carried_secret(carried: list[object], settings: Mapping[str, Any]) -> str | None:
    """A password is known by the name of its setting, its variable or its environment variable."""
    known = [*_secrets_in(settings), *_secrets_in(os.environ)]
    for each in carried:
        is_copied = inspect.isfunction(each) and _is_copied(each, carried)
        for name, value in _secrets_in(_variables(each) if is_copied else each):
            # Such a variable may only say where the password is.
            if value not in os.environ and not os.path.isfile(value):
                known.append((name, value))
    return _first_carried(known, carried)


def _first_carried(secrets: Iterable[tuple[str, str]], carried: list[object]) -> str | None:
    """Gives the name of the first of the secrets whose value is among the objects."""
    texts = {_text(each) for each in carried}
    for name, secret in secrets:
        if secret in texts or (len(secret) >= _SHORTEST_PART and any(secret in t for t in texts)):
            return name
    return None


def _variables(function: Any) -> dict[str, object]:
    """Gives the defaults and the closure, whose names the pickle keeps apart from the values."""
    parameters = inspect.signature(function).parameters.values()
    variables = {each.name: each.default for each in parameters}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            variables[name] = cell.cell_contents
    return variables


def _secrets_in(named: object) -> Iterator[tuple[str, str]]:
    for name, value in named.items() if isinstance(named, Mapping) else ():
        text = _text(value)
        if text and (_SECRET_NAME.search(_text(name)) or _SECRET_TEXT.search(text)):
            yield _text(name), text


def _text(value: object) -> str:
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _has_workers_here(pipeline: beam.Pipeline) -> bool:
    """Beam's LOOPBACK workers are threads of this process. Local runners choose them by default."""
    options, runner = pipeline.options, pipeline.runner
    portable = options.view_as(pipeline_options.PortableOptions)
    debug = options.view_as(pipeline_options.DebugOptions)
    if portable.output_executable_path or debug.lookup_experiment("use_loopback_process_worker"):
        return False
    if portable.environment_type:
        return bool(portable.environment_type == "LOOPBACK")
    if isinstance(runner, FlinkRunner):
        return options.view_as(pipeline_options.FlinkRunnerOptions).flink_master in MAGIC_HOST_NAMES
    return isinstance(runner, PrismRunner | SwitchingDirectRunner)
