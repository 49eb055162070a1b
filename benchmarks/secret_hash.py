"""Private HLL and KMV, and the two experiments of Dickens, Thaler and Ting (2022)."""

import functools
import itertools
import math
import os

import numpy as np
from numpy.typing import NDArray

import dpsketch_beam as dps
from benchmarks.report import Section, accuracy, cpu_seconds, cpu_seconds_in_turn
from benchmarks.samples import with_ids
from dpsketch_beam.hashing.hashes import keyed_hashes

_BUCKETS = [2**power for power in range(7, 13)]
_UPDATES = 2**10


def run(quick: bool) -> list[Section]:
    return [_accuracy(quick), _against_qll()]


def _accuracy(quick: bool) -> Section:
    trials = {100: 1000, 1000: 1000, 10**4: 1000, 10**5: 1000, 10**6: 500, 10**7: 100}
    if quick:
        trials = {100: 50, 1000: 50, 10**6: 20}
    section = Section(
        "HLL and KMV",
        "Size 4096, downsampling and phantoms, a new key for each trial. Each cell is the error, "
        "then the bias score. Estimates stop at 0, which biases counts that are smaller than their "
        "error. Trials: " + ", ".join(f"{n:,} at {ids:,}" for ids, n in trials.items()) + ".",
        ["sketch", "epsilon", *(f"{ids:,}" for ids in trials), "coverage"],
    )
    scores, coverages = [], []
    for family, epsilon in itertools.product((dps.HllSketch, dps.KmvSketch), (0.1, 1.0, 4.0)):
        name, found = family.__name__[:3].upper(), {}
        for ids, count in trials.items():
            sketches = (
                with_ids(family(dps.SecretKey.generate(), epsilon), 0, ids) for _ in range(count)
            )
            found[ids] = accuracy([sketch.private_estimate() for sketch in sketches], ids)
        scores += [each.bias_score for ids, each in found.items() if ids >= 1000]
        coverages.append(
            np.average([each.coverage for each in found.values()], weights=[*trials.values()])
        )
        cells = [
            (f"{each.rmse:,.0f}" if ids < 10**4 else f"{each.rmse / ids:.2%}")
            + f" ({each.bias_score:.1f})"
            for ids, each in found.items()
        ]
        section.rows.append([name, epsilon, *cells, f"{coverages[-1]:.1%}"])
        if epsilon == 1:
            section.at_most(
                f"{name} error at 1,000,000 ids", found[10**6].rmse / 1e6, 0.018, "{:.2%}"
            )
        if epsilon == 1 and name == "HLL":
            section.at_most("HLL error at 100 ids", found[100].rmse, 115, "{:.0f}")
    section.at_most("Bias score from 1,000 ids up", max(scores), 4, "{:.1f}")
    section.at_least("Coverage", min(coverages), 0.93, "{:.1%}")
    return section


def _against_qll() -> Section:
    section = Section(
        "Private HLL against QLL",
        "QLL hashes each id once for every bucket. Both use this library's SipHash kernel. Times "
        f"are for one batch of {_UPDATES:,} ids. Size is buckets * log2(the largest register), at "
        "2^20 ids and epsilon ln 2, mean of 10. QLL's registers are in base 1 + gamma; we set "
        "gamma to 10 / sqrt(buckets) and draw each from its exact distribution. The paper has "
        "about 500 times faster at 4096 buckets, and 1.1 to 1.6 times smaller.",
        ["buckets", "HLL, ns an id", "QLL, ns an id", "times faster", "times smaller"],
    )
    ids, draws = np.arange(_UPDATES), np.random.default_rng(0)
    times = _hll_nanoseconds(ids)
    for buckets, ours in zip(_BUCKETS, times, strict=True):
        keys = [os.urandom(32) for _ in range(buckets)]
        theirs = cpu_seconds(functools.partial(_qll_update, ids, keys)) / _UPDATES * 1e9
        ratios = [_qll_bits(buckets, draws) / _hll_bits(buckets) for _ in range(10)]
        figures = [
            f"{ours:.0f}",
            f"{theirs:,.0f}",
            f"{theirs / ours:,.0f}",
            f"{np.mean(ratios):.2f}",
        ]
        section.rows.append([buckets, *figures])
    section.at_most("HLL's slowest over its fastest", max(times) / min(times), 1.5)
    return section


def _hll_nanoseconds(ids: NDArray[np.int64]) -> list[float]:
    def update(sketch: dps.HllSketch) -> None:
        sketch.update(ids)
        sketch._settled()  # A small batch may otherwise wait in a buffer, and look cheaper.

    sketches = {n: dps.HllSketch(dps.SecretKey.generate(), math.log(2), n) for n in _BUCKETS}
    updates = {n: functools.partial(update, sketch) for n, sketch in sketches.items()}
    return [seconds / len(ids) * 1e9 for seconds in cpu_seconds_in_turn(updates, 300).values()]


def _qll_update(ids: NDArray[np.int64], keys: list[bytes]) -> NDArray[np.float64]:
    least = np.array([keyed_hashes(ids, key)[:, 0].min() for key in keys]) / 2**64
    return _qll_registers(least)


def _qll_registers(least_hashes: NDArray[np.float64]) -> NDArray[np.float64]:
    gamma = 10 / math.sqrt(len(least_hashes))
    return np.asarray(np.ceil(-np.log(least_hashes) / math.log1p(gamma)))


def _qll_bits(buckets: int, draws: np.random.Generator) -> float:
    return math.log2(_qll_registers(draws.beta(1, 2**20, buckets)).max())


def _hll_bits(buckets: int) -> float:
    sketch = dps.HllSketch(dps.SecretKey.generate(), math.log(2), buckets, min_cardinality=2**20)
    return math.log2(vars(with_ids(sketch, 0, 2**20)._settled())["_registers"].max())
