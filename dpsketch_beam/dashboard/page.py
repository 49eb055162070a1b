"""Assembles the page: one HTML document that holds its own scripts and styles."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import resources
from string import Template

import pyarrow as pa

from dpsketch_beam.dashboard.columns import ResultColumns, columns_of_files, columns_of_table
from dpsketch_beam.dashboard.payloads import page_json
from dpsketch_beam.dashboard.reader import read_results
from dpsketch_beam.dashboard.views import build_views
from dpsketch_beam.storage import places

_STYLES = ("vendor-uplot-1.6.32.min.css", "page.css")
# The scripts are joined in this order into one module, so each sees the names of those before it.
_SCRIPTS = (
    "vendor-uplot-1.6.32.min.js", "text.js", "dates.js", "data.js", "state.js", "measures.js",
    "scene.js", "range.js", "keys.js", "chart.js", "lines.js", "lifecycle.js", "cohorts.js",
    "bars.js", "table.js", "download.js", "tiles.js", "captions.js", "privacy.js", "app.js",
)  # fmt: skip


def page_of_table(rows: pa.Table, notices: Sequence[str] = ()) -> bytes:
    """Make a page that holds these result rows, with the `notices` at its top.

    Each field is a column. Times are ISO text, `by` is JSON text, and text may be
    dictionary-encoded.
    """
    return _standalone_page(columns_of_table(rows), notices)


def write_page(files: Sequence[places.Place], out: places.Place) -> int:
    """Write a page that holds these results files, and count their rows."""
    results = [read_results(file).results for file in files]
    page = _standalone_page(columns_of_files(results))
    with places.whole_file(out) as file:
        file.write(page)
    return sum(map(len, results))


def live_page() -> bytes:
    """Make a page that keeps asking its own server for the data."""
    return _page("null", connect_source="'self'")


def _standalone_page(columns: ResultColumns, notices: Sequence[str] = ()) -> bytes:
    return _page(page_json(build_views(columns), notices=notices), connect_source="'none'")


def _page(data: str, connect_source: str) -> bytes:
    style = "\n".join(map(_asset, _STYLES))
    script = "\n".join(map(_asset, _SCRIPTS))
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        f"connect-src {connect_source}; img-src data:; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'"
    )
    licence = _asset("vendor-uplot-LICENSE.txt")
    template = Template(_asset("page.html"))
    page = template.substitute(
        policy=policy, style=style, script=script, data=data, licence=licence
    )
    return page.encode()


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
