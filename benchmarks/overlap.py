"""The overlap of two raw KOR sketches, beside publishing both first."""

import dpsketch_beam as dps
from benchmarks.report import Section, accuracy
from benchmarks.samples import with_ids

_BUCKETS, _EPSILON = 2**20, 1.0
# Publishing draws a bit for every cell, so it gets fewer of them, and fewer trials.
_PUBLISHED_BUCKETS, _PUBLISHED_TRIALS = 2**14, 30
# The two sizes, the ids in both, and the most that the error may be as a share of those.
_PAIRS = [
    (10**5, 10**5, 40_000, 0.003),
    (2000, 5 * 10**6, 1000, 0.1),
    (2000, 5 * 10**6, 200, None),
]


def run(quick: bool) -> list[Section]:
    trials = 30 if quick else 1000
    section = Section(
        "Overlap of raw sketches",
        f"`private_overlap` at epsilon {_EPSILON:g} and 2^20 buckets, {trials:,} trials. "
        "Errors are a share of the ids in both sets. Coverage is the lowest of the five parts. "
        f"The last column publishes each set at half of epsilon and {_PUBLISHED_BUCKETS:,} "
        f"buckets, and then calls `compare_sets`, {_PUBLISHED_TRIALS} times.",
        ["ids in a", "ids in b", "in both", "error", "coverage", "publishing first"],
    )
    coverages = []
    for in_a, in_b, both, limit in _PAIRS:
        raw, published = [], []
        for seed in range(trials):
            a = with_ids(dps.KorSketch(_BUCKETS, seed=seed), 0, in_a)
            b = with_ids(dps.KorSketch(_BUCKETS, seed=seed), in_a - both, in_a - both + in_b)
            raw.append(dps.private_overlap(a, b, _EPSILON))
            if seed < _PUBLISHED_TRIALS:
                first, second = (
                    each.resized(_PUBLISHED_BUCKETS).publish(_EPSILON / 2, "symmetric")
                    for each in (a, b)
                )
                published.append(dps.compare_sets(first, second).intersection)
        truths = {
            "symmetric_difference": in_a + in_b - 2 * both,
            "union": in_a + in_b - both,
            "intersection": both,
            "only_a": in_a - both,
            "only_b": in_b - both,
        }
        found = {
            name: accuracy([getattr(each, name) for each in raw], truth)
            for name, truth in truths.items()
        }
        coverages.append(min(each.coverage for each in found.values()))
        error, other = found["intersection"].rmse / both, accuracy(published, both).rmse / both
        sizes = (f"{size:,}" for size in (in_a, in_b, both))
        section.rows.append([*sizes, f"{error:.2%}", f"{coverages[-1]:.1%}", f"{other:.0%}"])
        if limit:
            section.at_most(f"Error, {in_a:,} against {in_b:,}", error, limit, "{:.2%}")
    section.at_least("Coverage", min(coverages), 0.93, "{:.1%}")
    return [section]
