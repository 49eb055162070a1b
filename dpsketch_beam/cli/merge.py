"""`dpsketch merge`: sketch files to one, with one sketch for each group."""

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.recording import ledgers_left_behind
from dpsketch_beam.cli.sketch_paths import open_stored, prepare_output, reading
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.keys import key_text
from dpsketch_beam.storage.enforced import spans_text
from dpsketch_beam.storage.sketch_files import SketchRecord, write_sketch_file


def merge(
    context: typer.Context,
    files: o.Files,
    out: o.Out,
    window: o.WindowOption = None,
    timezone: o.StoredTimezone = None,
    merge_keys: o.MergeKeys = False,
    keys: o.KeysOption = None,
    start: o.Start = None,
    end: o.End = None,
    buckets: o.StoredBuckets = None,
    disjoint: o.Disjoint = False,
) -> None:
    """Merge sketches across files, and into longer windows. Spends nothing."""
    stored = open_stored(context.params)
    stored.check_storable()
    if not stored.paths:
        raise DpSketchError("no file covers any of the time from --start to --end. Check them.")
    prepare_output(out, stored.header.published)
    with reading(stored) as advance:
        groups = stored.merged(advance=advance)
    names = sorted(groups, key=lambda group: (key_text(group[0]), group[1] or ()))
    write_sketch_file(out, stored.header, (SketchRecord(*name, groups[name]) for name in names))
    if gaps := stored.gaps():
        tell(f"Warning: no file covers {spans_text(gaps, stored.timezone)}, and {out} says so.")
    for ledger in ledgers_left_behind(stored.paths, out):
        tell(f"Warning: spending so far is in another folder. Release with --ledger {ledger}.")
    tell(f"Wrote {out}, with {len(names):,} {'sketch' if len(names) == 1 else 'sketches'}.")
