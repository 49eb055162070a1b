"""`dpsketch dashboard`: released results as a web page."""

import contextlib
from typing import Annotated

import typer

from dpsketch_beam.dashboard.page import write_page
from dpsketch_beam.dashboard.server import DashboardServer
from dpsketch_beam.dashboard.sources import find_files
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage import places

_PAGE_START = b"<!doctype html>"


def dashboard(
    results: Annotated[
        list[str],
        typer.Argument(
            help="A report's folder, or files, globs or folders of JSON or CSV results."
        ),
    ],
    out: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Write one self-contained HTML file instead of serving."),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Port on 127.0.0.1; 0 picks a free one.")
    ] = 8050,
) -> None:
    """Chart released results in a browser. Spends no epsilon."""
    if out is None:
        _serve(results, port)
    else:
        _write(results, out)


def _serve(sources: list[str], port: int) -> None:
    with DashboardServer(sources, port) as server, contextlib.suppress(KeyboardInterrupt):
        typer.echo(f"Serving the dashboard at {server.url} (Ctrl+C stops it)", err=True)
        server.serve_forever()


def _write(sources: list[str], out: str) -> None:
    files = find_files(sources)
    if places.is_file(out) and places.size(out) and not _is_page(out):
        raise DpSketchError(
            f"--out {out} would replace a file that is no web page. Choose another name."
        )
    typer.echo(f"Wrote {out} from {write_page(files, out):,} result rows", err=True)


def _is_page(path: str) -> bool:
    with places.open_file(path) as file:
        return file.read(len(_PAGE_START)).lower() == _PAGE_START
