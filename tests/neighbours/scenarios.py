"""Generated jobs: events, their order of arrival, windows, bounds and a route. Times are in ms."""

import dataclasses
import itertools
import random
from typing import Any, NamedTuple

HOUR = 3_600_000
DAY = 24 * HOUR
# Oslo's clocks go forward on the fourth day.
START, DAYS, ZONE = 1_774_483_200_000, 6, "Europe/Oslo"
KEYS = [(country, device) for country in ("NO", "SE") for device in ("phone", "tv")]
ROUTES = ("elements", "named_windows", "batches", "sketches", "running", "running_batches")


class Event(NamedTuple):
    time: int
    key: Any
    id: Any


class Windows(NamedTuple):
    kind: str
    size: int = DAY
    step: int = DAY
    offset_micros: int = 0


WINDOWS = {
    "none": Windows("none"),
    "fixed": Windows("grid"),
    "odd offset": Windows("grid", offset_micros=5 * HOUR * 1000 + 123_456),
    "sliding": Windows("grid", 2 * DAY),
    "uneven sliding": Windows("grid", 36 * HOUR, offset_micros=7_000_000),
    "calendar": Windows("calendar"),
    "rolling": Windows("rolling", 3 * DAY),
}
_WINDOWS_OF_ROUTE = {
    "elements": ["none", "fixed", "odd offset", "sliding", "uneven sliding", "calendar"],
    "named_windows": ["calendar", "rolling", "odd offset"],
    "batches": list(WINDOWS),
    "sketches": ["odd offset", "fixed", "sliding", "calendar", "rolling"],
    "running": ["fixed", "odd offset", "calendar"],
    "running_batches": ["fixed", "calendar"],
}


@dataclasses.dataclass(frozen=True)
class Scenario:
    route: str
    window_name: str
    is_stream: bool
    bundles: list[list[Event]]
    """In their order of arrival."""
    watermarks: list[int | None]
    """Where the watermark moves after each bundle. No event is late."""
    lateness: int
    keys: list[Any] | None
    span_micros: tuple[int, int] | None
    options: dict[str, Any]
    """As the transforms name them."""

    @property
    def windows(self):
        return WINDOWS[self.window_name]

    @property
    def events(self):
        return [event for bundle in self.bundles for event in bundle]

    @property
    def is_running(self):
        return self.route.startswith("running")

    def without(self, gone):
        bundles = [[event for event in bundle if event not in gone] for bundle in self.bundles]
        return dataclasses.replace(self, bundles=bundles)

    def __str__(self):
        mode = "stream" if self.is_stream else "batch"
        return f"{mode}, {self.route}, {self.window_name}, {self.options}"


def generate(seed, is_stream, route=None, window_name=None, **options):
    """Seeds step through the routes, and then through each one's windows."""
    rng = random.Random(f"{seed}{is_stream}")
    route = route or ROUTES[seed % len(ROUTES)]
    names = [name for name in _WINDOWS_OF_ROUTE[route] if name != "none" or not is_stream]
    window_name = window_name or names[seed // len(ROUTES) % len(names)]
    windows, is_running = WINDOWS[window_name], route.startswith("running")

    has_span = is_running or windows.kind == "rolling" or rng.random() < 0.75
    keys = rng.sample(KEYS, 3) if rng.random() < 0.7 else None
    drawn = _options(rng, route, windows, is_stream, keys, has_span) | options
    bundles = _bundles(rng)
    # A backlog leaves the watermark where it is, and so closes several windows at once.
    earliest = [min(event.time for event in bundle) for bundle in bundles]
    limits = [min(earliest[at + 1 :], default=None) for at in range(len(bundles))]
    limits = [None if limit in limits[:at] else limit for at, limit in enumerate(limits)]
    watermarks = [limit if rng.random() < 0.5 else None for limit in limits]
    span = _span(rng, windows, route) if has_span else None
    lateness = rng.choice([0, HOUR, 30 * HOUR])
    return Scenario(route, window_name, is_stream, bundles, watermarks, lateness, keys, span, drawn)


def _options(rng, route, windows, is_stream, keys, has_span):
    options = {"noise": rng.choice(["laplace", "gaussian"])}
    is_windowed = windows.kind != "none"
    if route != "sketches":
        options["max_keys_per_id"] = rng.choice([None, 1, 2, 3])
    if route in ("elements", "named_windows", "batches") and is_windowed and rng.random() < 0.6:
        options["max_windows_per_id"] = -(-windows.size // windows.step) + rng.randrange(2)
    if route.endswith("batches") and rng.random() < 0.5:
        options["rollup"] = True
    if route == "elements" and is_stream and rng.random() < 0.4:
        options["max_releases"] = 2
    if route != "sketches":
        options["shards"] = rng.choice([1, 3])
    has_keys = keys or options.get("max_keys_per_id")
    has_windows = has_span or not is_windowed or "max_windows_per_id" in options
    if has_keys and has_windows and rng.random() < 0.5:
        options["protect"] = "id"
    return options


def _bundles(rng):
    """A few ids that are everywhere, and more that are not. An id has several spellings."""
    events = []
    for person, visits in enumerate([30, 20, 12, *(rng.randint(1, 6) for _ in range(9))]):
        for _ in range(visits):
            time = START + rng.randrange(-DAY, (DAYS + 1) * DAY)
            events.append(Event(time, rng.choice(KEYS), rng.choice([person, str(person)])))
    # Roughly by time, so that the watermark can move between bundles.
    disorder = rng.choice([DAY, 20 * DAY])
    events.sort(key=lambda event: event.time + rng.randrange(disorder))
    cuts = sorted(rng.sample(range(1, len(events)), 3))
    return [events[start:end] for start, end in itertools.pairwise([0, *cuts, len(events)])]


def _span(rng, windows, route):
    """Sketches cannot be cut, so their range ends at windows' edges."""
    if route != "sketches" and windows.kind != "rolling" and rng.random() < 0.5:
        return (START + 2 * HOUR) * 1000, (START + DAYS * DAY - 7 * HOUR) * 1000
    if windows.kind in ("calendar", "rolling"):
        return (START - HOUR) * 1000, (START + DAYS * DAY - 2 * HOUR) * 1000
    return tuple((START + days * DAY) * 1000 + windows.offset_micros for days in (0, DAYS))
