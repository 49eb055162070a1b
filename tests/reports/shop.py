"""A report in a folder of its own, and the exact counts that its rows stand for."""

import json
from datetime import date, timedelta

from dpsketch_beam.cli.main import run

START = date(2025, 1, 1)
HEAD = """title = "Shop"
folder = "out"

[events]
files = "events/{date}/*.csv"
id = "user"
time = "seen"

[privacy]
epsilon = 2.0
delta = 1e-6
start = 2025-01-01
end = 2025-01-11

[keys]
country = ["NO", "SE"]
"""


def metric(name, count, window, **more):
    fields = {"name": name, "count": count, "window": window, **more}
    return "\n[[metric]]\n" + "".join(f"{at} = {json.dumps(fields[at])}\n" for at in fields)


def ratio(of, to, name="Share"):
    return f'\n[[metric]]\nname = "{name}"\ncount = "ratio"\nof = "{of}"\nto = "{to}"\n'


METRICS = (
    metric("Daily", "active", "1d", by=["country"])
    + metric("Rolling", "active", "3d", every="1d", share=2)
    + metric("New", "new", "1d", by=["country"])
    + metric("Total", "total", "1d")
    + metric("Retained", "retained", "1d")
)


def day(at):
    return str(START + timedelta(at))


def index_of(time):
    return (date.fromisoformat(time[:10]) - START).days


class Shop:
    """An event is (user, country, device, the index of its day)."""

    def __init__(self, root, capsys, text=HEAD + METRICS):
        self.root, self._capsys, self.file = root, capsys, root / "report.toml"
        self.results, self.raw = root / "out/public/results.jsonl", root / "out/raw"
        root.mkdir()
        self.file.write_text(text)

    def edit(self, old, new):
        text = self.file.read_text()
        assert old in text
        self.file.write_text(text.replace(old, new, 1))

    def write_day(self, at, events, name="a.csv"):
        self.write(f"events/{day(at)}/{name}", events)

    def write(self, name, events):
        (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        lines = (
            f"u{id},{country},{device},{day(at)}T12:00Z\n" for id, country, device, at in events
        )
        path.write_text("user,country,device,seen\n" + "".join(lines))

    def command(self, *arguments, status=0):
        found = run(["report", str(self.file), *arguments])
        self.out, self.err = self._capsys.readouterr()
        assert found == status, self.err
        return self

    def night(self, at, *arguments, status=0):
        return self.command("--through", day(at), *arguments, status=status)

    def refused(self, *arguments):
        """The one message of a run that fails and changes no file."""
        before = self.files()
        self.command(*arguments, status=2)
        assert (self.out, self.err.count("\n"), self.files()) == ("", 1, before), self.err
        return self.err

    def files(self):
        return {path: path.is_file() and path.read_bytes() for path in self.root.rglob("*")}

    def rows(self, name=None):
        rows = map(json.loads, self.results.read_text().splitlines())
        return [row for row in rows if name in (None, row["metric"])]

    def counts(self, name, key=None):
        return [round(row["estimate"]) for row in self.rows(name) if row["key"] == key]


def exact_count(row, ids_by_day):
    """`ids_by_day[at]` has that day's (user, country) pairs."""
    start, end = index_of(row["window_start"]), index_of(row["window_end"])

    def ids(first, last):
        pairs = (pair for at in range(first, last) for pair in ids_by_day[at])
        return {id for id, country in pairs if row["by"].get("country", country) == country}

    if row["count"] == "new":
        return len(ids(start, end) - ids(0, start))
    if row["count"] == "retained":
        return len(ids(start, end) & ids(2 * start - end, start))
    return len(ids(start, end))
