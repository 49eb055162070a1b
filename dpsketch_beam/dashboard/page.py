"""Assembles the page: one HTML document that holds its own scripts and styles."""

import base64
import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from string import Template

from dpsketch_beam.dashboard.reader import read_results
from dpsketch_beam.dashboard.results import Result
from dpsketch_beam.dashboard.views import build_views
from dpsketch_beam.storage import places

_STYLES = ("vendor-uplot-1.6.32.min.css", "page.css")
# Joined in this order into one module, so each file sees the names of those before it.
_SCRIPTS = (
    "vendor-uplot-1.6.32.min.js", "text.js", "keys.js", "chart.js", "bars.js", "table.js",
    "tiles.js", "app.js",
)  # fmt: skip


def page_data(
    results: Sequence[Result], problems: Sequence[str] = (), unfinished: Sequence[str] = ()
) -> str:
    """What the page shows, as JSON that cannot close the script element that holds it."""
    data = {"views": build_views(results), "problems": problems, "unfinished": unfinished}
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def write_page(files: Sequence[places.Place], out: places.Place) -> int:
    """Write one self-contained page of these results files. Gives the number of their rows."""
    results = [result for file in files for result in read_results(file).results]
    page = standalone_page(results)
    with places.whole_file(out) as file:
        file.write(page)
    return len(results)


def standalone_page(results: Sequence[Result]) -> bytes:
    """A page that holds the results and may make no request."""
    return page_of_data(page_data(results))


def page_of_data(data: str) -> bytes:
    """`data` is in the form of `page_data`."""
    return _page(data, connect_source="'none'")


def live_page() -> bytes:
    """A page that keeps asking its own server for `page_data`."""
    return _page("null", connect_source="'self'")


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
