import json
import shlex
from typing import NamedTuple

import pytest

from dpsketch_beam.cli.main import run


class Done(NamedTuple):
    out: str
    err: str

    @property
    def rows(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def counts(self):
        return {
            (row["key"], row["window_start"] and row["window_start"][:10]): round(row["estimate"])
            for row in self.rows
        }


@pytest.fixture
def dpsketch(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder whose events.csv has 10, 20 and 30 ids a site on three days.

    Sunday the 6th ends a week. Site b's ids are site a's plus 5.
    """
    monkeypatch.chdir(tmp_path)
    rows = [
        f"{person + 5 * (site == 'b')},{site},2013-01-0{day}T12:00:00Z"
        for day in (5, 6, 7)
        for site in "ab"
        for person in range(10 * (day - 4))
    ]
    (tmp_path / "events.csv").write_text("\n".join(["user,site,seen", *rows, "NA,a,2013-01-05\n"]))

    def command(line, status=0):
        found, done = run(shlex.split(line)), Done(*capsys.readouterr())
        assert found == status, done.err
        assert "Traceback" not in done.err
        return done

    return command


@pytest.fixture
def refused(dpsketch, tmp_path):
    """Runs a command that must fail with one message, no output and no new or changed file."""

    def files():
        return {
            path: path.read_bytes()
            for path in tmp_path.rglob("*")
            if path.is_file() and "ledger" not in path.name
        }

    def command(line):
        before, done = files(), dpsketch(line, status=2)
        assert (done.out, done.err.count("\n"), files()) == ("", 1, before), done.err
        return done.err

    return command
