"""The sketch files that a command reads, and the one that it writes."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dpsketch_beam.cli.event_input import spelled_as_in_files
from dpsketch_beam.cli.options import parse_keys
from dpsketch_beam.cli.terminal import progress, tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import parse_span
from dpsketch_beam.release.request import Request
from dpsketch_beam.storage import places
from dpsketch_beam.storage.cuts import DIFFERING
from dpsketch_beam.storage.enforced import joined_spans, missing_error, spans_text
from dpsketch_beam.storage.frames import is_sketch_file
from dpsketch_beam.storage.merging import Selection, StoredSketches
from dpsketch_beam.storage.regrouping import stored_timezone
from dpsketch_beam.storage.sketch_files import find_sketch_files, read_header


def open_stored(options: Mapping[str, Any], only_key: str | None = None) -> StoredSketches:
    """Opens the files and makes the selection that a command's parameters name."""
    paths = find_sketch_files(options["files"])
    zone = options["timezone"] or stored_timezone(read_header(paths[0]))
    lines = options["keys"] or ()
    keys = (parse_keys(lines, len(lines)) or None) if only_key is None else [[only_key]]
    selection = Selection(
        options["window"],
        zone,
        options["merge_keys"],
        keys,
        parse_span(options["start"], options["end"], zone),
        options.get("disjoint", False),
        keys and list(map(spelled_as_in_files, keys)),
        options.get("every"),
        options["buckets"],
    )
    stored = StoredSketches(paths, selection)
    for text in stored.where:
        if text.startswith(DIFFERING):
            tell(f"Warning: these files hold different choices of events. The filter {text}.")
    return stored


def check_covered(stored: StoredSketches, allow_missing: bool) -> None:
    if not allow_missing and (gaps := stored.gaps()):
        raise missing_error(gaps, stored.timezone, "--allow-missing")


def request_for(stored: StoredSketches, options: Mapping[str, Any]) -> Request:
    """Makes a request from the privacy options among a command's parameters."""
    epsilon, template = options["epsilon"], stored.header.template
    if epsilon is None and (epsilon := template and template.parameters.get("epsilon")) is None:
        raise DpSketchError("these sketches are raw. Give --epsilon, the privacy to spend.")
    return Request(
        epsilon,
        options["delta"],
        protect=options["protect"],
        noise=options.get("noise"),
        assume_keys_per_id=options["assume_keys_per_id"],
    )


def check_nothing_to_spend(options: Mapping[str, Any]) -> None:
    for name in ("protect", "noise", "assume_keys_per_id", "every", "rollup"):
        if options.get(name):
            raise DpSketchError(
                f"--{name.replace('_', '-')} is for raw sketches, and these are published. Leave "
                "it out."
            )


def prepare_output(out: str, published: bool) -> None:
    """Only a sketch file is ever replaced, and only by one of its own kind.

    A bucket that cannot be reached fails here, before any work is done or any privacy spent.
    """
    if out.endswith("/") or places.is_folder(out):
        raise DpSketchError(f"--out {out} is a folder. Name a file.")
    if places.is_file(out) and places.size(out):
        if not is_sketch_file(out):
            raise DpSketchError(f"--out {out} would replace a file that holds no sketches.")
        if read_header(out).published != published:
            held = "raw" if published else "published"
            raise DpSketchError(f"--out {out} would replace {held} sketches. Choose another name.")
    if not places.is_remote(out):
        Path(out).parent.mkdir(parents=True, exist_ok=True)


@contextlib.contextmanager
def reading(*selections: StoredSketches) -> Iterator[Callable[[int], None]]:
    """Shows progress, and then warns of the time that seems to be missing."""
    size = sum(places.size(path) for stored in selections for path in stored.paths)
    with progress("Reading sketches", size) as advance:
        yield advance
    for stored in selections:
        if empty := joined_spans(stored.empty_windows()):
            tell(
                f"Warning: no file holds a sketch of {spans_text(empty, stored.timezone)}. If a "
                "file is missing, counts are too low. Files built with `sketch --start --end` are "
                "checked for this. (Exact, so for the operator only.)"
            )
