import signal
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from dpsketch_beam.cli.dashboard import dashboard
from dpsketch_beam.errors import DpSketchError


def test_page_holds_every_source_and_nothing_else_from_them(append, row, tmp_path):
    literal = append([row(key="from a file", note="operator only")], "[a].csv")
    append([row(key="from a glob")], "part-0")
    append([row(key="from a folder")])
    out = tmp_path / "page.html"
    dashboard([str(literal), str(tmp_path / "part-*"), str(tmp_path)], out)
    page = out.read_text(encoding="utf-8")
    assert all(f"from a {source}" in page for source in ("file", "glob", "folder"))
    assert "operator only" not in page
    assert tmp_path.name not in page


def test_bad_input_leaves_the_old_page(tmp_path):
    (sketch := tmp_path / "day.sketch").write_bytes(b"DPSKETCH")
    (out := tmp_path / "page.html").write_text("<!doctype html>old")
    with pytest.raises(DpSketchError, match="sketch file"):
        dashboard([str(sketch)], out)
    assert out.read_text() == "<!doctype html>old"


def test_folder_without_results_is_refused(tmp_path):
    with pytest.raises(DpSketchError, match="no results files"):
        dashboard([str(tmp_path)], tmp_path / "page.html")


def test_results_are_never_overwritten(append, row):
    path = append([row()])
    with pytest.raises(DpSketchError, match="would replace"):
        dashboard([str(path)], path)


def test_serves_at_the_printed_address_until_interrupted(tmp_path):
    program = (
        "import signal, typer; from dpsketch_beam.cli.dashboard import dashboard;"
        # A test run in the background inherits an ignored SIGINT.
        "signal.signal(signal.SIGINT, signal.default_int_handler); typer.run(dashboard)"
    )
    command = [sys.executable, "-c", program, tmp_path, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            [url] = [word for word in process.stderr.readline().split() if "://" in word]
            connection = HTTPConnection(urlsplit(url).netloc)
            connection.request("GET", "/")
            assert b"Distinct counts</h1>" in connection.getresponse().read()
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_results_and_the_page_can_be_in_a_bucket(append, row, s3_bucket):
    s3_bucket.put("results/a.jsonl", append([row(key="from a bucket")]).read_bytes())
    dashboard([f"{s3_bucket.url}/results"], f"{s3_bucket.url}/page.html")
    assert b"from a bucket" in s3_bucket.get("page.html")
    s3_bucket.put("report/public/results.jsonl", s3_bucket.get("results/a.jsonl"))
    dashboard([f"{s3_bucket.url}/report"], f"{s3_bucket.url}/report.html")
    assert s3_bucket.get("report.html") == s3_bucket.get("page.html")
    with pytest.raises(DpSketchError, match="local files only"):
        dashboard([f"{s3_bucket.url}/results"], port=0)


def test_a_report_s_folder_means_its_public_rows(append, row, tmp_path):
    for part in ("public", "raw"):
        (tmp_path / part).mkdir()
        append([row(key=f"from {part}")], f"{part}/results.jsonl")
    dashboard([str(tmp_path)], tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert ("from public" in page, "from raw" in page) == (True, False)
