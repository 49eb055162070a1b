"""Every raw sketch, small enough that a few hundred ids take it through each of its states."""

import dpsketch_beam as dps

SECRET_HASH = [
    dps.HllSketch,
    dps.KmvSketch,
    dps.Fm85Sketch,
    dps.LpcaSketch,
    dps.AdaptiveSamplingSketch,
]
FAMILIES = [dps.KorSketch, dps.LinearKorSketch, dps.SjltSketch, *SECRET_HASH]
COUNT_TWICE = (dps.LinearKorSketch, dps.SjltSketch)


def empty(family, size=64):
    """Secret-hash sketches get a new key each time."""
    return family(dps.SecretKey.generate(), 1.0, size) if family in SECRET_HASH else family(size)


def holding(template, ids):
    sketch, ids = template.copy(), list(ids)
    if isinstance(sketch, dps.SjltSketch):
        sketch.update(ids, [1.0] * len(ids))
    else:
        sketch.update(ids)
    return sketch
