"""Serves the live page, to this machine only."""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from dpsketch_beam.dashboard.columns import columns_of_files
from dpsketch_beam.dashboard.page import live_page
from dpsketch_beam.dashboard.payloads import page_json, results_json
from dpsketch_beam.dashboard.sources import ResultsWatcher
from dpsketch_beam.dashboard.views import View, build_views
from dpsketch_beam.errors import DpSketchError

_LOOPBACK = "127.0.0.1"
_DATA_ROUTES: dict[str, Callable[[list[View], list[str], list[str]], str]] = {
    "/page.json": page_json,
    "/results.json": results_json,
}


class DashboardServer(ThreadingHTTPServer):
    """Bad input is refused at the start; a file that goes bad later is reported on the page."""

    def __init__(self, sources: Sequence[str], port: int) -> None:
        self.page = live_page()
        self._lock = threading.Lock()
        self._watcher = ResultsWatcher(sources)
        self._watcher.refresh()
        if self._watcher.problems:
            raise DpSketchError(self._watcher.problems[0])
        self._replies: dict[str, tuple[bytes, str]] = {}
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise DpSketchError(
                f"cannot serve on port {port}: {error.strerror}. "
                "Choose another with --port, or any free one with --port 0."
            ) from None

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_port}/"

    def current_data(self, route: str) -> tuple[bytes, str]:
        """Give a route's data as the files are now, and its ETag."""
        with self._lock:
            watcher = self._watcher
            if watcher.refresh():
                self._replies.clear()
            if route not in self._replies:
                views = build_views(columns_of_files(watcher.results))
                body = _DATA_ROUTES[route](views, watcher.problems, watcher.unfinished).encode()
                self._replies[route] = body, f'"{hashlib.sha256(body).hexdigest()}"'
            return self._replies[route]


class _Handler(BaseHTTPRequestHandler):
    server: DashboardServer

    def handle(self) -> None:
        # A tab that closes in the middle of a reply is no error.
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        # Any other name is a web site that has pointed its own domain at this machine.
        # The port is not compared, since an SSH tunnel changes it.
        if self.headers.get("Host", "").partition(":")[0].lower() not in (_LOOPBACK, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open {self.server.url} instead")
        elif path == "/":
            self._reply(self.server.page, "text/html; charset=utf-8")
        elif path in _DATA_ROUTES:
            body, etag = self.server.current_data(path)
            self._reply(body, "application/json", etag)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _reply(self, body: bytes, content_type: str, etag: str | None = None) -> None:
        if etag and etag == self.headers.get("If-None-Match"):
            self.send_response(HTTPStatus.NOT_MODIFIED)
            self.end_headers()
            return
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        # The page carries the rest of its policy; this directive works only as a header.
        self.send_header("Content-Security-Policy", "frame-ancestors 'none'")
        if etag:
            self.send_header("ETag", etag)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing: the page polls every second."""
