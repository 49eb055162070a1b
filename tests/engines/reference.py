"""The answers of one in-process pass over (seconds, (key, id)) events."""

import dpsketch_beam as dps
from dpsketch_beam.release.plan import counting_template
from tests.beam_runs import NO_NOISE

_FEATURES = 7


def templates(key):
    return {
        "kor": dps.KorSketch(),
        "hll": dps.HllSketch(key, epsilon=NO_NOISE, buckets=256),
        "kmv": dps.KmvSketch(key, epsilon=NO_NOISE, size=256),
        "sjlt": dps.SjltSketch(64, 4, l1_bound=16),
    }


def one_pass(events, empty, size):
    sketches = {}
    for at, (key, id) in events:
        sketches.setdefault((key, at // size * size), empty.copy()).add(id)
    return sketches


def vector_record(key, id):
    return key, (id, sum(str(id).encode()) % _FEATURES, 1.0)


def vectors_of(events, empty, size):
    """No id reaches the bound, so nothing is clipped."""
    sketches = {}
    for at, event in events:
        key, (_, feature, value) = vector_record(*event)
        sketches.setdefault((key, at // size * size), empty.copy()).add(feature, value)
    return sketches


def kor_count(ids, empty=None):
    """By default, in the sketch of a count that stores nothing."""
    sketch = counting_template() if empty is None else empty.copy()
    sketch.update(list(ids))
    return round(sketch.nonprivate_estimate())
