"""Runs each page's `python` and `sh` blocks, in order, in a folder that holds the demo's data."""

import contextlib
import re
import shlex
from pathlib import Path

import pytest

from dpsketch_beam.cli.demo import flights_file
from dpsketch_beam.cli.main import run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)")


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    assert program == "dpsketch", "an `sh` block holds only dpsketch commands; use `bash`"
    with contextlib.ExitStack() as stack:
        if ">" in words:
            *words, _, target = words
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(target, "w"))))
        assert run(words) == 0, line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_every_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("demo-output").mkdir()
    Path("demo-output/flights.csv.zip").symlink_to(flights_file())
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line and not line.startswith("#"):
                run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
