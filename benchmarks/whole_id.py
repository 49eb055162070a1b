"""One epsilon for an id in all of its groups, beside PipelineDP at the same guarantee."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dpsketch_beam as dps
from benchmarks import exact_peer, whole_id_jobs
from benchmarks.exact_peer import DELTA, EPSILON
from benchmarks.report import Section, accuracy
from benchmarks.samples import with_ids
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import Group, Listing
from dpsketch_beam.release.plan import Plan, counting_template, make_plan
from dpsketch_beam.release.request import Request, Shape
from dpsketch_beam.storage.merging import Selection, StoredSketches
from dpsketch_beam.storage.offline_release import OfflineRelease

_GROUPS = (1, 12, 36, 365, 1095)
# Sketch error adds the most, against the target, where 0.1% of the count is about the noise.
_SIZES = (100, 1000, 10**4, 16_000, 28_000, 10**5, 150_000, 10**6, 10**7)
_LARGE = 10**6
_BOUNDS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 20, 50, 100)
_KEYS, _LARGEST_KEY = 3000, 15_000
_END_TO_END_BOUND = 5
_COUNTING = Shape(counting_template(), keyed=True, has_ids=True, is_drawn_at_once=True)


def run(quick: bool) -> list[Section]:
    jobs = whole_id_jobs.flights(quick), whole_id_jobs.chosen_bound(quick)
    return [_listed_groups(quick), jobs[0], _thresholds(quick), jobs[1]]


def _listed_groups(quick: bool) -> Section:
    sets, large_sets, draws = (100, 0, 2000) if quick else (2000, 500, 20_000)
    section = Section(
        "One epsilon for an id in many groups",
        f'Listed groups with `protect="id"`, epsilon {EPSILON:g} and delta {DELTA:g}, and 2^20 '
        "buckets. Each cell is the error in ids, then its multiple of PipelineDP's. That is the "
        "standard deviation of the better of its two noises, by its own calibration. Each size has "
        f"{sets:,} separate sets of ids and {draws:,} draws of noise, or {large_sets:,} and "
        f"{draws // 4:,} from {_LARGE:,} up. Half the draws follow the plan of a count, and half "
        "that of `estimate`, on sketches read back from their stored bytes. Our estimates stop at "
        "0, which lowers the error of a count that is smaller than its noise.",
        ["ids a group", *(f"in {m:,} group{'s' * (m > 1)}" for m in _GROUPS), "lowest coverage"],
    )
    peers = {m: exact_peer.least_noise(m)[0] for m in _GROUPS}
    plans = {m: _counted_and_stored(m) for m in _GROUPS}
    section.rows.append(["PipelineDP, any", *(f"{peers[m]:,.1f}" for m in _GROUPS), ""])
    section.rows.append(["our noise", *(plans[m][0].budget.noise.mechanism for m in _GROUPS), ""])
    shares = dict.fromkeys(exact_peer.MOST_OF_ITS_ERROR, 0.0)
    worst, lowest = dict.fromkeys(_GROUPS, 0.0), {}
    for ids, cells in _touched_cells(sets, large_sets).items():
        each = draws // (8 if ids >= _LARGE else 2)
        found = {
            m: accuracy(
                [e for pair in zip(plans[m], cells, strict=True) for e in _drawn(*pair, each)], ids
            )
            for m in _GROUPS
        }
        coverage = min(one.coverage for one in found.values())
        errors = [f"{found[m].rmse:,.1f} ({found[m].rmse / peers[m]:,.2f})" for m in _GROUPS]
        section.rows.append([f"{ids:,}", *errors, f"{coverage:.1%}"])
        lowest[ids] = coverage
        for m in _GROUPS:
            allowed = max((1.25 if m == 1 else 1.1) * peers[m], ids / 1000)
            worst[m] = max(worst[m], found[m].rmse / allowed)
        for m in shares if 1000 <= ids <= 10**4 else ():
            shares[m] = max(shares[m], found[m].rmse / peers[m])
    for m, share in shares.items():
        claim = f"Error in {m:,} groups of 1,000 to 10,000 ids, over PipelineDP's"
        section.at_most(claim, share, exact_peer.MOST_OF_ITS_ERROR[m], "{:.3f}")
    for m, ratio in worst.items():
        section.at_most(f"Error in {m:,} groups, over what is allowed", ratio, 1, "{:.3f}")
    ratios = [
        stored.budget.noise.variance / ids.budget.noise.variance for ids, stored in plans.values()
    ]
    section.at_most("Noise from stored sketches, over a count's", max(ratios), 1, "{:.3f}")
    if not quick:  # A hundred sets cannot measure this closely enough.
        section.at_least("Coverage", min(lowest.values()), 0.93, "{:.1%}")
        usual = min(lowest[1000], lowest[10**4])
        section.at_least("Coverage of 1,000 to 10,000 ids", usual, 0.94, "{:.1%}")
    return section


def _counted_and_stored(groups: int) -> tuple[Plan, Plan]:
    keys = tuple(map(str, range(groups)))
    request = Request(EPSILON, DELTA, protect="id", listing=Listing(keys))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "groups.sketch"))
        dps.write_sketches(path, [(key, None, counting_template()) for key in keys])
        stored = OfflineRelease.planned(StoredSketches([path], Selection(keys=[keys])), request)
    return make_plan(request, _COUNTING), stored.plan


def _touched_cells(sets: int, large_sets: int) -> dict[int, tuple[list[int], list[int]]]:
    """For each size, all that the gate reads of each set's sketch: (as built, once stored)."""
    cells: dict[int, tuple[list[int], list[int]]] = {}
    for number in range(sets):
        sketch, first, held = counting_template(), number * max(_SIZES), 0
        for ids in (ids for ids in _SIZES if ids < _LARGE or number < large_sets):
            with_ids(sketch, first + held, first + ids)
            held, (built, stored) = ids, cells.setdefault(ids, ([], []))
            if number % 2:
                read = dps.from_bytes(sketch.to_bytes())
                assert isinstance(read, dps.KorSketch)
                stored.append(len(read._touched))
            else:
                built.append(len(sketch._touched))
    return cells


def _drawn(plan: Plan, cells: list[int], draws: int) -> Iterator[dps.Estimate]:
    gate, readings = Gate(plan), itertools.cycle(cells)
    groups = [Group(key) for key in plan.listed_keys()]
    for _ in range(-(-draws // len(groups))):
        for _, estimate in gate.for_attempt().release(zip(groups, readings, strict=False)):
            yield estimate


def _thresholds(quick: bool) -> Section:
    trials = 2 if quick else 20
    sizes = [_LARGEST_KEY // rank for rank in range(1, _KEYS + 1)]
    ends = [0, *itertools.accumulate(sizes)]
    ids_of = list(itertools.pairwise(ends))
    pairs = [(key, person) for key, ids in enumerate(ids_of) for person in range(*ids)]
    runs = 1 if quick else 3
    whole_job = np.mean(
        [len(exact_peer.counts(pairs, _END_TO_END_BOUND, exact_peer.GAUSSIAN)) for _ in range(runs)]
    )
    section = Section(
        "Keys that pass a threshold",
        f"{_KEYS:,} unlisted keys, of which the r-th has {_LARGEST_KEY:,} / r ids, at epsilon "
        f"{EPSILON:g} and delta {DELTA:g}. No id has more keys than the bound. Each figure is the "
        f"mean number of keys shown in {trials} releases, and ours are then given as a share of "
        "PipelineDP's Gaussian thresholding. Its columns come from its thresholding code alone. A "
        f"whole PipelineDP job at bound {_END_TO_END_BOUND} showed {whole_job:,.0f} "
        f"(mean of {runs}).",
        [
            "`max_keys_per_id`",
            "PipelineDP, Gaussian",
            "PipelineDP, Laplace",
            "ours, by default",
            "its noise",
            '`noise="gaussian"`',
            '`noise="laplace"`',
        ],
    )
    readings = [
        (Group(str(key)), len(with_ids(counting_template(), *ids)._touched))
        for key, ids in enumerate(ids_of)
    ]
    shares = []
    for bound in _BOUNDS:
        gaussian, laplace = (
            np.mean([exact_peer.keys_shown(sizes, bound, kind) for _ in range(trials)])
            for kind in (exact_peer.GAUSSIAN, exact_peer.LAPLACE)
        )
        plans = [
            make_plan(Request(EPSILON, DELTA, noise=noise, max_keys_per_id=bound), _COUNTING)
            for noise in (None, "gaussian", "laplace")
        ]
        shown = [
            np.mean([len(Gate(plan).release(readings)) for _ in range(trials)]) for plan in plans
        ]
        shares.append([shown[0] / gaussian, shown[0] / max(shown[1:])])
        default, *asked = (f"{count:,.0f} ({count / gaussian:.0%})" for count in shown)
        noise = plans[0].budget.noise.mechanism.title()
        section.rows.append([bound, f"{gaussian:,.0f}", f"{laplace:,.0f}", default, noise, *asked])
    for name, least in zip(("PipelineDP's", "our better noise's"), np.min(shares, 0), strict=True):
        section.at_least(f"Keys shown by default, over {name}", least, 0.95, "{:.1%}")
    return section
