"""Writes views as JSON: packed for the page, and spelled out for programs."""

import base64
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dpsketch_beam.dashboard.columns import Floats, Integers
from dpsketch_beam.dashboard.results import PARTS
from dpsketch_beam.dashboard.views import View


def page_json(
    views: Sequence[View],
    problems: Sequence[str] = (),
    unfinished: Sequence[str] = (),
    notices: Sequence[str] = (),
) -> str:
    """Write what the page shows, as JSON that cannot close the script element that holds it."""
    packed = [
        {**view, "rows": {name: _packed(column) for name, column in view["rows"].items()}}
        for view in views
    ]
    return _as_json(views=packed, problems=problems, unfinished=unfinished, notices=notices)


def results_json(views: Sequence[View], problems: Sequence[str], unfinished: Sequence[str]) -> str:
    """Write the answer of the route /results.json, whose fields programs may rely on."""
    return _as_json(views=list(map(_spelled_out, views)), problems=problems, unfinished=unfinished)


def _as_json(**members: object) -> str:
    return json.dumps(members, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _packed(column: Integers | Floats) -> dict[str, object]:
    """Give the column's distinct values and each row's index among them, as base64 of
    little-endian numbers. Estimates come from whole counts, so many of them repeat."""
    encoded = pa.array(column).dictionary_encode()
    values = encoded.dictionary.to_numpy().astype("<f8")
    width = np.min_scalar_type(len(values)).itemsize
    codes = encoded.indices.to_numpy().astype(f"<u{width}") if len(values) > 1 else b""
    return {"values": _base64(values), "codes": _base64(codes), "width": width, "rows": len(column)}


def _base64(buffer: Any) -> str:
    return base64.b64encode(buffer).decode()


def _spelled_out(view: View) -> dict[str, object]:
    """Each series lists its rows as [slot, estimate, low, high, release]. The rows of a lifecycle
    or of cohorts end with their part or their cohort's start."""
    labels, slots, rows = view["labels"][0], view["slots"], view["rows"]
    blank = np.full(len(rows["slot"]), np.nan)
    cells: list[list[Any]] = [
        [None if math.isnan(value) else value for value in rows.get(name, blank).tolist()]
        for name in ("slot", "estimate", "low", "high", "release")
    ]
    cells[-1] = [release and int(release) for release in cells[-1]]
    if labels["count"] in ("lifecycle", "cohorts"):
        names, column = (view["cohorts"], "cohort") if view["cohorts"] else (PARTS, "part")
        cells.append([names[int(index)] for index in rows[column]])
    by_series: list[list[object]] = [[] for _ in view["series"]]
    for series, row in zip(rows["series"], zip(*cells, strict=True), strict=True):
        by_series[int(series)].append(row)
    whole = [index for index, slot in enumerate(slots) if not slot["partial"]]
    latest = whole[-1] if whole else max(len(slots) - 1, 0)
    metric = {"name": "metric", "order": "metric_order", "report": "title", "kind": "count"}
    return {
        **{name: value for name, value in view.items() if name != "rows"},
        **{name: labels[name] for name in ("running", "epsilon", "delta", "unit", "guarantee")},
        "metric": {name: labels[field] for name, field in (metric | {"every": "every"}).items()},
        "sampled": any(each["sampled"] for each in view["labels"]),
        "latest": latest,
        "compared": slots[latest]["compared"] if slots else None,
        "series": [
            {**series, "rows": own} for series, own in zip(view["series"], by_series, strict=True)
        ],
    }
