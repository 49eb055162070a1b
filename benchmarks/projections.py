"""Private projections: bias and variance, the three transforms side by side, and speed."""

import math
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse
from sklearn.random_projection import SparseRandomProjection

from benchmarks.report import Section, accuracy, cpu_seconds
from dpsketch_beam.privacy.vector_noise import choose_noise
from dpsketch_beam.sketches.projection import (
    FjltProjection,
    GaussianProjection,
    PublishedProjection,
    SjltSketch,
    squared_distance,
)
from dpsketch_beam.sketches.projection.fixed_point import Reals
from dpsketch_beam.sketches.projection.matrices import apply_exactly

EPSILON, DELTA = 1.0, 1e-6


class _Sjlt:
    """An SJLT with the dense projections' verbs."""

    def __init__(self, _inputs: int, *, dimension: int, sparsity: int = 4, seed: int = 0) -> None:
        self.empty = SjltSketch(dimension, sparsity, seed=seed)
        self._sensitivity = self.empty._sensitivity

    def project(self, vector: Reals) -> SjltSketch:
        sketch = self.empty.copy()
        sketch.add_vector(vector)
        return sketch

    def publish(self, vector: Reals, epsilon: float, delta: float | None) -> PublishedProjection:
        return self.project(vector).publish(epsilon, delta)


def run(quick: bool) -> list[Section]:
    return [_against_theory(quick), _side_by_side(quick), _crossover(), _update_speed(quick)]


def _against_theory(quick: bool) -> Section:
    trials, dimension = (100 if quick else 2000), 64
    section = Section(
        "SJLT squared distances against theory",
        f"Dimension {dimension}, epsilon 1, `l1_bound` 1; {trials:,} trials a row, each with its "
        "own seed and real noise. The variance is compared with the thesis's Lemma 4.3.",
        ["difference", "sparsity", "noise", "truth", "bias", "variance / lemma", "coverage"],
    )
    base, direction = np.random.default_rng(0).normal(size=(2, 500))
    direction /= np.linalg.norm(direction)
    measured = []
    for label, difference, sparsity, delta in (
        ("none", 0 * direction, 4, None),
        ("500 features", 30 * direction, 4, None),
        ("500 features", 1000 * direction, 4, None),
        ("500 features", 30 * direction, 32, DELTA),
        ("3 features", 1000.0 * (np.arange(500) < 3), 4, None),
    ):
        estimates = []
        for seed in range(trials):
            sjlt = _Sjlt(len(base), dimension=dimension, sparsity=sparsity, seed=seed)
            a, b = (sjlt.publish(x, EPSILON, delta) for x in (base, base + difference))
            estimates.append(squared_distance(a, b))
        truth = float(difference @ difference)
        found = accuracy(estimates, truth)
        if delta:
            second, fourth = a.noise_variance, 3 * a.noise_variance**2
        else:
            second, fourth = 2 * sparsity / EPSILON**2, 24 * sparsity**2 / EPSILON**4
        distortion = 2 / dimension * (truth**2 - np.sum(difference**4))
        lemma = distortion + 8 * second * truth + 2 * dimension * (fourth + second**2)
        ratio = float(np.var([each.value for each in estimates], ddof=1) / lemma)
        noise = "Gaussian" if a.guarantee.delta else "Laplace"
        figures = f"{truth:,.0f}", f"{found.bias:+,.1f}", f"{ratio:.2f}", f"{found.coverage:.1%}"
        section.rows.append([label, sparsity, noise, *figures])
        measured.append((found.bias_score, abs(ratio - 1), found.coverage))
    scores, gaps, coverages = zip(*measured, strict=True)
    section.method += f" The largest bias score is {max(scores):.1f}."
    section.at_most("Largest bias, in its own standard errors", max(scores), 4)
    if not quick:  # A hundred trials cannot measure these closely enough.
        section.at_most("Largest gap from Lemma 4.3's variance", max(gaps), 0.15, "{:.0%}")
        section.at_least("Lowest coverage", min(coverages), 0.93, "{:.1%}")
    return section


def _side_by_side(quick: bool) -> Section:
    trials, inputs = (5, 2**12) if quick else (120, 2**14)
    section = Section(
        "SJLT, FJLT and the Gaussian projection",
        f"Epsilon 1 and delta {DELTA:g}; each takes the noise of lower variance. Errors are root "
        f"mean squares over {trials} seeds, from 2,048 entries to 128. Times are processor "
        f"milliseconds for one dense vector, from {inputs:,} entries to 1,024.",
        ["projection", "noise", "error at 0", "at 10,000", "build", "project", "publish"],
    )
    random = np.random.default_rng(1)
    base, direction = random.normal(size=(2, 2048))
    apart = base + 100 * direction / np.linalg.norm(direction)
    long_vector = random.normal(size=inputs)
    kinds: dict[str, Callable[..., Any]] = {
        "SJLT, sparsity 1": partial(_Sjlt, sparsity=1),
        "SJLT, sparsity 4": _Sjlt,
        "FJLT, output noise": FjltProjection,
        "FJLT, input noise": partial(FjltProjection, noise="input"),
        "Gaussian": GaussianProjection,
    }
    for name, kind in kinds.items():
        same, far = [], []
        for seed in range(trials):
            projection = kind(len(base), dimension=128, seed=seed)
            a, b, c = (projection.publish(x, EPSILON, DELTA) for x in (base, base, apart))
            same.append(squared_distance(a, b))
            far.append(squared_distance(a, c))
        errors = (f"{each.rmse:,.0f}" for each in (accuracy(same, 0), accuracy(far, 10_000)))
        times = (f"{1000 * each:,.2f}" for each in _stage_seconds(kind, long_vector))
        section.rows.append([name, "Gaussian" if a.guarantee.delta else "Laplace", *errors, *times])
    return section


def _stage_seconds(kind: Callable[..., Any], vector: Reals) -> list[float]:
    build = partial(kind, len(vector), dimension=1024)
    projection = build()

    def project() -> object:
        if isinstance(projection, _Sjlt):
            return projection.project(vector)
        return apply_exactly(projection._matrix, projection._fixed.to_steps(vector))

    publish = partial(projection.publish, vector, EPSILON, DELTA)
    return [cpu_seconds(build, 1), cpu_seconds(project), cpu_seconds(publish, 2)]


def _crossover() -> Section:
    section = Section(
        "Where Laplace noise overtakes Gaussian",
        "The SJLT at epsilon 1. Laplace noise has the lower variance at any delta below this one. "
        "The thesis's rule, e^-sparsity, leaves out constants.",
        ["sparsity", "delta", "thesis"],
    )
    for sparsity in (1, 4, 8, 16):
        sensitivity = SjltSketch(1024, sparsity)._sensitivity
        laplace = choose_noise(sensitivity, EPSILON)
        delta = _gaussian_delta(math.sqrt(laplace.variance) / sensitivity.l2)
        below, above = (choose_noise(sensitivity, EPSILON, delta * by) for by in (0.95, 1.05))
        assert below == laplace != above
        section.rows.append([sparsity, f"{delta:.1e}", f"{math.exp(-sparsity):.1e}"])
    return section


def _gaussian_delta(scale: float) -> float:
    """Canonne, Kamath and Steinke's conversion from zCDP, as in OpenDP, at sensitivity 1."""

    def log_delta(order: float) -> float:
        divergence = order / (2 * scale**2)
        return (order - 1) * (divergence - EPSILON + math.log1p(-1 / order)) - math.log(order)

    return math.exp(optimize.minimize_scalar(log_delta, bounds=(1.001, 1000)).fun)


def _update_speed(quick: bool) -> Section:
    entries, dimension, sparsity = 100_000, 1024, 4
    section = Section(
        "Sparse updates against scikit-learn",
        f"One sparse vector of {entries:,} entries, to dimension {dimension:,} with {sparsity} "
        "non-zeros a column. `SparseRandomProjection` is timed after `fit`, and its memory is the "
        "matrix that `fit` stores. Ours is the peak during the update.",
        ["features", "ours, M/s", "scikit-learn, M/s", "its fit, s", "ours, MB", "its matrix, MB"],
    )
    random = np.random.default_rng(2)
    speedups, peaks = [], []
    for features in (entries, (2 if quick else 10) * entries):
        columns = np.sort(random.choice(features, entries, replace=False))
        values = random.normal(size=entries)
        row = sparse.csr_matrix((values, columns, [0, entries]), shape=(1, features))
        update = partial(SjltSketch(dimension, sparsity).update, columns, values)
        ours = cpu_seconds(update, 5)
        peaks.append(_peak_bytes(update))

        rival = SparseRandomProjection(
            dimension, density=sparsity / dimension, dense_output=True, random_state=0
        )
        fit = cpu_seconds(partial(rival.fit, row), 1)
        stored = rival.components_.data.nbytes + rival.components_.indices.nbytes
        # transform() would otherwise transpose the whole matrix on every call.
        rival.components_ = rival.components_.tocsc()
        theirs = cpu_seconds(partial(rival.transform, row), 5)
        speedups.append(theirs / ours)
        figures = entries / ours / 1e6, entries / theirs / 1e6, fit, peaks[-1] / 1e6, stored / 1e6
        section.rows.append([f"{features:,}", *(f"{each:,.1f}" for each in figures)])
    section.at_least("Least speed-up over scikit-learn", min(speedups), 1, "{:.1f}x")
    section.at_most("Memory at the most features over the fewest", peaks[-1] / peaks[0], 1.05)
    return section


def _peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
