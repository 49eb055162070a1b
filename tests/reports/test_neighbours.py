"""One id's effect on every noised count of a whole report is within the budget."""

import collections
import itertools

import pytest

from dpsketch_beam import KorSketch
from dpsketch_beam.privacy.integer_noise import GAUSSIAN
from dpsketch_beam.release import gate
from dpsketch_beam.reports import stored_days
from dpsketch_beam.reports.night import load_plan
from tests.reports.shop import HEAD, metric

DAYS, BUCKETS = 6, 16
KEYS = list(itertools.product(["NO", "SE", "DK", "FI", "IS"], ["web", "app"]))
BOTH = ["country", "device"]
REPORT = (
    f"buckets = {BUCKETS}\n"
    + HEAD.replace("2025-01-11", "2025-01-07").replace('"SE"]', '"SE", "DK", "FI", "IS"]')
    + 'device = ["web", "app"]\n'
    + metric("Daily", "active", "1d", by=BOTH, rollup=True)
    + metric("Countries", "active", "1d", by=["country"], share=0.5)
    + metric("Rolling", "active", "3d", every="1d", by=BOTH, share=2)
    + metric("Everyone", "active", "3d", every="1d")
    + metric("New", "new", "1d", by=["country"], rollup=True)
    + metric("Total", "total", "1d", by=BOTH)
    + metric("Retained", "retained", "1d", by=["country"])
    + metric("Retained in two", "retained", "2d", every="1d", by=BOTH)
)


def cell_of(id):
    sketch = KorSketch(BUCKETS)
    sketch.add(f"u{id}")
    return sketch._touched.cells()[0]


TARGET = 0
TWIN = next(id for id in itertools.count(1) if cell_of(id) == cell_of(TARGET))
OTHERS = [id for id in range(1, 12) if cell_of(id) != cell_of(TARGET)]


@pytest.fixture
def noised(monkeypatch, no_noise):
    """Each count that gets a draw, in order, under its plan's digest."""
    counts = collections.defaultdict(list)
    draw = gate.Gate._draw

    def spied_draw(self, groups, found):
        for reading in map(found.get, groups):
            cells = list(reading) if isinstance(reading, tuple) else [len(reading._touched)]
            counts[self._plan.digest(), None] += cells
        return draw(self, groups, found)

    def spied_series(begin):
        def spied(self, key, saved=None):
            series, own = begin(self, key, saved), counts[self._plan.digest(), key]
            draw_next = series.draw_next
            series.draw_next = lambda cells: own.append(cells) or draw_next(cells)
            return series

        return spied

    monkeypatch.setattr(gate.Gate, "_draw", spied_draw)
    for name in ("running_total", "new_ids"):
        monkeypatch.setattr(gate.Gate, name, spied_series(getattr(gate.Gate, name)))
    monkeypatch.setattr(stored_days.secrets, "token_hex", lambda size: "ab" * size)
    return counts


def tree_nodes(so_far, tree):
    """The sums that a running total's noise is added to."""
    edges = [0, *so_far]
    widths = [tree.branching**level for level in range(tree.height)]
    return [edges[at] - edges[at - w] for w in widths for at in range(w, len(edges), w)]


def live_through(shop, keys_of_target, twin_days):
    """Each night adds a day, brings late rows for the one before, and rewrites an earlier one."""

    def write(at, version):
        rows = [(id, *KEYS[(id + at) % len(KEYS)], at) for id in OTHERS]
        # The twin has the target's cell. It is in one key a day, since a bound may be on.
        rows += [(TWIN, *KEYS[0], at)] * (at in twin_days)
        for late in (0, 1)[: at + 1]:
            rows += [(TARGET, *key, at - late) for key in keys_of_target(at + late + version)]
        shop.write_day(at, rows)

    for night in range(DAYS):
        write(night, 0)
        if night:
            write(night - 1, 3)
        shop.night(night)


@pytest.mark.parametrize(
    ("bound", "keys_of_target", "twin_days", "least"),
    [
        ("", lambda at: KEYS, (), 0.7),
        ("assume_keys_per_id = 1", lambda at: KEYS[:1], (5,), 0.55),
        ("max_keys_per_id = 1", lambda at: (KEYS * 4)[3 * at : 3 * at + 3], (3,), 0.55),
    ],
)
def test_one_id_stays_within_rho(new_shop, noised, bound, keys_of_target, twin_days, least):
    text, found = REPORT.replace("[keys]", f"{bound}\n[keys]"), []
    for name, keys in (("with", keys_of_target), ("without", lambda at: [])):
        live_through(shop := new_shop(name, text), keys, twin_days)
        found.append(dict(noised))
        noised.clear()

    report, spent = load_plan(shop.file), 0
    for planned in report.metrics:
        plan, moves = planned.plan, []
        for series in (each for each in found[0] if each[0] == plan.digest()):
            counts = [
                tree_nodes(at[series], plan.tree) if plan.tree else at[series] for at in found
            ]
            moves += [first - second for first, second in zip(*counts, strict=True)]
        assert any(moves), planned.metric.name
        noise = plan.budget.noise
        if noise.mechanism == GAUSSIAN:
            rho = sum(move**2 for move in moves) / (2 * noise.scale**2)
        else:
            rho = (sum(map(abs, moves)) / noise.scale) ** 2 / 2
        assert rho <= report.budget.spend.rho * plan.request.budget.fraction, planned.metric.name
        spent += rho
    assert least * report.budget.spend.rho < spent <= report.budget.spend.rho
