"""What a scenario must release with no noise, in plain Python, one id at a time."""

import collections
import datetime
import hashlib
import zoneinfo

from dpsketch_beam.hashing import reference as twin
from dpsketch_beam.release.labels import label_of
from tests.neighbours.scenarios import DAY, START, ZONE

SECRET = bytes(range(32))
"""Stands for a batch run's secret, so that two runs sample alike."""
_WORD = 2**64


def counts(scenario):
    """{(key, window, until): distinct ids}. Times are in microseconds; `until` marks early ones."""
    by_id = collections.defaultdict(list)
    for event in scenario.events:
        is_listed = scenario.keys is None or event.key in scenario.keys
        start, end = scenario.span_micros or (-_WORD, _WORD)
        in_span = start <= event.time * 1000 < end
        if scenario.route == "sketches" and scenario.windows.size > scenario.windows.step:
            in_span |= scenario.windows.kind == "grid"  # Such a window is released whole.
        if is_listed and in_span:
            by_id[str(event.id)].append(event)
    found = collections.Counter()
    for person, events in by_id.items():
        found.update(_groups_of(scenario, person, events))
    return {**dict.fromkeys(listed_groups(scenario), 0), **found}


def listed_groups(scenario):
    if scenario.keys is None or (scenario.span_micros is None and scenario.windows.kind != "none"):
        return []
    keys = {start for key in scenario.keys for start in _with_subtotals(scenario, key)}
    windows = listed_windows(scenario)
    if scenario.is_running:
        return [(key, (scenario.span_micros[0], end), None) for key in keys for _, end in windows]
    return [(key, at, until) for key in keys for at in windows for until, _ in _cuts(scenario, at)]


def slot_of(scenario, event):
    """The shortest stretch of time that the guarantee's unit can name."""
    windows = scenario.windows
    if windows.kind == "grid":
        return (event.time * 1000 - windows.offset_micros) // (windows.step * 1000)
    return None if windows.kind == "none" else _day(event.time * 1000)


def _groups_of(scenario, person, events):
    """The groups that this id counts in, from nothing but its own events."""
    closings = collections.defaultdict(set)
    for time, key, _ in events:
        for window in _windows_at(scenario, time * 1000):
            for until, closes in _cuts(scenario, window):
                if until is None or time * 1000 < until:
                    closings[closes, window, until].add(key)
    visits = [(at, until, keys) for (_, at, until), keys in sorted(closings.items(), key=_by_time)]
    kept = _bounded_series if scenario.is_running else _bounded
    groups = {
        (start, window, until)
        for key, window, until in kept(scenario, _who(scenario, person), visits)
        for start in _with_subtotals(scenario, key)
    }
    if not scenario.is_running:
        return groups
    ends = [end for _, end in listed_windows(scenario)]
    start = scenario.span_micros[0]
    return {(key, (start, end), None) for key, at, _ in groups for end in ends if end >= at[1]}


def _bounded(scenario, who, visits):
    most_keys = scenario.options.get("max_keys_per_id")
    most_windows = scenario.options.get("max_windows_per_id")
    is_whole = most_keys or {"rollup", "protect"} <= scenario.options.keys()
    windows_of = collections.defaultdict(dict)
    for window, _, keys in visits:
        for key in keys:
            windows_of[None if is_whole else key][window] = None
    for owner, windows in windows_of.items():
        # A stream keeps the windows that close first, and a batch draws lots.
        lot = lambda window, owner=owner: _lot(who, owner, window)  # noqa: E731
        windows_of[owner] = (list(windows) if scenario.is_stream else sorted(windows, key=lot))[
            :most_windows
        ]
    for window, until, keys in visits:
        for key in sorted(keys, key=lambda key: _lot(who, key, window))[:most_keys]:
            if window in windows_of[None if is_whole else key]:
                yield key, window, until


def _bounded_series(scenario, who, visits):
    if scenario.is_stream:
        ordered = [key for *_, keys in visits for key in sorted(keys, key=lambda k: _turn(who, k))]
    else:
        ordered = sorted({key for *_, keys in visits for key in keys}, key=lambda k: _lot(who, k))
    kept = list(dict.fromkeys(ordered))[: scenario.options["max_keys_per_id"]]
    return [(key, window, None) for window, _, keys in visits for key in keys if key in kept]


def _who(scenario, person):
    """The second word of the id's 128-bit hash."""
    if scenario.is_stream:
        digest = hashlib.blake2b(person.encode(), digest_size=16).digest()
        return int.from_bytes(digest[8:], "little")
    return twin.keyed_hash(person, SECRET)[1]


def _lot(who, key, window=()):
    word = 0 if key is None else twin.keyed_hash(label_of(key), bytes(32))[0]
    edges = (0, 0) if window is None else window
    word += sum(twin._public_hash(edge, side) for side, edge in enumerate(edges))
    mixed = (word % _WORD) ^ who
    return twin._public_hash(mixed - _WORD * (mixed >= 2**63), 0)


def _turn(who, key):
    digest = hashlib.blake2b(b"i" + label_of(key), digest_size=16, person=b"group").digest()
    return (who + int.from_bytes(digest[8:], "little")) % _WORD


def _with_subtotals(scenario, key):
    return [key, key[:1], ()] if scenario.options.get("rollup") else [key]


def _by_time(closing):
    closes, window, _ = closing[0]
    return closes, window or ()


def _cuts(scenario, window):
    """(until, when it closes) for each release of the window."""
    if window is None:
        return [(None, 0)]
    last = None, window[1] + scenario.lateness * 1000
    if "max_releases" not in scenario.options:
        return [last]
    halfway = (window[0] // 1000 + (window[1] - window[0]) // 2000) * 1000
    return [(halfway, halfway), last]


def _windows_at(scenario, micros):
    if scenario.windows.kind == "none":
        return [None]
    return [window for window in listed_windows(scenario) if window[0] <= micros < window[1]]


def listed_windows(scenario):
    """With no range, all that an event can be in."""
    windows = scenario.windows
    if windows.kind == "none":
        return [None]
    start, end = scenario.span_micros or (-_WORD, _WORD)
    noons = [(START + day * DAY + DAY // 2) * 1000 for day in range(-5, 12)]
    if windows.kind == "grid":
        firsts = [noon - DAY * 500 + windows.offset_micros for noon in noons]
        every = [(first, first + windows.size * 1000) for first in firsts]
    else:
        days = list(map(_day, noons))
        length = windows.size // DAY
        every = [(a[0], b[1]) for a, b in zip(days, days[length - 1 :], strict=False)]
    if windows.kind == "rolling":
        return [window for window in every if start <= window[0] and window[1] <= end]
    return [window for window in every if window[1] > start and window[0] < end]


def _day(micros):
    zone = zoneinfo.ZoneInfo(ZONE)
    date = datetime.datetime.fromtimestamp(micros // 10**6, zone).date()
    midnights = (
        datetime.datetime.combine(date + datetime.timedelta(days), datetime.time(), zone)
        for days in (0, 1)
    )
    return tuple(int(each.timestamp()) * 10**6 for each in midnights)
