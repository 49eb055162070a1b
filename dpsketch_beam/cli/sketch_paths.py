"""The sketch files that a command reads, and the one that it writes."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dpsketch_beam.cli.event_input import spelled_as_in_files
from dpsketch_beam.cli.options import parse_keys
from dpsketch_beam.cli.terminal import progress
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import parse_span
from dpsketch_beam.storage import places
from dpsketch_beam.storage.frames import is_sketch_file
from dpsketch_beam.storage.merging import Selection, StoredSketches
from dpsketch_beam.storage.regrouping import stored_timezone
from dpsketch_beam.storage.sketch_files import read_header


def find_sketch_files(patterns: Sequence[str]) -> list[str]:
    """Repeats stay, so that a sketch which must not count twice is caught."""
    paths = []
    for pattern in patterns:
        # A folder among the matches is refused when it is read, not left out in silence.
        found = places.match(pattern, folders=True)
        if not found:
            raise DpSketchError(f"no file matches {pattern}. Check the path.")
        paths += found
    return paths


def open_stored(options: Mapping[str, Any]) -> StoredSketches:
    """The files and the selection that a command's parameters name."""
    paths = find_sketch_files(options["files"])
    zone = options["timezone"] or stored_timezone(read_header(paths[0]))
    keys = next(iter(parse_keys(options["keys"])), None)
    selection = Selection(
        options["window"],
        zone,
        options["merge_keys"],
        keys,
        parse_span(options["start"], options["end"], zone),
        options["disjoint"],
        keys and spelled_as_in_files(keys),
    )
    return StoredSketches(paths, selection)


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
def file_progress(paths: Sequence[str]) -> Iterator[Callable[[int], None]]:
    with progress("Reading sketches", sum(map(places.size, paths))) as advance:
        yield advance
