"""`dpsketch count`: event files to private estimates."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.event_input import EventInput, quiet_beam, spelled_as_in_files
from dpsketch_beam.cli.output import Format, print_recorded
from dpsketch_beam.cli.recording import Recording
from dpsketch_beam.cli.templates import SECRET_HASH_SKETCHES, Family, make_template
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.secret_key import SecretKey
from dpsketch_beam.ledger.accounting import new_entry
from dpsketch_beam.ledger.spending import Coverage
from dpsketch_beam.periods import format_instant, parse_span
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon


@o.reads_events
def count(
    context: typer.Context,
    events: o.Events,
    id_column: o.IdColumn,
    epsilon: o.Epsilon,
    key: o.KeyColumns = None,
    time: o.TimeColumns = None,
    window: o.WindowOption = None,
    timezone: o.Timezone = "UTC",
    delta: o.Delta = o.DEFAULT_DELTA,
    keys: o.Keys = None,
    start: o.Start = None,
    end: o.End = None,
    max_keys_per_id: Annotated[
        int | None, typer.Option(min=1, help="Count an id in at most this many keys a window.")
    ] = None,
    max_windows_per_id: Annotated[
        int | None, typer.Option(min=1, help="Count an id in at most this many windows.")
    ] = None,
    running: Annotated[
        bool, typer.Option("--running", help="Ids so far after each window, under one epsilon.")
    ] = False,
    form: o.FormatOption = Format.TABLE,
    family: Annotated[
        Family, typer.Option("--sketch", metavar="kor|hll|kmv|fm85|lpca|adaptive")
    ] = Family.KOR,
    buckets: o.Buckets = None,
    seed: o.Seed = None,
    key_file: o.KeyFile = None,
    weight: o.WeightColumn = None,
    ledger: o.LedgerPath = None,
    budget: o.Budget = None,
    refresh: o.Refresh = False,
) -> None:
    """Count distinct ids in event files, privately. Arguments after -- go to Beam."""
    span, listed = parse_span(start, end, timezone), o.parse_keys(keys)
    public_keys = listed and sorted(set(spelled_as_in_files(listed)))
    privacy: dict[str, Any] = {
        "epsilon": check_epsilon(epsilon),
        "delta": delta and check_delta(delta),
        "keys": public_keys,
        "max_keys_per_id": max_keys_per_id,
    }
    if span:
        privacy["start"], privacy["end"] = map(format_instant, span)
    if max_windows_per_id:
        privacy["max_windows_per_id"] = max_windows_per_id
    _check_usage(privacy, family, running, key, time, window)
    source = EventInput(context.params, value=weight)
    settings = {"buckets": buckets, "seed": seed, "weight": weight}

    def draw() -> bytes:
        with tempfile.TemporaryDirectory(prefix="dpsketch-") as folder, quiet_beam():
            template = _template(family, settings, key_file, Path(folder))
            from dpsketch_beam import transforms

            kind = transforms.RunningDistinct if running else transforms.CountDistinct
            columns: dict[str, Any] = source.batch_columns() | {"weight": source.value_column}
            results = Path(folder, "results.jsonl")
            steps = [
                kind.FromBatches(**columns, **privacy, sketch=template),
                transforms.WriteEstimates(results, timezone=timezone),
            ]
            source.run(steps, context.obj or ())
            return results.read_bytes()

    request = {"command": "count", "sketch": family, "running": running}
    request |= source.description() | privacy | settings
    is_public = (key is None or public_keys) and (source.period is None or span)
    clock = f"{', '.join(time)} in {timezone}" if time else ""
    coverage = Coverage(
        tuple(public_keys) if public_keys else None, span, ", ".join(key or ()), clock
    )
    entry = new_entry(request, epsilon, 0.0 if is_public else delta, coverage)
    print_recorded(Recording(ledger, budget, refresh).release(entry, draw, []), form)


def _check_usage(
    privacy: dict[str, Any],
    family: Family,
    running: bool,
    key: list[str] | None,
    time: list[str] | None,
    window: str | None,
) -> None:
    has_span, is_windowed = "start" in privacy, window not in (None, "all")
    if family in (Family.LINEAR_KOR, Family.SJLT):
        raise DpSketchError(f"--sketch {family} is for `dpsketch sketch`. Count with kor or hll.")
    if privacy["keys"] and key is None:
        raise DpSketchError("--keys needs --key, the column that holds them.")
    if has_span and time is None:
        raise DpSketchError("--start and --end need --time, the column of event times.")
    if time and not window and not has_span:
        raise DpSketchError("--time needs --window, such as 1d or all.")
    if running and not (has_span and is_windowed):
        raise DpSketchError("--running needs --time, --window, --start and --end.")
    if running and family != Family.KOR:
        raise DpSketchError("--running works with --sketch kor alone.")
    if running and "max_windows_per_id" in privacy:
        raise DpSketchError("--running covers every window. Leave out --max-windows-per-id.")


def _template(
    family: Family, settings: dict[str, Any], key_file: Path | None, scratch: Path
) -> Any:
    if family not in SECRET_HASH_SKETCHES:
        return make_template(family, key_file=key_file, **settings)
    if key_file is None:  # A throwaway key, in a file so that other worker processes can read it.
        key_file = scratch / "key"
        SecretKey.generate().save(key_file)
    # Each group is built for its own share of epsilon; this one only turns downsampling on.
    return make_template(family, key_file=key_file, epsilon=1.0, **settings)
