"""`dpsketch plan`: how many buckets a target error needs."""

import dataclasses
import math
from typing import Annotated

import typer

from dpsketch_beam.cli import options as o
from dpsketch_beam.cli.output import OutputFormat, print_rows
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.integer_noise import GAUSSIAN
from dpsketch_beam.privacy.shared_noise import SHARED, SharedNoise
from dpsketch_beam.release.groups import MAX_PUBLIC_GROUPS, Listing
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.sizing import RAW, fewest_buckets


def plan(
    epsilon: Annotated[
        float, typer.Option(help="What each sketch, or with --protect each id, spends.")
    ],
    error: Annotated[float, typer.Option(help="The standard error wanted: 0.03 for 3%.")],
    sketches: Annotated[int, typer.Option(help="How many published sketches to combine.")] = 1,
    scheme: Annotated[
        str,
        typer.Option(metavar="symmetric|presampled|raw", help="raw: merge raw, estimate once."),
    ] = "symmetric",
    ids: Annotated[int, typer.Option(help="About how many distinct ids in all.")] = 1_000_000,
    protect: o.Protect = None,
    keys_per_id: Annotated[
        int | None, typer.Option(min=1, help="With --protect id: the keys that an id can be in.")
    ] = None,
    windows_per_id: Annotated[
        int | None, typer.Option(min=1, help="With --protect id: the windows that it can be in.")
    ] = None,
    rows: Annotated[
        int | None,
        typer.Option(min=1, help="With --protect id: the listed groups, if an id is not in all."),
    ] = None,
    delta: o.Delta = o.DEFAULT_DELTA,
    noise: o.NoiseOption = None,
    form: o.FormatOption = OutputFormat.TABLE,
) -> None:
    """Choose the size of KOR sketches. Reads no data."""
    if (protect is None) != (keys_per_id is None and windows_per_id is None):
        raise DpSketchError(
            "--protect id shares epsilon among an id's groups. Give it together with "
            "--keys-per-id, --windows-per-id or both."
        )
    if noise in (GAUSSIAN, SHARED) and scheme != RAW:
        raise DpSketchError(
            f"{noise.title()} noise is for estimates from raw sketches. Give --scheme raw."
        )
    # Only the numbers of groups set the noise, so they stand here as keys.
    groups = (keys_per_id or 1) * (windows_per_id or 1)
    if max(groups, rows or 0) > MAX_PUBLIC_GROUPS:
        raise DpSketchError(f"that makes over {MAX_PUBLIC_GROUPS:,} groups. Narrow them.")
    if rows and (protect is None or rows < groups):
        raise DpSketchError("--rows needs --protect id, and is no less than the groups of one id.")
    rows = rows or groups
    bound = groups if rows > groups else None
    request = Request(epsilon, delta, None, protect, noise, Listing(tuple(range(rows))), bound)
    measure = Measure.ESTIMATE if scheme == RAW else Measure.SKETCH
    shape = Shape(KorSketch(), True, measure=measure, has_ids=True, is_drawn_at_once=True)
    budget = make_plan(request, shape).budget
    found = fewest_buckets(budget, error, sketches, scheme, ids)
    row = dataclasses.asdict(found)
    lines = [f"Use --buckets {found.buckets}. Expect a standard error of {found.error:.2%}."]
    if scheme == RAW:
        mechanism, deviation = budget.noise.mechanism, math.sqrt(budget.noise.variance)
        row |= {"noise": mechanism, "noise_std": round(deviation, 2)}
        lines.append(
            f"{mechanism.title()} noise adds a standard deviation of {deviation:,.1f} cells."
        )
    else:
        lines.append(f"A published sketch takes {found.published_bytes:,} bytes.")
    if isinstance(budget.noise, SharedNoise):
        gaussian = make_plan(dataclasses.replace(request, noise=GAUSSIAN), shape).budget.noise
        each, summed = math.sqrt(gaussian.variance), math.sqrt(budget.noise.sum_variance(rows))
        row |= {"sum_std": round(summed, 2), "gaussian_std": round(each, 2)}
        lines += [
            f"That is for {rows:,} listed rows in one batch, whose sum errs by {summed:,.0f}.",
            f"With --noise gaussian, a row errs by {each:,.1f} and the sum by "
            f"{each * math.sqrt(rows):,.0f}.",
        ]
    if form == OutputFormat.TABLE:
        print("\n".join(lines))
    else:
        print_rows([row], form, list(row))
