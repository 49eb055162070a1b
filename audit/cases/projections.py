"""Projections in memory: the zero vector against one id at its L1 bound, all on one feature."""

import numpy as np
from numpy.typing import NDArray

import dpsketch_beam as dps
from audit.case import Case, Draw, one_by_one
from audit.chances import both, upper_half

EPSILON, DELTA = 2.0, 0.01
DIMENSION = 16
FEATURE = "feature"
_INPUTS = 4
_NO_NOISE = 1e12


def sjlt_shift(sparsity: int) -> NDArray[np.float64]:
    """What one id at the bound adds to the coordinates."""
    return _sjlt(sparsity, True).publish(_NO_NOISE).coordinates.round(9)


def _sjlt(sparsity: int, present: bool) -> dps.SjltSketch:
    sketch = dps.SjltSketch(DIMENSION, sparsity, l1_bound=1.0)
    sketch.add(FEATURE, float(present))
    return sketch


def _sjlt_laplace(sparsity: int) -> Draw:
    shift = sjlt_shift(sparsity)
    moved = np.flatnonzero(shift)
    sketches = {present: _sjlt(sparsity, present) for present in (False, True)}

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        published = sketches[present].publish(EPSILON)
        return min(published.coordinates[moved] / shift[moved]), published.guarantee

    return one_by_one(release)


def _sjlt_gaussian() -> Draw:
    shift = sjlt_shift(DIMENSION)  # Gaussian noise wins only when a feature has many cells.
    sketches = {present: _sjlt(DIMENSION, present) for present in (False, True)}

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        published = sketches[present].publish(EPSILON, DELTA)
        return float(published.coordinates @ shift), published.guarantee

    return one_by_one(release)


def _dense(projection: dps.FjltProjection | dps.GaussianProjection, delta: float | None) -> Draw:
    """The id is on the longest column, and the score is the least-squares guess of its value."""
    units = np.eye(_INPUTS)
    matrix = np.column_stack([projection.publish(unit, _NO_NOISE).coordinates for unit in units])
    worst = np.linalg.norm(matrix, 2 if delta else 1, axis=0).argmax()
    reader = np.linalg.pinv(matrix)[worst]

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        published = projection.publish(units[worst] * present, EPSILON, delta)
        return float(published.coordinates @ reader), published.guarantee

    return one_by_one(release)


SJLT = Case("SJLT, Laplace", _sjlt_laplace(1), 3200, upper_half(EPSILON))
CASES = [
    SJLT,
    Case(
        "SJLT, Laplace, two blocks",
        _sjlt_laplace(2),
        2000,
        both(upper_half(EPSILON / 2), upper_half(EPSILON / 2)),
    ),
    Case("SJLT, Gaussian", _sjlt_gaussian(), 300),
    Case(
        "FJLT, input noise",
        _dense(dps.FjltProjection(_INPUTS, dimension=DIMENSION, noise="input"), None),
        1200,
        upper_half(EPSILON),
    ),
    *(
        Case(f"{name}, {noise}", _dense(kind(_INPUTS, dimension=DIMENSION), delta), 300)
        for name, kind in (
            ("FJLT", dps.FjltProjection),
            ("Gaussian projection", dps.GaussianProjection),
        )
        for noise, delta in (("Laplace", None), ("Gaussian", DELTA))
    ),
]
