"""`dpsketch sketch`: event files to a file of raw sketches."""

from typing import Annotated, Any

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.event_input import EventInput, quiet_beam
from dpsketch_beam.cli.sketch_paths import prepare_output
from dpsketch_beam.cli.templates import Family, make_template
from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period, format_instant, parse_span
from dpsketch_beam.storage.cuts import filter_texts
from dpsketch_beam.storage.regrouping import ALL


@o.reads_events
def sketch(
    context: typer.Context,
    events: o.EventsArgument,
    id_column: o.IdColumn,
    out: o.Out,
    key: o.KeyColumns = None,
    time: o.TimeColumns = None,
    window: o.WindowOption = None,
    timezone: o.Timezone = "UTC",
    start: o.Start = None,
    end: o.End = None,
    max_keys_per_id: Annotated[
        int | None, typer.Option(min=1, help="Keep an id in at most this many keys a window.")
    ] = None,
    family: Annotated[
        Family, typer.Option("--sketch", metavar="NAME", help=f"One of {', '.join(Family)}.")
    ] = Family.KOR,
    buckets: o.Buckets = None,
    seed: o.Seed = None,
    weight: o.WeightColumn = None,
    key_file: o.KeyFile = None,
    epsilon: Annotated[
        float | None,
        typer.Option(help="Secret-hash sketches: downsample for a release at this epsilon."),
    ] = None,
    min_cardinality: Annotated[
        int | None, typer.Option(help="Secret-hash sketches: promise this many ids at release.")
    ] = None,
    feature: Annotated[str | None, typer.Option(metavar="COL", help="SJLT: the feature.")] = None,
    value: Annotated[
        str | None, typer.Option(metavar="COL", help="SJLT: the value; 1 a row by default.")
    ] = None,
    dimension: Annotated[int | None, typer.Option(help="SJLT: 1024 by default.")] = None,
    sparsity: Annotated[int | None, typer.Option(help="SJLT: 4 by default.")] = None,
    l1_bound: Annotated[
        float | None, typer.Option(help="SJLT: clip each id to this total; 1 by default.")
    ] = None,
) -> None:
    """Store raw sketches of event files. Spends nothing. Arguments after -- go to Beam."""
    template = make_template(
        family,
        buckets=buckets,
        seed=seed,
        weight=weight,
        key_file=key_file,
        epsilon=epsilon,
        min_cardinality=min_cardinality,
        dimension=dimension,
        sparsity=sparsity,
        l1_bound=l1_bound,
    )
    if (family == Family.SJLT) != (feature is not None) or (value and not feature):
        raise DpSketchError(
            "--sketch sjlt needs --feature, and only it takes --feature or --value."
        )
    if time and not window:
        raise DpSketchError("--time needs --window, such as 1d or all.")
    enforced = _enforced(context.params)
    source = EventInput(context.params, value=value or weight)
    prepare_output(out, published=False)
    columns = source.batch_columns() | enforced
    if source.period is None and start is None:
        columns["time"] = None
    with quiet_beam():
        from dpsketch_beam.transforms import BuildSketch, BuildVectorSketch
        from dpsketch_beam.transforms.write_sketches import WriteSketchesOfFiles

        if family == Family.SJLT:
            columns |= {"feature": source.feature_column, "value": source.value_column}
        else:
            columns |= {"weight": source.value_column}
        kind = BuildVectorSketch if family == Family.SJLT else BuildSketch
        writing = WriteSketchesOfFiles(
            out, source.provenance(), filter_texts(source.columns.where, source.columns.ids)
        )
        source.run([kind.FromBatches(template, **columns), writing], context.obj or ())
    tell(f"Wrote {out}. Raw sketches are as sensitive as the ids.")


def _enforced(given: dict[str, Any]) -> dict[str, Any]:
    """Checks the options that leave events out, which the file's header will state."""
    options: dict[str, Any] = {}
    if span := parse_span(given["start"], given["end"], given["timezone"]):
        if not given["time"]:
            raise DpSketchError("--start and --end need --time, the column of event times.")
        period = given["window"] != ALL and Period.parse(given["window"], given["timezone"])
        if period and any(period.window_at(edge).start != edge for edge in span):
            raise DpSketchError(
                f"--start or --end falls inside a window of {period}. Move them to the windows' "
                "edges, or choose a shorter --window."
            )
        options |= zip(("start", "end"), map(format_instant, span), strict=True)
    if given["max_keys_per_id"]:
        if not given["key"]:
            raise DpSketchError("--max-keys-per-id needs --key, the column that holds them.")
        options["max_keys_per_id"] = given["max_keys_per_id"]
    if options and given["family"] == Family.SJLT:
        raise DpSketchError(
            "--sketch sjlt takes no --start, --end or --max-keys-per-id. Choose its rows with "
            "--where, and bound an id with --l1-bound."
        )
    return options
