"""`dpsketch plan`: how many buckets a target error needs."""

import dataclasses
from typing import Annotated

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import Format, print_rows
from dpsketch_beam.sketches.kor.sizing import plan_buckets


def plan(
    epsilon: Annotated[float, typer.Option(help="The privacy that each sketch will spend.")],
    error: Annotated[float, typer.Option(help="The standard error wanted: 0.03 for 3%.")],
    sketches: Annotated[int, typer.Option(help="How many published sketches to combine.")] = 1,
    scheme: Annotated[
        str,
        typer.Option(metavar="symmetric|presampled|raw", help="raw: merge raw, estimate once."),
    ] = "symmetric",
    ids: Annotated[int, typer.Option(help="About how many distinct ids in all.")] = 1_000_000,
    form: o.FormatOption = Format.TABLE,
) -> None:
    """Choose the size of KOR sketches. Reads no data."""
    found = plan_buckets(epsilon, error, sketches, scheme=scheme, ids=ids)
    if form == Format.TABLE:
        print(f"Use --buckets {found.buckets}. Expect a standard error of {found.error:.2%}.")
        print(f"A published sketch takes {found.published_bytes:,} bytes.")
    else:
        row = dataclasses.asdict(found)
        print_rows([row], form, list(row))
