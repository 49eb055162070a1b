"""A page for metrics that gain one window for every key at a time, as a report's do."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from dpsketch_beam.dashboard.columns import columns_of_files
from dpsketch_beam.dashboard.page import _standalone_page
from dpsketch_beam.dashboard.results import Figures, Result


class GrowingView(NamedTuple):
    windows: Sequence[Result]
    keys: Sequence[Result]
    figures: Sequence[Sequence[str]]


def page_of_growing_views(views: Sequence[GrowingView]) -> bytes:
    results = [
        window._replace(
            key=each.key, figures=Figures._make([*json.loads(f"[{text}]"), *[None] * 6])
        )
        for view in views
        for window, texts in zip(view.windows, view.figures, strict=True)
        for each, text in zip(view.keys, texts, strict=True)
    ]
    return _standalone_page(columns_of_files([results]))
