"""Whole jobs under one epsilon for an id: the flights, and the bound "auto"."""

import collections
import math
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks import exact_peer
from benchmarks.exact_peer import DELTA, EPSILON
from benchmarks.report import Section
from dpsketch_beam.cli.demo import flights_file
from dpsketch_beam.periods import Period, parse_span
from dpsketch_beam.privacy.selection import candidate_bounds
from dpsketch_beam.release.gate import Released
from dpsketch_beam.release.groups import Group, Listing
from dpsketch_beam.release.layout import Calendar
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Bound, Request, Shape
from dpsketch_beam.storage.merging import Selection, StoredSketches
from dpsketch_beam.storage.offline_release import OfflineRelease
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord, write_sketch_file
from dpsketch_beam.tables.grouping import Columns, Grouping
from dpsketch_beam.tables.in_process import release_tables, sketch_tables

_ZONE, _AIRPORTS = "America/New_York", ("EWR", "JFK", "LGA")
_VISITORS, _PAGES = 100_000, 200


def flights(quick: bool) -> Section:
    ours, theirs = (300, 30) if quick else (5000, 360)
    section = Section(
        "The flights under one epsilon for the year",
        "Distinct aircraft at three New York airports in 2013, with each aircraft protected over "
        f"the whole year at epsilon {EPSILON:g} and delta {DELTA:g}. Errors are in aircraft, over "
        f"at least {ours:,} of our counts and {theirs:,} from whole PipelineDP jobs. Stored "
        "sketches have 2^20 buckets.",
        [
            "by airport and",
            "groups",
            "aircraft a group",
            "from events",
            "from stored sketches",
            "coverage",
            "PipelineDP",
            "its noise's deviation",
        ],
    )
    frame = _flights()
    table, columns = pa.table(frame), Columns("tailnum", ("origin",), "time_hour")
    span = parse_span("2013-01-01", "2014-01-01", _ZONE)
    request = Request(EPSILON, DELTA, protect="id", listing=Listing(_AIRPORTS, span))
    for name, length in (("month", "1mo"), ("day", "1d")):
        layout = Calendar(Period.parse(length, _ZONE))
        codes, windows = layout.period.assign(table["time_hour"].cast("int64").to_numpy())
        groups = map(Group, frame["origin"], (windows[code] for code in codes))
        pairs = list(set(zip(groups, frame["tailnum"], strict=True)))
        truth = collections.Counter(group for group, _ in pairs)
        runs = range(math.ceil(ours / len(truth)))

        shape = Shape(counting_template(), True, layout, has_ids=True, is_drawn_at_once=True)
        plan = make_plan(request, shape)
        counted = [each for _ in runs for each in release_tables(plan, columns, [table])[0]]
        sketches, _ = sketch_tables(counting_template(), Grouping(columns, layout), [table])
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "flights.sketch"))
            header = FileHeader(False, True, True, layout.period, counting_template())
            write_sketch_file(path, header, (SketchRecord(*g, sketch) for g, sketch in sketches))
            files = StoredSketches([path], Selection(keys=[_AIRPORTS], span=span))
            stored = [each for _ in runs for each in OfflineRelease.planned(files, request).draw()]

        deviation, kind = exact_peer.least_noise(len(truth))
        peer = [
            count
            for _ in range(math.ceil(theirs / len(truth)))
            for count in exact_peer.counts(pairs, len(truth), kind, list(truth)).items()
        ]
        errors = [_error(each, truth) for each in (_values(counted), _values(stored), peer)]
        coverage = np.mean([e.low <= truth[group] <= e.high for group, e in counted + stored])
        section.rows.append(
            [
                name,
                f"{len(truth):,}",
                f"{len(pairs) / len(truth):,.0f}",
                *(f"{error:.1f}" for error in errors[:2]),
                f"{coverage:.1%}",
                f"{errors[2]:.1f}",
                f"{deviation:.1f}",
            ]
        )
        if not quick:
            most = exact_peer.MOST_OF_ITS_ERROR[len(truth)]
            section.at_most(f"By {name}, over PipelineDP", max(errors[:2]) / deviation, most)
            section.at_least(f"By {name}, coverage", float(coverage), 0.94, "{:.1%}")
    return section


def chosen_bound(quick: bool) -> Section:
    trials = 1 if quick else 4
    section = Section(
        'The bound "auto"',
        f"Listed keys, at epsilon {EPSILON:g} and delta {DELTA:g} for an id. The error is against "
        "the true counts, so it includes the ids that a bound drops. The best fixed bound is found "
        "with hindsight, which is not private, among those that `auto` can choose. Each has "
        f"{trials} releases, and `auto` has {5 * trials}. The visitors are made up: the r-th page "
        "is drawn in proportion to 1 / r, and a visitor's number of visits is log-normal.",
        [
            "ids by key",
            "ids",
            "keys",
            "keys an id: median, most",
            "best fixed bound",
            "its error",
            "`auto`'s error",
            "error at bound 1",
            "with no bound",
        ],
    )
    aircraft = _flights().rename(columns={"tailnum": "id", "dest": "key"})
    for name, frame in (("aircraft by destination", aircraft), ("visitors by page", _visits())):
        pairs = frame[["key", "id"]].drop_duplicates()
        truth = {Group(key): ids for key, ids in pairs["key"].value_counts().items()}
        table, keys_of_id = pa.table(pairs), pairs["id"].value_counts()
        fixed = {
            bound: _error_at(bound, table, truth, trials)
            for bound in candidate_bounds(1, len(truth))
        }
        best = min(fixed, key=fixed.__getitem__)
        errors = (
            fixed[best],
            _error_at("auto", table, truth, 5 * trials),
            fixed[1],
            fixed[len(truth)],
        )
        sizes = f"{len(keys_of_id):,}", len(truth), f"{keys_of_id.median():g}, {keys_of_id.max()}"
        section.rows.append([name, *sizes, best, *(f"{error:,.0f}" for error in errors)])
    return section


def _error_at(bound: Bound, table: Any, truth: Mapping[Group, int], trials: int) -> float:
    listing = Listing(tuple(group.key for group in truth))
    request = Request(EPSILON, DELTA, protect="id", listing=listing, max_keys_per_id=bound)
    shape = Shape(counting_template(), keyed=True, has_ids=True, is_drawn_at_once=True)
    plan = make_plan(request, shape)
    releases = (release_tables(plan, Columns("id", ("key",)), [table])[0] for _ in range(trials))
    return _error([count for each in releases for count in _values(each)], truth)


def _flights() -> Any:
    frame = pd.read_csv(flights_file(), usecols=["tailnum", "origin", "dest", "time_hour"])
    frame["time_hour"] = pd.to_datetime(frame["time_hour"], utc=True).dt.as_unit("us")
    return frame.dropna()


def _visits() -> Any:
    draws, weights = np.random.default_rng(0), 1 / np.arange(1, _PAGES + 1)
    visits = np.ceil(draws.lognormal(0.5, 1.2, _VISITORS)).astype(int)
    pages = draws.choice(_PAGES, visits.sum(), p=weights / weights.sum())
    return pd.DataFrame({"key": pages, "id": np.repeat(np.arange(_VISITORS), visits)})


def _values(released: Iterable[Released]) -> list[tuple[Group, float]]:
    return [(group, estimate.value) for group, estimate in released]


def _error(counts: Iterable[tuple[Any, float]], truth: Mapping[Group, int]) -> float:
    return math.sqrt(np.mean([(value - truth[group]) ** 2 for group, value in counts]))
