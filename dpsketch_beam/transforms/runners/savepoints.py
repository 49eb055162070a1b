"""Lets a job resume only from the last thing that Flink saved of its forerunner, and only once.

From anything older, it would draw again for the windows that were released since. A record
makes that harmless, unless the job keeps state about ids or noise.
"""

import dataclasses
import glob
import io
import json
import re
import secrets
import urllib.request
from http import HTTPStatus
from typing import Any

from apache_beam.io.filesystems import FileSystems

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.transforms.steps import files

_METADATA, _RECORD = "_metadata", "_dpsketch_resumed"
# Since Flink 1.16 the metadata ends with this Java object, which says how the snapshot was taken.
_PROPERTIES, _TAIL_BYTES = b"org.apache.flink.runtime.checkpoint.CheckpointProperties", 4096
_IS_CHECKPOINT, _WAS_STOPPED = b"checkpoint.CheckpointType", b"Suspend Savepoint"
_CHECKPOINT = re.compile(r"(?P<all>.*[/\\](?P<job>[0-9a-f]{32})[/\\]chk-)(?P<number>[0-9]+)")
_CUT_SHORT = ("CANCELED", "FAILED")
_PATIENCE_SECONDS = 10


@dataclasses.dataclass(frozen=True)
class Savepoint:
    """--savepoint_path names a savepoint, or a checkpoint that Flink has retained."""

    path: str
    flink_master: str

    @property
    def _folder(self) -> str:
        """Returns the folder as Beam spells it."""
        path = re.sub("^s3[ap]://", "s3://", re.sub("^file:(//)?", "", self.path))
        return files.anchored(path.removesuffix(_METADATA).rstrip("/"))

    def claim(self) -> None:
        properties, record = self._properties(), FileSystems.join(self._folder, _RECORD)
        if _IS_CHECKPOINT in properties:
            # Flink may delete the checkpoint once it has a newer one, and older ones may remain.
            record = FileSystems.join(FileSystems.split(self._folder)[0], _RECORD)
            self._check_is_last_checkpoint()
        elif _WAS_STOPPED not in properties:
            raise PrivacyError(
                f"{self.path} was not taken by a plain `flink stop`. Its job may have run on or "
                "been drained, and what it then released would get a second draw of the noise. "
                "Resume from `flink stop` without --drain, or from the job's newest checkpoint."
            )
        self._write_first(record)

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
        # Only then is the list of its checkpoints final.
        self._check_was_cut_short(own["job"], int(own["number"]))
        found = files.matching(FileSystems.join(f"{glob.escape(own['all'])}*", _METADATA))
        folders = (_CHECKPOINT.fullmatch(FileSystems.split(path)[0]) for path in found)
        numbers = [int(each["number"]) for each in folders if each]
        if int(own["number"]) not in numbers:
            raise self._out_of_reach("its job's checkpoints cannot be listed")
        if max(numbers) > int(own["number"]):
            raise PrivacyError(
                f"{self.path} is not its job's newest checkpoint, and the windows that were "
                f"released since would get a second draw of the noise. There is chk-{max(numbers)}."
            )

    def _check_was_cut_short(self, job: str, checkpoint: int) -> None:
        if (state := self._asked(job, "", "state")) is None:
            return
        # A job can fail after `flink stop` has saved it and let its waiting values out.
        saved = (self._asked(job, "/checkpoints", "latest") or {}).get("savepoint")
        if saved and saved["id"] > checkpoint and saved["checkpoint_type"] != "SAVEPOINT":
            raise PrivacyError(
                f"the job of {self.path} was stopped after it, and what it released since would "
                f"get a second draw of the noise. Resume from {saved['external_path']}."
            )
        if state == "FINISHED":
            raise PrivacyError(
                f"the job of {self.path} is FINISHED, and what it released since would get a "
                "second draw of the noise. Start a new job in its place."
            )
        if state not in _CUT_SHORT:
            raise PrivacyError(
                f"the job of {self.path} is {state}, and two jobs would each draw noise for the "
                "same windows. Stop it with `flink stop`, and resume from that savepoint."
            )

    def _asked(self, job: str, page: str, field: str) -> Any:
        """Returns None if the cluster does not know the job, as it forgets those that ended."""
        scheme = "" if "://" in self.flink_master else "http://"
        url = f"{scheme}{self.flink_master}/jobs/{job}{page}"
        try:
            with urllib.request.urlopen(url, timeout=_PATIENCE_SECONDS) as answer:
                return json.load(answer)[field]
        except (OSError, ValueError, KeyError) as error:
            if getattr(error, "code", None) == HTTPStatus.NOT_FOUND:
                return None
            raise PrivacyError(
                f"{self.flink_master} did not say how the job of {self.path} ended: "
                f"{error}. Submit the job from a machine that reaches it, once it answers."
            ) from error

    def _write_first(self, record: str) -> None:
        """Of two submissions, even at once, only the first finds its own token there."""
        token = secrets.token_hex(16).encode()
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

    def _out_of_reach(self, cause: object) -> PrivacyError:
        return PrivacyError(
            f"cannot check that {self.path} is safe to resume from: {cause}. Keep savepoints on a "
            "file system that Beam's Python SDK has, such as a shared disk, S3 or GCS, and submit "
            "the job from a machine that can read and write that folder."
        )
