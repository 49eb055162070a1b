"""Keeps the messages that could not be counted."""

import base64
import json
from collections.abc import Sequence
from typing import NamedTuple

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

from dpsketch_beam.transforms.steps import files

_DEAD_LETTERS = beam.metrics.Metrics.counter("dpsketch", "dead_letters")


class DeadLetter(NamedTuple):
    message: bytes | None
    problem: str
    offset: int


def keep_dead_letters(letters: Sequence[DeadLetter], folder: str | None, source: str) -> None:
    """They may hold ids, so they go to files that only their owner can read, and never to logs."""
    _DEAD_LETTERS.inc(len(letters))
    if not letters or folder is None:
        return
    name = f"{source}-{letters[0].offset}-{letters[-1].offset}.jsonl"
    with files.whole_file(FileSystems.join(folder, name), private=True) as file:
        for message, problem, offset in letters:
            text = base64.b64encode(message or b"").decode()
            row = {"problem": problem, "source": source, "offset": offset, "base64": text}
            file.write(f"{json.dumps(row)}\n".encode())
