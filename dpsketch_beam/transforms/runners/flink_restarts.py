"""Reads what a job's options tell Flink to do after a failure."""

import dataclasses
import re
import sys
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.transforms.runners.savepoints import Savepoint

_INTERVAL, _RETRIES = "checkpointing_interval", "number_of_execution_retries"
_MODE, EXACTLY_ONCE = "checkpointing_mode", "EXACTLY_ONCE"
_SAVEPOINT, _FORGETS = "savepoint_path", "allow_non_restored_state"
FINISH_BUNDLES = "finish_bundle_before_checkpointing"
_UNSET = -1


@dataclasses.dataclass(frozen=True)
class Restarts:
    has_checkpoints: bool = False
    retries: int = _UNSET
    mode: str = EXACTLY_ONCE
    finishes_bundles: bool = False
    savepoint: Savepoint | None = None

    @classmethod
    def of(cls, options: Any) -> "Restarts":
        """Only Flink's job server declares these options, so Beam's Python parser guesses at them.

        Any spelling that the two could read differently is refused.
        """
        # Beam finds its arguments in the same way.
        arguments = sys.argv[1:] if options._flags is None else options._flags
        flags = [flag.partition("=")[0] for flag in arguments if flag.startswith("-")]
        names = {*options._all_options, *_declared_names()}
        if not _check_spellings([*flags, *(f"--{name}" for name in sorted(names))]):
            return cls()  # Beam would warn of the program's own arguments.
        settings = options.get_all_options(retain_unknown_options=True)
        mode = str(settings.get(_MODE) or EXACTLY_ONCE)
        if f"--{_FORGETS}" in flags or settings.get(_FORGETS):
            raise PrivacyError(
                f"with --{_FORGETS}, a step that was renamed would forget its open "
                "windows and what it has released. Leave it out, and keep the steps' labels."
            )
        savepoint = None if settings.get(_SAVEPOINT) is None else _savepoint(settings)
        interval, retries = _integer(settings, _INTERVAL), _integer(settings, _RETRIES)
        return cls(interval > 0, retries, mode, bool(settings.get(FINISH_BUNDLES)), savepoint)

    def starts_from_sources(self, runs_as_stream: bool) -> bool:
        """Tells whether Flink would answer a failure by running the whole job again."""
        if runs_as_stream and self.has_checkpoints:
            return False
        # Unless it is told how often, Flink restarts just the jobs that take checkpoints.
        return self.retries > 0 or (self.retries < 0 and self.has_checkpoints)


def _declared_names() -> list[str]:
    """A program's own class of options can declare one of Flink's, with a default."""
    parser = _BeamArgumentParser(conflict_handler="resolve")
    for kind in PipelineOptions.__subclasses__():
        kind._add_argparse_args(parser)
    return [action.dest for action in parser._actions]


def _savepoint(settings: dict[str, Any]) -> Savepoint:
    """Beam hands a savepoint only to a cluster that it reaches by its address."""
    is_named = (
        not settings["flink_master"].startswith("[") and not settings["flink_submit_uber_jar"]
    )
    if not is_named or not isinstance(settings[_SAVEPOINT], str) or not settings[_SAVEPOINT]:
        raise PrivacyError(
            "Beam would ignore the savepoint, start again from the sources and show a second draw "
            f"of the noise. Give --{_SAVEPOINT}=PATH with --flink_master=HOST:PORT, and without "
            "--flink_submit_uber_jar."
        )
    return Savepoint(settings[_SAVEPOINT], settings["flink_master"])


def _check_spellings(spellings: list[str]) -> bool:
    """Refuses a spelling that Beam could misread, and tells whether any of the options is given."""
    proper = {
        _letters(name): f"--{name}" for name in (_INTERVAL, _RETRIES, _MODE, _SAVEPOINT, _FORGETS)
    }
    given = [spelling for spelling in spellings if _letters(spelling) in proper]
    for spelling in given:
        if spelling != (meant := proper[_letters(spelling)]):
            raise PrivacyError(
                f"Flink may ignore {spelling}, and could then show a second draw of the noise "
                f"after a restart. Write it as {meant}."
            )
    return bool(given)


def _letters(name: str) -> str:
    return re.sub("[-_]", "", name).lower()


def _integer(settings: dict[str, Any], name: str) -> int:
    if (value := settings.get(name)) is None:
        return _UNSET
    if not re.fullmatch("-?[0-9]+", str(value)):
        raise PrivacyError(
            f"--{name} was read as {value!r}, so it is not known whether Flink could show a second "
            f"draw of the noise. Give a whole number after an equals sign, as in --{name}=-1."
        )
    return int(value)
