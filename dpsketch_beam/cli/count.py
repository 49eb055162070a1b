"""`dpsketch count`: event files to private estimates."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from dpsketch_beam.accounts.ledger_entry import LedgerEntry, new_entry
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.destination import Destination
from dpsketch_beam.cli.event_input import EventInput, quiet_beam, spelled_as_in_files
from dpsketch_beam.cli.output import OutputFormat
from dpsketch_beam.cli.recording import Recording
from dpsketch_beam.cli.templates import SECRET_HASH_SKETCHES, Family, make_template
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.secret_key import SecretKey
from dpsketch_beam.periods import format_instant, parse_span
from dpsketch_beam.privacy.parameters import check_delta
from dpsketch_beam.release.groups import Listing, check_listed_size, listed_keys
from dpsketch_beam.release.layout import layout_of
from dpsketch_beam.release.plan import Plan, counting_template, make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.storage.cuts import filter_texts
from dpsketch_beam.storage.results import RowLabels, json_lines, rows_of


@o.reads_events
def count(
    context: typer.Context,
    events: o.EventsArgument,
    id_column: o.IdColumn,
    epsilon: o.Epsilon,
    key: o.KeyColumns = None,
    time: o.TimeColumns = None,
    window: o.WindowOption = None,
    every: o.Every = None,
    timezone: o.Timezone = "UTC",
    rollup: o.Rollup = False,
    protect: o.Protect = None,
    delta: o.Delta = o.DEFAULT_DELTA,
    noise: o.NoiseOption = None,
    keys: o.KeysOption = None,
    start: o.Start = None,
    end: o.End = None,
    max_keys_per_id: Annotated[
        str | None,
        typer.Option(metavar="N|auto", help="Count an id in at most this many keys a window."),
    ] = None,
    max_windows_per_id: Annotated[
        str | None, typer.Option(metavar="N|auto", help="Count an id in at most this many windows.")
    ] = None,
    assume_keys_per_id: o.AssumeKeysPerId = None,
    running: Annotated[
        bool, typer.Option("--running", help="Ids so far after each window, under one epsilon.")
    ] = False,
    form: o.FormatOption = OutputFormat.TABLE,
    out: o.ResultsOut = None,
    family: Annotated[
        Family,
        typer.Option("--sketch", metavar="NAME", help="kor, hll, kmv, fm85, lpca or adaptive."),
    ] = Family.KOR,
    buckets: Annotated[
        int | None, typer.Option(help="The sketch's size. For kor, 1048576 by default.")
    ] = None,
    seed: o.Seed = None,
    key_file: o.KeyFile = None,
    weight: o.WeightColumn = None,
    shards: o.Shards = None,
    ledger: o.LedgerPath = None,
    budget: o.BudgetOption = None,
    refresh: o.Refresh = False,
) -> None:
    """Count distinct ids in event files, privately. With arguments after --, it runs on Beam."""
    span, columns = parse_span(start, end, timezone), tuple(key or ())
    _check_usage(context.params, has_span=span is not None)
    lists = [sorted(set(spelled_as_in_files(each))) for each in o.parse_keys(keys, len(columns))]
    given_keys = lists if len(lists) > 1 else next(iter(lists), None)
    source = EventInput(context.params, value=weight)
    layout = layout_of(source.period, every, span)
    check_listed_size(given_keys, columns, layout, span)
    request = Request(
        epsilon,
        delta and check_delta(delta),
        protect=protect,
        noise=noise,
        listing=Listing(listed_keys(given_keys, columns, rollup), span),
        max_keys_per_id=o.parse_bound(max_keys_per_id, "--max-keys-per-id"),
        max_windows_per_id=o.parse_bound(max_windows_per_id, "--max-windows-per-id"),
        assume_keys_per_id=assume_keys_per_id,
    )
    # A ledger knows a request by these, so an option that was not given is left out of them.
    options: dict[str, Any] = {"keys": given_keys, "max_keys_per_id": None}
    options |= request.settings() | {"delta": request.delta}
    options |= dict(zip(("start", "end"), map(format_instant, span or ()), strict=False))
    options |= {name: value for name, value in (("every", every), ("rollup", rollup)) if value}
    settings = {"buckets": buckets, "seed": seed, "weight": weight}
    source.check_listed(lists)
    where = filter_texts(source.columns.where, source.columns.id)

    with tempfile.TemporaryDirectory(prefix="dpsketch-") as folder:
        template = _template(family, settings, key_file, Path(folder))
        shape = Shape(
            template,
            bool(columns),
            layout,
            Measure.TOTAL if running else Measure.ESTIMATE,
            columns,
            rollup,
            has_ids=True,
            is_drawn_at_once=True,
        )
        plan = make_plan(request, shape)
        destination = Destination.checked(form, out, [*source.paths, ledger])

        def draw_here() -> bytes:
            return RowLabels.of(plan, span, timezone, where).rows(source.release(plan)).json_lines()

        def draw_in_beam() -> bytes:
            with quiet_beam():
                from dpsketch_beam import transforms

                kind = transforms.RunningDistinct if running else transforms.CountDistinct
                counting = kind.FromBatches(
                    **source.batch_columns(),
                    **options,
                    weight=source.value_column,
                    sketch=template,
                    shards=shards or source.id_shards(),
                    record=Path(folder, "record"),
                )
                results = Path(folder, "results.jsonl")
                writing = transforms.WriteEstimates(results, timezone=timezone)
                source.run([counting, writing], context.obj)
                # The rows were filtered before they came to the transforms, which cannot say so.
                stated = {"where": " and ".join(where)} if where else {}
                rows = (row | stated for row in rows_of(results.read_bytes()))
                return "".join(json_lines(rows)).encode()

        draw = draw_in_beam if context.obj else draw_here
        asked = {"command": "count", "sketch": family, "running": running}
        entry = _entry(asked | source.description() | options | settings, plan, source.clock)
        destination.send_recorded(Recording(ledger, budget, refresh).release(entry, draw, []))


def _entry(asked: dict[str, Any], plan: Plan, clock: str) -> LedgerEntry:
    columns, guarantee = plan.shape.key_columns or (), plan.budget.guarantee
    is_one_column = len(columns) == 1 and not plan.shape.rollup
    keys = plan.listing.keys if is_one_column else None
    coverage = Coverage(keys, plan.listing.span, ", ".join(columns), clock)
    return new_entry(asked, guarantee.epsilon, guarantee.delta, coverage, per_id=plan.budget.per_id)


def _check_usage(given: dict[str, Any], has_span: bool) -> None:
    family, window = Family(given["family"]), given["window"]
    if family in (Family.LINEAR_KOR, Family.SJLT):
        raise DpSketchError(f"--sketch {family} is for `dpsketch sketch`. Count with kor or hll.")
    if given["keys"] and not given["key"]:
        raise DpSketchError("--keys needs --key, the column that holds them.")
    if has_span and not given["time"]:
        raise DpSketchError("--start and --end need --time, the column of event times.")
    if given["time"] and not window and not has_span:
        raise DpSketchError("--time needs --window, such as 1d or all.")
    if not given["running"]:
        return
    if not has_span or window in (None, "all"):
        raise DpSketchError("--running needs --time, --window, --start and --end.")
    if family != Family.KOR:
        raise DpSketchError("--running works with --sketch kor alone.")
    if given["max_windows_per_id"] or given["every"]:
        raise DpSketchError(
            "--running covers every window. Leave out --max-windows-per-id and --every."
        )


def _template(
    family: Family, settings: dict[str, Any], key_file: Path | None, scratch: Path
) -> Any:
    if family not in SECRET_HASH_SKETCHES:
        if settings["buckets"] is None:
            settings = settings | {"buckets": counting_template().parameters["buckets"]}
        return make_template(family, key_file=key_file, **settings)
    # The throwaway key goes in a file, so that other worker processes can read it.
    if key_file is None:
        key_file = scratch / "key"
        SecretKey.generate().save(key_file)
    # Each group is built for its own share of epsilon; this one only turns downsampling on.
    return make_template(family, key_file=key_file, epsilon=1.0, **settings)
