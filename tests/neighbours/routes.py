"""A scenario as a pipeline, on any runner."""

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms import window
from apache_beam.utils.timestamp import Duration, Timestamp

import dpsketch_beam as dps
from dpsketch_beam import transforms
from tests.neighbours.scenarios import DAY, DAYS, START, ZONE

EPSILON, DELTA = 1.0, 1e-6
_COLUMNS = {"id": "id", "key": ["country", "device"], "time": "time"}


def steps(scenario):
    """Lists of (seconds, element) that arrive together, and the seconds of watermarks between."""
    for bundle, watermark in zip(scenario.bundles, scenario.watermarks, strict=True):
        if not scenario.route.endswith("batches"):
            yield [(event.time / 1000, (event.key, event.id)) for event in bundle]
        elif bundle:
            yield [(min(event.time for event in bundle) / 1000, table_of(bundle))]
        if watermark is not None:
            yield watermark // 1000 - 1
    yield (START + (DAYS + 6) * DAY) / 1000


def table_of(events):
    return pa.table(
        {
            "time": pa.array([event.time for event in events], pa.timestamp("ms", "UTC")),
            "country": pa.array([event.key[0] for event in events], pa.string()),
            "device": pa.array([event.key[1] for event in events], pa.string()),
            "id": pa.array([str(event.id) for event in events], pa.string()),
        }
    )


def released(events, scenario):
    """From a PCollection of the steps' elements to ((key, window, until), count) pairs."""
    route, windows = scenario.route, scenario.windows
    options = dict(scenario.options, keys=scenario.keys)
    if scenario.span_micros:
        options["start"], options["end"] = (Timestamp(micros=at) for at in scenario.span_micros)
    window_fn = _window_fn(windows)
    named = {"window": window_fn}
    if windows.kind == "rolling":
        named = {"window": transforms.CalendarWindows("3d", ZONE), "every": "1d"}
    is_named = route.endswith("batches") or route == "named_windows"
    events |= beam.WindowInto(
        window.GlobalWindows() if is_named else window_fn,
        allowed_lateness=scenario.lateness / 1000,
    )
    kind = transforms.RunningDistinct if scenario.is_running else transforms.CountDistinct
    if route == "sketches":
        rolling = named if windows.kind == "rolling" else {}
        events |= transforms.BuildSketch.PerKey(dps.KorSketch(2**20))
        step = transforms.ReleaseEstimates(EPSILON, DELTA, **rolling, **options)
    elif route.endswith("batches"):
        step = kind.FromBatches(EPSILON, DELTA, **_COLUMNS, **named, **options)
    else:
        step = kind.PerKey(EPSILON, DELTA, **(named if is_named else {}), **options)
    return events | step | "Observe" >> beam.Map(_observed)


def _window_fn(windows):
    if windows.kind == "none":
        return window.GlobalWindows()
    if windows.kind != "grid":
        return transforms.CalendarWindows("1d", ZONE)
    size, step = Duration(micros=windows.size * 1000), Duration(micros=windows.step * 1000)
    offset = Timestamp(micros=windows.offset_micros)
    return (
        window.FixedWindows(size, offset)
        if size == step
        else window.SlidingWindows(size, step, offset)
    )


def _observed(pair, held_in=beam.DoFn.WindowParam, time=beam.DoFn.TimestampParam):
    key, estimate = pair
    if isinstance(held_in, window.GlobalWindow):
        return (key, None, None), round(estimate.value)
    edges, until = (held_in.start.micros, held_in.end.micros), time.micros + 1000
    return (key, edges, until if until < edges[1] else None), round(estimate.value)
