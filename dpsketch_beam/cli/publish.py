"""`dpsketch publish`: raw sketches to ones that can be handed out."""

import io
from typing import Annotated

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.recording import Recording
from dpsketch_beam.cli.sketch_paths import (
    check_covered,
    open_stored,
    prepare_output,
    reading,
    request_for,
)
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.request import Measure
from dpsketch_beam.storage import places
from dpsketch_beam.storage.offline_release import OfflineRelease
from dpsketch_beam.storage.sketch_files import SketchRecord, read_records, write_records


def publish(
    context: typer.Context,
    files: o.Files,
    out: o.Out,
    epsilon: Annotated[float | None, typer.Option(help="The privacy to spend.")] = None,
    window: o.WindowOption = None,
    timezone: o.StoredTimezone = None,
    merge_keys: o.MergeKeys = False,
    protect: o.Protect = None,
    delta: o.Delta = o.DEFAULT_DELTA,
    assume_keys_per_id: o.AssumeKeysPerId = None,
    keys: o.KeysOption = None,
    start: o.Start = None,
    end: o.End = None,
    allow_missing: o.AllowMissing = False,
    buckets: o.StoredBuckets = None,
    scheme: Annotated[
        str | None, typer.Option(metavar="presampled|symmetric", help="KOR: how bits get noise.")
    ] = None,
    size_share: Annotated[
        float | None, typer.Option(help="Linear KOR: the share of epsilon for the set's size.")
    ] = None,
    size_noise: Annotated[
        str | None,
        typer.Option(
            metavar="laplace|staircase|arete", help="Linear KOR: a weighted size's noise."
        ),
    ] = None,
    noise_delta: Annotated[
        float | None, typer.Option(help="SJLT: allow Gaussian noise, at this delta.")
    ] = None,
    ledger: o.LedgerPath = None,
    budget: o.BudgetOption = None,
    refresh: o.Refresh = False,
    disjoint: o.Disjoint = False,
) -> None:
    """Add noise to stored sketches, so that others can combine them. Spends epsilon."""
    stored = open_stored(context.params)
    if stored.header.published:
        raise DpSketchError("these sketches are already published. Hand them out as they are.")
    stored.check_storable()
    check_covered(stored, allow_missing)
    names = ("scheme", "size_share", "size_noise", "noise_delta")
    options = {name: context.params[name] for name in names if context.params[name] is not None}
    request = request_for(stored, context.params)
    release = OfflineRelease.planned(stored, request, Measure.SKETCH, publishing=options)
    prepare_output(out, published=True)

    def draw() -> bytes:
        enforced = stored.header.enforced.once_published(stored.selection.span)
        header = stored.header._replace(published=True, template=None, enforced=enforced)
        file = io.BytesIO()
        with reading(stored) as advance:
            records = (
                SketchRecord(None if key is NO_KEY else key, window, sketch)
                for (key, window), sketch in release.draw(advance)
            )
            write_records(file, header, records)
        return file.getvalue()

    recording = Recording(ledger, budget, refresh)
    asked = {"command": "publish", **options}
    result = recording.release_stored([stored], release.plan, asked, draw)
    with places.whole_file(out) as file:
        file.write(result)
    first = next(read_records(io.BytesIO(result), out)[1], None)
    stated = getattr(first.sketch, "guarantee", "") if first else "No group passed the threshold."
    tell(f"Wrote {out}. {stated}")
