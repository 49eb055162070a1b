"""A page for metrics that gain one window for every key at a time, as a report's do.

It is the page that `standalone_page` gives for the same rows. But it looks only at one key and one
window of each metric, and takes the other figures as text, so it stays quick as they grow.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

from dpsketch_beam.dashboard.page import page_of_data
from dpsketch_beam.dashboard.results import Result
from dpsketch_beam.dashboard.views import build_views


class GrowingView(NamedTuple):
    windows: Sequence[Result]
    """One key's results, in the order of time."""
    keys: Sequence[Result]
    """One window's results."""
    figures: Sequence[Sequence[str]]
    """By window and then by key, in those orders: estimate, low and high, as JSON with commas."""


def page_of_growing_views(views: Sequence[GrowingView]) -> bytes:
    texts = ",".join(map(_view_text, views))
    data = f'{{"views":[{texts}],"problems":[],"unfinished":[]}}'
    return page_of_data(data.replace("<", "\\u003c"))


def _view_text(growing: GrowingView) -> str:
    (view,) = build_views([*growing.windows, *growing.keys])
    places = sorted(range(len(growing.keys)), key=lambda at: repr(growing.keys[at].key))
    by_key = list(zip(*growing.figures, strict=True))
    rows = ",".join(f"[{slot},%s,null]" for slot in range(len(growing.windows)))
    series = ",".join(
        _with_last(each, "rows", f"[{rows % by_key[place]}]")
        for each, place in zip(view["series"], places, strict=True)
    )
    return _with_last(view, "series", f"[{series}]")


def _with_last(fields: object, name: str, text: str) -> str:
    """An object as JSON, with this text as the value of one field."""
    assert isinstance(fields, dict)
    others = {field: value for field, value in fields.items() if field != name}
    return f'{json.dumps(others, separators=(",", ":"), allow_nan=False)[:-1]},"{name}":{text}}}'
