"""Runs each page's `python` and `sh` blocks, in order, in a folder that holds the demo's data.

A `toml` block that starts with a file's name is saved. A `text` block right after a block that
ran is its output, and each line must be printed, but for its numbers.
"""

import contextlib
import re
import shlex
from pathlib import Path

import pytest

from audit.cases import CASES
from dpsketch_beam.cli.demo import flights_file
from dpsketch_beam.cli.main import run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```(python|sh|toml(?=\n# \S+\.toml\n))\n(.*?)^```(?:\n\n```text\n(.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)
LINK = re.compile(r"\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)")


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    assert program == "dpsketch", "an `sh` block holds only dpsketch commands; use `bash`"
    with contextlib.ExitStack() as stack:
        if ">" in words:
            *words, _, target = words
            stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(target, "w"))))
        assert run(words) == 0, line


def run_block(language, code, names):
    if language == "python":
        exec(compile(code, "<page>", "exec"), names)
    elif language == "toml":
        Path(code.split()[1]).write_text(code)
    else:
        for line in code.replace("\\\n", " ").splitlines():
            if line and not line.startswith("#"):
                run_command(line)


def without_numbers(text):
    return " ".join(re.sub(r"\d+([,.]\d+)*", "0", text).split())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_every_block_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("demo-output").mkdir()
    Path("demo-output/flights.csv.zip").symlink_to(flights_file())
    names = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(page.read_text()):
        run_block(language, code, names)
        printed = without_numbers("\n".join(capsys.readouterr()))
        for line in shown.splitlines():
            assert line == "..." or without_numbers(line) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    linked = {ROOT / path for path, _ in LINK.findall(PAGES[0].read_text())}
    assert set(PAGES[1:]) <= linked


def test_every_check_that_the_privacy_page_names_exists():
    page = (ROOT / "docs/reference/privacy.md").read_text()
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    tests, rows = re.findall(r"`(test_\w+)`", page), re.findall(r'"([^"\n]+)"(?=.*\|$)', page, re.M)
    assert tests
    assert rows
    assert [name for name in tests if f"def {name}(" not in source] == []
    assert set(rows) - {case.name for case in CASES} == set()
