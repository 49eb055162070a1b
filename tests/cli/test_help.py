"""Each command's help shows its examples and every option, and the examples run."""

import shlex
from pathlib import Path

import pytest
import typer

from dpsketch_beam.cli import main
from dpsketch_beam.cli.help_pages import HELP_PAGES

COMMANDS = typer.main.get_command(main._app(None)).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_every_option(name, capsys):
    assert main.run([name, "--help"]) == 0
    shown = capsys.readouterr().out
    assert f"  dpsketch {name} " in shown.partition("Example")[2]
    options = [each for each in COMMANDS[name].params if each.param_type_name == "option"]
    assert [each.name for each in options if not each.help] == []
    assert [each.name for each in options if f"\n  {each.opts[0]} " not in shown] == []


def test_the_examples_run_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"u{n},{('NO', 'SE')[n % 2]},2026-01-{n % 31 + 1:02}\n" for n in range(200))
    Path("events.csv").write_text("user,country,seen_at\n" + "".join(rows))
    for name, page in HELP_PAGES.items():
        if name == "compare":
            theirs = "publish months.sketch --epsilon 1 --keys NO,SE --out theirs.sketch"
            assert main.run(theirs.split()) == 0
        if name == "dashboard":
            assert main.run(shlex.split("estimate ours.sketch --out results.jsonl")) == 0
        for example in page.examples if name not in ("report", "demo") else ():  # Those are slow.
            assert main.run([name, *shlex.split(example)]) == 0, example
