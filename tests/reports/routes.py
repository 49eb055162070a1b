"""One report's events, in the forms that each route takes, and the raw days that they give."""

import random

import apache_beam as beam
import pyarrow as pa

from dpsketch_beam import transforms
from dpsketch_beam.periods import parse_instant
from dpsketch_beam.reports.night import begun_standing, load_report, read_standing
from tests import beam_runs
from tests.reports.shop import HEAD, day, metric

DAYS = 4
QUIET_DAY = 2
FILES = 'files = "events/{date}/*.csv"'
TEXT = (
    HEAD.replace("[keys]", "max_keys_per_id = 1\n\n[keys]")
    + metric("Daily", "active", "1d", by=["country"])
    + metric("Phones", "active", "1d", by=["country"], where="device=phone")
    + metric("New", "new", "1d", by=["country"])
    + metric("Rolling", "active", "2d", every="1d")
)


def events_of(at, count=300):
    """Some ids and keys need cleaning, and one key is not listed."""
    draw = random.Random(at).choice
    ids, countries = [*range(150), "7 ", "8\t"], ["NO", "SE", " SE", "DK", ""]
    count *= at != QUIET_DAY
    return [(draw(ids), draw(countries), draw(["phone", "web"]), at) for _ in range(count)]


def rows_of(events):
    return [
        {"user": f"u{id}", "country": country, "device": device, "seen": f"{day(at)}T12:00Z"}
        for id, country, device, at in events
    ]


def batch_of(events):
    return pa.Table.from_pylist(rows_of(events), pa.schema(dict.fromkeys(_COLUMNS, pa.string())))


_COLUMNS = ("user", "country", "device", "seen")


def seconds(at, hours=0):
    return parse_instant(day(at)) // 10**6 + 3600 * hours


def with_files(shop):
    for at in range(DAYS):
        events = events_of(at)
        shop.write_day(at, events[::2])
        shop.write_day(at, events[1::2], "b.csv")
    return shop


def with_pipelines(shop, names='["web"]'):
    shop.edit(FILES, f"pipelines = {names}")
    return shop


def sketch(shop, first=0, end=None, name="web", **more):
    end = None if end is None else day(end)
    return transforms.SketchForReport(shop.file, name=name, start=day(first), end=end, **more)


def deliver(shop, elements, first, end, name="web"):
    """Returns the days that the job says it has delivered."""
    step = sketch(shop, first, end, name)
    return sorted(at.day for at in beam_runs.values(lambda p: p | beam.Create(elements) | step))


def standing(shop):
    return read_standing(load_report(shop.file))


def raw_days(shop):
    """Maps each breakdown and day to the bytes of its one stored file."""
    found, days = standing(shop), {}
    for batch in found.index.batches:
        for name, files in batch.days.items():
            for at, file in files.items():
                assert days.setdefault((name, at), data := found.folder.get(file)) is data
    return days


def expected_days(shop, reference):
    """Sketches the files in one process, under the secret of the shop's report."""
    own = standing(shop)
    other = read_standing(load_report(with_files(reference).file))
    other.state.secret = own.state.secret
    other.folder.journal.append(None, other.draft([], "begin"))
    assert begun_standing(other.report).state.secret == own.state.secret
    days = raw_days(reference.night(DAYS - 1))
    assert {name.endswith(".bounded") for name, _ in days} == {True, False}
    return days
