"""The KOR sketch's error, bias, coverage and size."""

import collections

import dpsketch_beam as dps
from benchmarks.report import Section, accuracy
from benchmarks.samples import with_ids

_ERROR_LIMITS = {100: 0.025, 10**4: 0.0085, 10**6: 0.012, 10**8: 0.012}
_PUBLISHED_LIMITS = {"presampled": 0.043, "symmetric": 0.030}


def run(quick: bool) -> list[Section]:
    return [_estimates(quick), _published(quick)]


def _estimates(quick: bool) -> Section:
    trials = dict.fromkeys([10, 100, 1000, 10**4, 10**5, 10**6], 200 if quick else 4000)
    trials |= {} if quick else {10**7: 1000, 10**8: 600}
    section = Section(
        "KOR: one private estimate",
        "4096 buckets, epsilon 1. Each trial hashes every id under a seed of its own.",
        ["ids", "trials", "error", "relative", "bias score", "coverage", "stored bytes, at most"],
    )
    estimates, sizes = collections.defaultdict(list), collections.defaultdict(list)
    for seed in range(max(trials.values())):
        sketch, held = dps.KorSketch(seed=seed), 0
        for ids in (ids for ids, count in trials.items() if seed < count):
            estimates[ids].append(with_ids(sketch, held, ids).private_estimate(1.0))
            sizes[ids].append(len(sketch.to_bytes()))
            held = ids
    found = {ids: accuracy(estimates[ids], ids) for ids in trials}
    for ids, (rmse, _, score, coverage) in found.items():
        figures = [f"{rmse:,.1f}", f"{rmse / ids:.2%}", f"{score:.1f}", f"{coverage:.1%}"]
        section.rows.append([f"{ids:,}", trials[ids], *figures, f"{max(sizes[ids]):,}"])
        if ids in _ERROR_LIMITS:
            section.at_most(f"Error at {ids:,} ids", rmse / ids, _ERROR_LIMITS[ids], "{:.2%}")
    scores = [each.bias_score for ids, each in found.items() if ids >= 100]
    section.at_most("Bias score from 100 ids up", max(scores), 4, "{:.1f}")
    section.at_least("Coverage", min(each.coverage for each in found.values()), 0.93, "{:.1%}")
    section.at_most("Bytes at 10 ids", max(sizes[10]), 200, "{:,}")
    section.at_most("Bytes at 1,000,000 ids", max(sizes[10**6]), 2750, "{:,}")
    return section


def _published(quick: bool) -> Section:
    trials = 100 if quick else 2000
    section = Section(
        "KOR: one published sketch",
        f"4096 buckets, epsilon 1, {trials:,} trials. Stopping at 0 biases small counts.",
        ["scheme", "ids", "error", "relative", "bias score", "coverage"],
    )
    for ids in (100, 10**4, 10**6):
        raw = [with_ids(dps.KorSketch(seed=seed), 0, ids) for seed in range(trials)]
        for scheme, limit in _PUBLISHED_LIMITS.items():
            rmse, _, score, coverage = accuracy(
                [s.publish(1.0, scheme).estimate() for s in raw], ids
            )
            figures = [f"{rmse:,.0f}", f"{rmse / ids:.2%}", f"{score:.1f}", f"{coverage:.1%}"]
            section.rows.append([scheme, f"{ids:,}", *figures])
            if ids == 10**6:
                section.at_most(f"Error at 1,000,000 ids, {scheme}", rmse / ids, limit, "{:.2%}")
    return section
