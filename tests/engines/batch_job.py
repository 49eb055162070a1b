"""One batch job with every scenario, and what must hold of it on any engine."""

import collections
import datetime
import random

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import transforms
from tests.beam_runs import DAY, NO_NOISE, counts, timed
from tests.engines.observed import SEEN, as_bytes, keep, stored_sketches, written_rows
from tests.engines.reference import kor_count, one_pass, templates, vector_record, vectors_of

_random = random.Random(0)
# Day 2 is quiet.
EVENTS = [
    (_random.choice([0, 1, 3]) * DAY + _random.randrange(DAY), (_random.choice("ab"), f"ü{id}"))
    for id in _random.choices(range(1500), k=4000)
]
_PUBLIC = {"keys": ["a", "b"], "start": 0, "end": 4 * DAY}
_GROUPS = [(key, day * DAY) for key in "ab" for day in range(4)]


def _table(events):
    return pa.Table.from_pylist([{"time": at, "key": key, "id": id} for at, (key, id) in events])


def _ids(key, start, end):
    return {id for at, (found, id) in EVENTS if found == key and start <= at < end}


def run(arguments, folder):
    """Gives the sketch templates."""
    SEEN.clear()
    empty = templates(dps.SecretKey.generate().save(folder / "key"))
    with beam.Pipeline(options=PipelineOptions(arguments)) as pipeline:
        days = timed(pipeline, EVENTS, beam.window.FixedWindows(DAY))
        tables = pipeline | "Tables" >> beam.Create([_table(EVENTS[at::4]) for at in range(4)])
        columns = {"id": "id", "key": "key", "time": "time"}
        raw = {
            name: days | name >> transforms.BuildSketch.PerKey(empty[name])
            for name in ("kor", "hll", "kmv")
        }
        raw["arrow"] = tables | transforms.BuildSketch.FromBatches(window="1d", **columns)
        raw["sjlt"] = (
            days | beam.MapTuple(vector_record) | transforms.BuildVectorSketch.PerKey(empty["sjlt"])
        )
        for name, sketches in raw.items():
            _ = sketches | f"Store {name}" >> transforms.WriteSketches(folder / name / "raw")

        public = days | "Public" >> transforms.CountDistinct.PerKey(
            NO_NOISE, max_keys_per_id=None, **_PUBLIC
        )
        _ = keep(public, "public") | transforms.WriteEstimates(folder / "public.jsonl")
        bounded = transforms.CountDistinct.PerKey(
            NO_NOISE, 1e-8, max_keys_per_id=1, max_windows_per_id=1, sketch=dps.KorSketch(2**20)
        )
        keep(days | "Bounded" >> bounded, "bounded")
        running = transforms.RunningDistinct.PerKey(NO_NOISE, max_keys_per_id=None, **_PUBLIC)
        keep(days | "Running" >> running, "running")
        local = transforms.CalendarWindows("1d", "Etc/GMT-6")
        calendar = transforms.CountDistinct.FromBatches(
            NO_NOISE, 1e-8, window=local, max_keys_per_id=None, **columns
        )
        keep(tables | "Calendar" >> calendar, "calendar")
        named = pipeline | "Named" >> beam.Create(_table(EVENTS).to_pylist())
        rows = transforms.CountDistinct.FromRows(
            NO_NOISE, window="1d", max_keys_per_id=None, **columns, **_PUBLIC
        )
        _ = named | "Rows" >> rows | beam.io.WriteToParquet(str(folder / "rows" / "daily"))
    return empty


def check_raw_sketches(folder, empty):
    for name in ("kor", "hll", "kmv", "arrow"):
        expected = one_pass(EVENTS, empty.get(name, empty["kor"]), DAY)
        assert as_bytes(stored_sketches(folder / name)) == as_bytes(expected), name
    # Its bytes also hold a random tag, which tells a repeat from an equal sketch.
    assert stored_sketches(folder / "sjlt") == vectors_of(EVENTS, empty["sjlt"], DAY)


def _group_and_count(row):
    start = datetime.datetime.fromisoformat(row["window_start"]).timestamp()
    return (row["key"], start), round(row["estimate"])


def check_releases(folder):
    daily = {(key, start): kor_count(_ids(key, start, start + DAY)) for key, start in _GROUPS}
    assert counts(SEEN["public"]) == daily
    for rows in (written_rows(folder), pq.read_table(folder / "rows").to_pylist()):
        assert sorted(map(_group_and_count, rows)) == sorted(daily.items())

    people = len({id for _, (_, id) in EVENTS})
    assert people - 3 <= sum(counts(SEEN["bounded"]).values()) <= people

    assert collections.Counter(
        (each.value[0], each.window[1], round(each.value[1].value)) for each in SEEN["running"]
    ) == {(key, start + DAY, kor_count(_ids(key, 0, start + DAY))): 1 for key, start in _GROUPS}

    local_days = [(key, day * DAY - DAY // 4) for key in "ab" for day in range(5)]
    assert counts(SEEN["calendar"]) == {
        (key, start): kor_count(_ids(key, start, start + DAY)) for key, start in local_days
    }
