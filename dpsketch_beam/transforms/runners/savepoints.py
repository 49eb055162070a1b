"""Lets a job resume only from the last thing that Flink saved of its forerunner, and only once.

From anything older, it would draw again for the windows that were released since.
"""

import contextlib
import dataclasses
import io
import json
import re
import secrets
import urllib.request

from apache_beam.io.filesystems import FileSystems

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.transforms.steps import files

_METADATA, _RECORD = "_metadata", "_dpsketch_resumed"
# Since Flink 1.16 the metadata ends with this Java object, which says how the snapshot was taken.
_PROPERTIES, _TAIL_BYTES = b"org.apache.flink.runtime.checkpoint.CheckpointProperties", 4096
_IS_CHECKPOINT, _WAS_STOPPED = b"checkpoint.CheckpointType", b"Suspend Savepoint"
_CHECKPOINT = re.compile(r"(?P<all>.*[/\\](?P<job>[0-9a-f]{32})[/\\]chk-)(?P<number>[0-9]+)")
_ENDED = ("FINISHED", "CANCELED", "FAILED")
_PATIENCE_SECONDS = 10


@dataclasses.dataclass(frozen=True)
class Savepoint:
    """What --savepoint_path names: a savepoint, or a checkpoint that Flink has retained."""

    path: str
    flink_master: str

    @property
    def _folder(self) -> str:
        """As Beam spells it."""
        path = re.sub("^s3[ap]://", "s3://", re.sub("^file:(//)?", "", self.path))
        return files.anchored(path.removesuffix(_METADATA).rstrip("/"))

    def claim(self) -> None:
        properties = self._properties()
        if _IS_CHECKPOINT in properties:
            self._check_is_last_checkpoint()
        elif _WAS_STOPPED not in properties:
            raise PrivacyError(
                f"{self.path} was not taken by a plain `flink stop`. Its job may have run on or "
                "been drained, and what it then released would get a second draw of the noise. "
                "Resume from `flink stop` without --drain, or from the job's newest checkpoint."
            )
        self._record()

    def _properties(self) -> bytes:
        try:
            with files.open_file(FileSystems.join(self._folder, _METADATA)) as file:
                file.seek(0, io.SEEK_END)
                file.seek(max(file.tell() - _TAIL_BYTES, 0))
                tail: bytes = file.read()
        except Exception as error:  # Each of Beam's file systems has errors of its own.
            raise self._out_of_reach(error) from error
        _, found, properties = tail.rpartition(_PROPERTIES)
        return properties if found else b""

    def _check_is_last_checkpoint(self) -> None:
        if not (own := _CHECKPOINT.fullmatch(self._folder)):
            raise PrivacyError(
                f"{self.path} is a checkpoint outside its job's folder, so it may not be the "
                "newest. Give the path at which Flink wrote it, which ends in JOB_ID/chk-NUMBER."
            )
        for path in files.matching(FileSystems.join(f"{own['all']}*", _METADATA)):
            other = _CHECKPOINT.fullmatch(FileSystems.split(path)[0])
            if other and int(other["number"]) > int(own["number"]):
                raise PrivacyError(
                    f"{self.path} is not its job's newest checkpoint, and the windows that were "
                    f"released since would get a second draw of the noise. There is {other[0]}."
                )
        if (state := self._state_of(own["job"])) and state not in _ENDED:
            raise PrivacyError(
                f"the job of {self.path} is {state}, and two jobs would each draw noise for the "
                "same windows. Stop it with `flink stop`, and resume from that savepoint."
            )

    def _state_of(self, job: str) -> str | None:
        """None if the cluster does not say: it forgets ended jobs, and may be a new one."""
        scheme = "" if "://" in self.flink_master else "http://"
        url = f"{scheme}{self.flink_master}/jobs/{job}"
        with (
            contextlib.suppress(OSError, ValueError, KeyError),
            urllib.request.urlopen(url, timeout=_PATIENCE_SECONDS) as answer,
        ):
            return str(json.load(answer)["state"])
        return None

    def _record(self) -> None:
        """Of two submissions, even at once, only the first finds its own token there."""
        record, token = FileSystems.join(self._folder, _RECORD), secrets.token_hex(16).encode()
        try:
            with files.whole_file(record, replace=False) as output:
                output.write(token)
            with files.open_file(record) as file:
                is_first = file.read() == token
        except Exception as error:
            raise self._out_of_reach(error) from error
        if not is_first:
            raise PrivacyError(
                f"a job has already resumed from {self.path}, and a second would draw noise again "
                "for what it released. Resume from that job's own savepoint or newest checkpoint. "
                f"Only if it has ended and released nothing, delete {record}."
            )

    def _out_of_reach(self, error: Exception) -> PrivacyError:
        return PrivacyError(
            f"cannot check that {self.path} is safe to resume from: {error}. Submit the job from "
            "a machine that can read and write that folder."
        )
