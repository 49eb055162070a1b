"""Unions, symmetric differences and weights, from published KOR sketches."""

import functools
import math
import os

import numpy as np

import dpsketch_beam as dps
from benchmarks.report import Section, accuracy, cpu_seconds
from benchmarks.samples import with_ids
from dpsketch_beam.sketches.kor.linear import SIZE_SHARE
from dpsketch_beam.sketches.kor.noisy_bits import level_bits
from dpsketch_beam.sketches.kor.published_linear import PublishedLinearKorSketch

_IDS, _COMMON, _DIFFERING = 10**6, 300_000, 10**4
# Sketches, epsilon, and the most that the joint error may be as a share of the pairwise merge's.
_UNIONS = [(2, 1.0, 0.8), (7, 2.0, 0.6), (30, 4.0, 1.0), (12, 1.0, None)]
_BIT_EPSILON = 2.0
_GAMMA = 0.05


def run(quick: bool) -> list[Section]:
    return [
        _unions(30 if quick else 1000),
        _differences(quick),
        _weights(30 if quick else 1000),
        _speed(),
    ]


def _unions(trials: int) -> Section:
    section = Section(
        "Unions of published sketches",
        f"4096 buckets, symmetric scheme, {trials:,} trials. {_IDS:,} ids, 30% common to all "
        "and the rest split evenly. In the last row noise has drowned the signal, and only the "
        "interval means anything.",
        ["sketches", "epsilon", "joint error", "coverage", "pairwise merge's error", "coverage"],
    )
    coverages = []
    for count, epsilon, limit in _UNIONS:
        edges = np.linspace(_COMMON, _IDS, count + 1).astype(int).tolist()
        joint, pairwise = [], []
        for seed in range(trials):
            core = with_ids(dps.KorSketch(seed=seed), 0, _COMMON)
            raw = [with_ids(core.copy(), *edges[at : at + 2]) for at in range(count)]
            parts = [sketch.publish(epsilon, "symmetric") for sketch in raw]
            joint.append(dps.union(parts))
            for other in parts[1:]:
                parts[0].merge(other)
            pairwise.append(parts[0].estimate())
        ours, theirs = accuracy(joint, _IDS), accuracy(pairwise, _IDS)
        coverages += [ours.coverage, theirs.coverage]
        cells = [
            (f"{x.rmse / _IDS:.2%}" if x.rmse < _IDS else "over 100%", f"{x.coverage:.1%}")
            for x in (ours, theirs)
        ]
        section.rows.append([count, epsilon, *cells[0], *cells[1]])
        if limit:
            section.at_most(
                f"Joint over pairwise, {count} sketches", ours.rmse / theirs.rmse, limit
            )
    section.at_least("Coverage", min(coverages), 0.93, "{:.1%}")
    return section


def _differences(quick: bool) -> Section:
    section = Section(
        "Symmetric difference of linear sketches",
        f"4096 buckets. The sets differ in {_DIFFERING:,} ids, and each sketch's bits get epsilon "
        f"{_BIT_EPSILON:g}. The paper flips with 1 / (2 + epsilon), and reads the middle of the "
        f"narrowest level's interval, here with gamma {_GAMMA}.",
        [
            "ids in each set",
            "trials",
            "ours",
            "coverage",
            "paper's estimator",
            "paper's flips",
            "both",
        ],
    )
    errors = []
    for size, trials in {10**6: 20}.items() if quick else {10**6: 600, 10**7: 300}.items():
        ours, by_paper, flipped_by_paper, all_paper = [], [], [], []
        for seed in range(trials):
            a = with_ids(dps.LinearKorSketch(seed=seed), _DIFFERING, size + _DIFFERING // 2)
            b = with_ids(a.copy(), _DIFFERING // 2, _DIFFERING)
            with_ids(a, 0, _DIFFERING // 2)
            # 1 / (2 + epsilon) is what the tight rate gives at ln(1 + epsilon).
            tight, loose = (
                [sketch.publish(epsilon / (1 - SIZE_SHARE)) for sketch in (a, b)]
                for epsilon in (_BIT_EPSILON, math.log1p(_BIT_EPSILON))
            )
            ours.append(dps.compare_sets(*tight).symmetric_difference)
            flipped_by_paper.append(dps.compare_sets(*loose).symmetric_difference.value)
            by_paper.append(_interval_estimate(*tight))
            all_paper.append(_interval_estimate(*loose))
        found = accuracy(ours, _DIFFERING)
        errors.append(found.rmse / _DIFFERING)
        others = (
            np.array(each) / _DIFFERING - 1 for each in (by_paper, flipped_by_paper, all_paper)
        )
        baselines = [f"{math.sqrt(np.mean(each**2)):.1%}" for each in others]
        section.rows.append(
            [f"{size:,}", trials, f"{errors[-1]:.1%}", f"{found.coverage:.1%}", *baselines]
        )
    section.at_most("Error", max(errors), 0.05, "{:.1%}")
    section.at_most("The larger error over the smaller", max(errors) / min(errors), 1.2)
    return section


def _interval_estimate(a: PublishedLinearKorSketch, b: PublishedLinearKorSketch) -> float:
    """Equation 4 of Pagh and Stausholm (2021)."""
    grid, signal = a._grid, (1 - 2 * a.flip_probability) * (1 - 2 * b.flip_probability)
    shares = (level_bits(a._bits, grid) ^ level_bits(b._bits, grid)).mean(axis=1)
    intervals = [
        [
            2**level * grid.buckets * math.log(signal / (1 - 2 * share / (1 + side)))
            for side in (_GAMMA, -_GAMMA)
        ]
        for level, share in enumerate(shares)
        if share < (1 - _GAMMA) / 2
    ]
    positive = [ends for ends in intervals if ends[0] > 0]
    return float(np.mean(min(positive, key=lambda ends: ends[1] / ends[0]))) if positive else 0.0


def _weights(trials: int) -> Section:
    ids = np.arange(200_000)
    weights = np.minimum(1, 300 / (ids + 1))
    section = Section(
        "Weighted counts",
        f"4096 buckets, {trials:,} trials, {len(ids):,} ids. The i-th has weight min(1, 300 / i). "
        "The symmetric difference is from a set that lacks every second id.",
        ["release", "truth", "error", "bias score", "coverage"],
    )
    counts, published, differences = [], [], []
    for seed in range(trials):
        sketch = dps.KorSketch(seed=seed, weighted=True)
        whole, half = (dps.LinearKorSketch(seed=seed, weighted=True) for _ in range(2))
        for each, step in ((sketch, 1), (whole, 1), (half, 2)):
            each.update(ids[::step], weights[::step])
        counts.append(sketch.private_estimate(1.0))
        published.append(sketch.publish(2.0, "symmetric").estimate())
        differences.append(
            dps.compare_sets(whole.publish(2.0), half.publish(2.0)).symmetric_difference
        )
    scores = []
    for name, estimates, truth in (
        ("KOR estimate, epsilon 1", counts, weights.sum()),
        ("KOR published, epsilon 2", published, weights.sum()),
        ("Symmetric difference, epsilon 2", differences, weights[1::2].sum()),
    ):
        rmse, _, score, coverage = accuracy(estimates, truth)
        section.rows.append(
            [name, f"{truth:,.0f}", f"{rmse / truth:.1%}", f"{score:.1f}", f"{coverage:.1%}"]
        )
        scores.append(score)
    section.at_most("Bias score", max(scores), 4, "{:.1f}")
    return section


def _speed() -> Section:
    sketch = with_ids(dps.KorSketch(), 0, _IDS)
    floor = cpu_seconds(functools.partial(os.urandom, 4 * sketch._grid.cells), 50)
    section = Section(
        "Publishing speed",
        f"4096 buckets. Drawing a sketch's random bytes, 4 a cell, takes {floor * 1e3:.2f} ms.",
        ["scheme", "ms"],
    )
    for scheme in ("presampled", "symmetric"):
        seconds = cpu_seconds(functools.partial(sketch.publish, 1.0, scheme), 50)
        section.rows.append([scheme, f"{seconds * 1e3:.2f}"])
        section.at_most(f"Publishing over drawing, {scheme}", seconds / floor, 5)
    return section
