"""`dpsketch inspect`: what a sketch file holds, without any count of ids."""

from typing import Any

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import OutputFormat, print_rows
from dpsketch_beam.cli.terminal import printable
from dpsketch_beam.periods import format_instant
from dpsketch_beam.release.keys import key_text
from dpsketch_beam.sketches.base import PublishedSketch, Sketch
from dpsketch_beam.storage.cuts import cut_texts
from dpsketch_beam.storage.enforced import spans_text
from dpsketch_beam.storage.regrouping import stored_timezone
from dpsketch_beam.storage.results import Row
from dpsketch_beam.storage.sketch_files import find_sketch_files, open_sketch_file

_KEYS_SHOWN = 10
_RAW_WARNING = "None. Raw sketches, and this summary of them, are as sensitive as the ids."


def inspect(files: o.Files, form: o.FormatOption = OutputFormat.TABLE) -> None:
    """Check sketch files and describe them. Spends nothing, and shows no estimate."""
    summaries = [_summary(path) for path in find_sketch_files(files)]
    if form != OutputFormat.TABLE:
        print_rows(summaries, form, list(summaries[0]))
        return
    for place, summary in enumerate(summaries):
        stated = {name: value for name, value in summary.items() if value is not None}
        shown = [f"{name:<{max(map(len, stated))}} {value}" for name, value in stated.items()]
        print("\n" * bool(place) + "\n".join(map(printable, shown)))


def _summary(path: str) -> Row:
    keys: set[str] = set()
    edges: set[int] = set()
    kinds: dict[str, Any] = {}
    statements: dict[str, Any] = {}
    records = 0
    with open_sketch_file(path) as (header, stored):
        for key, window, sketch in stored:
            records += 1
            keys.add(key_text(key))
            edges.update(window or ())
            kinds[_kind(sketch)] = None
            if isinstance(sketch, PublishedSketch):
                statements[sketch.guarantee.statement] = None
    zone, listed = stored_timezone(header), ", ".join(sorted(keys)[:_KEYS_SHOWN])
    spans = header.enforced.spans
    return {
        "file": path,
        "state": "published" if header.published else "raw",
        "sketch": "; ".join(kinds) or (header.template and repr(header.template)),
        "records": records,
        "keys": f"{len(keys):,}: {listed}{', ...' * (len(keys) > _KEYS_SHOWN)}"
        if header.keyed
        else None,
        "window": header.period and f"{header.period} ({zone})",
        "from": format_instant(min(edges), zone) if edges else None,
        "to": format_instant(max(edges), zone) if edges else None,
        "guarantee": " ".join(statements) if header.published else _RAW_WARNING,
        "key_columns": header.key_columns and ", ".join(header.key_columns),
        "covers": spans and spans_text(spans, zone, len(spans)),
        "max_keys_per_id": header.enforced.keys_per_id,
        "sampled": header.enforced.is_sampled or None,
        "listed_keys": " and ".join(cut_texts(header.enforced.keys)) or None,
        "where": " and ".join(header.enforced.where) or None,
    }


def _kind(sketch: Sketch) -> str:
    scheme = getattr(sketch, "scheme", None)
    return f"{sketch!r}, {scheme}" if scheme else repr(sketch)
