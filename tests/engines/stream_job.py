"""One streaming job with every scenario, and what must hold of it on any engine.

Times are in hours. Windows are 10 long, with 5 of lateness.
"""

import collections
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, SlidingWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from engines.scripted import scripted
from tests.beam_runs import DAY, NO_NOISE, counts
from tests.engines.observed import SEEN, as_bytes, keep, stored_sketches, written_rows
from tests.engines.reference import kor_count, one_pass, templates, vector_record, vectors_of
from tests.tolerances import normal_reach

HOUR = 3600


def _events(at, key, ids):
    return [(at * HOUR, (key, id)) for id in ids]


# Out of order, and with repeats. The window from 20 is quiet, and so is the one from 40.
_FIRST = [
    *_events(13, "a", range(100, 120)),
    *_events(8, "a", range(30)),
    *_events(1, "b", range(20, 40)),
    *_events(2, "a", range(10)),
]
_LATE = [*_events(3, "a", range(50, 58)), *_events(14, "b", range(200, 206))]
TOO_LATE = [*_events(4, "a", range(900, 940)), *_events(4, "c", range(950, 960))]
_AFTER_A_GAP = [*_events(37, "a", range(25, 45))]
_EXPIRED = [*_events(5, "a", range(1000, 1040)), *_events(5, "d", range(1050, 1060))]
_LAST_TIME = 230
_LAST = _events(_LAST_TIME, "a", range(2000, 2005))
_COUNTED = [*_FIRST, *_LATE, *_AFTER_A_GAP, *_LAST]

_PUBLIC = {"keys": ["a", "b"], "start": 0, "end": 50 * HOUR}
_PUBLIC_GROUPS = [(key, start) for key in "ab" for start in range(0, 50, 10)]
_SLIDING = SlidingWindows(20 * HOUR, 10 * HOUR)
_RAW = ("kor", "hll", "kmv", "triggered", "sjlt")
# The files that each scenario writes: (by the time the first window has closed, in all).
_FILES = {
    **dict.fromkeys(["public", "hll", "kmv", "sjlt", "rebuilt", "running"], (1, 5)),
    **dict.fromkeys(["threshold", "bounded"], (1, 4)),
    "early": (3, 10),
    "rolling": (1, 6),
}


def _ids(key, start, end):
    return {id for at, (found, id) in _COUNTED if found == key and start <= at / HOUR < end}


def _counts(outputs):
    return {(key, at / HOUR): count for (key, at), count in counts(outputs).items()}


def _files(folder, name):
    return len(list((folder / name).glob("*.jsonl")))


def _has_files(folder, stage):
    return all(_files(folder, name) >= files[stage] for name, files in _FILES.items())


def is_complete(folder):
    stored = [stored_sketches(folder / f"raw-{name}") for name in _RAW]
    return _has_files(folder, 1) and all(("a", _LAST_TIME * HOUR) in each for each in stored)


class Job(NamedTuple):
    result: Any
    folder: Path
    empty: dict


def start(arguments, folder):
    SEEN.clear()
    empty = templates(dps.SecretKey.generate().save(folder / "key"))
    pipeline = beam.Pipeline(options=PipelineOptions(arguments))
    events = scripted(
        pipeline,
        _FIRST,
        12 * HOUR,
        lambda: len(SEEN["panes"]) >= 2 and _files(folder, "early"),
        _LATE,
        17 * HOUR,
        lambda: _has_files(folder, 0) and SEEN["hll expired"] and SEEN["kmv expired"],
        TOO_LATE,
        36 * HOUR,
        _AFTER_A_GAP,
        _LAST_TIME * HOUR,  # In one step, past both the end and the expiry of the open windows.
        lambda: _files(folder, "public") >= 5 and _files(folder, "threshold") >= 3,
        _EXPIRED,
        _LAST,
        (_LAST_TIME + 20) * HOUR,
        lambda: is_complete(folder),
    )
    windowed = events | beam.WindowInto(FixedWindows(10 * HOUR), allowed_lateness=5 * HOUR)
    raw = _raw_sketches(events, windowed, empty)
    for name, sketches in raw.items():
        _ = sketches | f"Store {name}" >> transforms.WriteSketches(folder / f"raw-{name}" / "pane")
    keep(raw["kor"], "panes")
    for name in ("hll", "kmv"):  # These counts show when their first raw window has expired.
        marks = raw[name] | f"Mark {name}" >> beam.Map(lambda _: 0)
        first = transforms.CountDistinct.Globally(NO_NOISE, start=0, end=10 * HOUR)
        keep(marks | f"Count {name}" >> first, f"{name} expired")
    for name, released in _releases(windowed, raw, empty).items():
        _ = keep(released, name) | f"Write {name}" >> transforms.WriteEstimates(folder / name)
    return Job(pipeline.run(), folder, empty)


def _raw_sketches(events, windowed, empty):
    raw = {
        name: windowed | f"Build {name}" >> transforms.BuildSketch.PerKey(empty[name])
        for name in ("kor", "hll", "kmv")
    }
    vectors = windowed | beam.MapTuple(vector_record)
    raw["sjlt"] = vectors | transforms.BuildVectorSketch.PerKey(empty["sjlt"])
    often = beam.WindowInto(
        FixedWindows(10 * HOUR),
        trigger.AfterWatermark(early=trigger.AfterCount(7), late=trigger.AfterCount(1)),
        trigger.AccumulationMode.ACCUMULATING,
        allowed_lateness=5 * HOUR,
    )
    # Under such a trigger, Prism keeps events that are too late.
    in_time = events | beam.Filter(lambda event: not 900 <= event[1] < 2000) | "Often" >> often
    raw["triggered"] = in_time | "Build triggered" >> transforms.BuildSketch.PerKey()
    return raw


def _releases(windowed, raw, empty):
    def count(delta=None, **options):
        return transforms.CountDistinct.PerKey(
            NO_NOISE, delta, **{"max_keys_per_id": None, **options}
        )

    def release(name, sketches):
        return sketches | name >> transforms.ReleaseEstimates(NO_NOISE, **_PUBLIC)

    of_events = {
        "public": count(**_PUBLIC),
        "hll": count(sketch=empty["hll"], **_PUBLIC),
        "kmv": count(sketch=empty["kmv"], **_PUBLIC),
        "early": count(max_releases=2, **_PUBLIC),
        "threshold": count(1e-8),
        "bounded": count(1e-8, max_keys_per_id=1, max_windows_per_id=1, start=0, end=10 * DAY),
        "running": transforms.RunningDistinct.PerKey(NO_NOISE, max_keys_per_id=2, **_PUBLIC),
    }
    return {
        **{name: windowed | name >> transform for name, transform in of_events.items()},
        "sjlt": release("sjlt", raw["sjlt"]),
        "rebuilt": release("rebuilt", raw["kor"]),
        "rolling": release("rolling", raw["kor"] | "Slide" >> beam.WindowInto(_SLIDING)),
    }


class Checks:
    """Subclasses give the fixture `job`: a Job that has written everything."""

    def test_raw_sketches_equal_one_pass(self, job):
        for name in ("kor", "hll", "kmv", "triggered"):
            expected = one_pass(_COUNTED, job.empty.get(name, job.empty["kor"]), 10 * HOUR)
            assert as_bytes(stored_sketches(job.folder / f"raw-{name}")) == as_bytes(expected), name
        assert stored_sketches(job.folder / "raw-sjlt") == vectors_of(
            _COUNTED, job.empty["sjlt"], 10 * HOUR
        )

    def test_each_group_is_released_once(self, job):
        exact = {(key, at): kor_count(_ids(key, at, at + 10)) for key, at in _PUBLIC_GROUPS}
        assert _counts(SEEN["public"]) == exact
        assert _counts(SEEN["rebuilt"]) == {
            (key, at): kor_count(_ids(key, at, at + 10), job.empty["kor"]) for key, at in exact
        }
        held = {group: count for group, count in exact.items() if count}
        assert _counts(SEEN["threshold"]) == {**held, ("a", _LAST_TIME): len(_LAST)}
        for name in ("hll", "kmv"):
            assert _counts(SEEN[name]).keys() == exact.keys()
            for (key, estimate), (at, _), _ in SEEN[name]:
                assert abs(estimate.value - exact[key, at / HOUR]) <= normal_reach(
                    estimate.std_error
                )
        vectors = vectors_of(_COUNTED, job.empty["sjlt"], 10 * HOUR)
        norms = {
            (key, at): vectors.get((key, at * HOUR), job.empty["sjlt"]).nonprivate_estimate()
            for key, at in exact
        }
        assert _counts(SEEN["sjlt"]) == pytest.approx(norms, abs=1)

    def test_early_releases_come_at_public_times(self, job):
        last = [each for each in SEEN["early"] if each.time > each.window[1] - 1]
        assert _counts(last) == _counts(SEEN["public"])
        halfway = {("a", 0): 10, ("b", 0): 20, ("a", 10): 20, ("b", 10): 6}
        early = [each for each in SEEN["early"] if each not in last]
        assert _counts(early) == {**dict.fromkeys(_PUBLIC_GROUPS, 0), **halfway}

    def test_an_id_counts_in_one_key_and_one_window(self, job):
        totals = collections.Counter()
        for (_, at), count in _counts(SEEN["bounded"]).items():
            totals[at] += count
        assert totals == {0: 48, 10: 26, 30: 5, _LAST_TIME: 5}

    def test_running_and_rolling_totals(self, job):
        assert collections.Counter(
            (key, end / HOUR, round(estimate.value))
            for (key, estimate), (_, end), _ in SEEN["running"]
        ) == {(key, at + 10, kor_count(_ids(key, 0, at + 10))): 1 for key, at in _PUBLIC_GROUPS}
        assert _counts(SEEN["rolling"]) == {
            (key, at): kor_count(_ids(key, at, at + 20), job.empty["kor"])
            for key in "ab"
            for at in range(-10, 50, 10)
        }

    def test_there_is_one_file_for_each_release(self, job):
        for name, (_, files) in _FILES.items():
            assert _files(job.folder, name) == files, name
            assert len(written_rows(job.folder / name)) == len(SEEN[name]), name
