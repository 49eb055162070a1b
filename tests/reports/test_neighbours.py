"""One id's effect on every noised count of a whole report is within each term's budget."""

import collections
import dataclasses
import itertools

import pytest

from dpsketch_beam import KorSketch
from dpsketch_beam.metrics import active, cohorts
from dpsketch_beam.metrics.cells import without
from dpsketch_beam.metrics.kind import CounterMoves
from dpsketch_beam.reports import desk, edits, grants, terms
from dpsketch_beam.reports.grants import spend_of
from tests.reports.noise_watch import NoiseWatch, moves_between, price
from tests.reports.shop import HEAD, metric

DAYS, BUCKETS = 6, 16
KEYS = list(itertools.product(["NO", "SE", "DK", "FI", "IS"], ["web", "app"]))
BOTH = ["country", "device"]
ONE_KEY = f"buckets = {BUCKETS}\n" + HEAD.replace("2025-01-11", "2025-01-07")
ONE_COLUMN = ONE_KEY.replace('"SE"]', '"SE", "DK", "FI", "IS"]')
TWO_COLUMNS = ONE_COLUMN + 'device = ["web", "app"]\n'
COUNTS = (
    metric("Daily", "active", "1d", by=BOTH, rollup=True)
    + metric("Countries", "active", "1d", by=["country"], share=0.5)
    + metric("Rolling", "active", "3d", every="1d", by=BOTH, share=2)
    + metric("Everyone", "active", "3d", every="1d")
    + metric("New", "new", "1d", by=["country"], rollup=True)
    + metric("Total", "total", "1d", by=BOTH)
    + metric("Retained", "retained", "1d", by=["country"])
    + metric("Retained in two", "retained", "2d", every="1d", by=BOTH)
)
GROWTH = (
    metric("Lifecycle", "lifecycle", "1d", by="country", rollup=True)
    + metric("Cohorts", "cohorts", "1d", periods=3, by="country", rollup=True)
    + metric("From the app", "cohorts", "1d", periods=2, among="device=app", where="device=web")
    + metric("Both", "active", "1d", by="country", among="device=app", where="device=web")
    + metric("Back", "retained", "1d", by="country", among="device=app")
)
DAILY = metric("Daily", "active", "1d", by="country")
COHORTS = metric("Cohorts", "cohorts", "1d", periods=5, by="country")


def cell_of(id):
    sketch = KorSketch(BUCKETS)
    sketch.add(f"u{id}")
    return sketch._touched.cells()[0]


TARGET = 0
TWIN = next(id for id in itertools.count(1) if cell_of(id) == cell_of(TARGET))
OTHERS = [id for id in range(1, 12) if cell_of(id) != cell_of(TARGET)]


def everywhere(at):
    return KEYS


def in_half(at):
    """Under shared noise this costs more than to be in every key."""
    return KEYS[:6]


def in_norway(at):
    return KEYS[:2]


def wandering(at):
    return (KEYS * 4)[3 * at : 3 * at + 3]


@dataclasses.dataclass
class Story:
    text: str
    keys_of_target: object = everywhere
    twin: tuple = ()
    """The twin has the target's cell. These are its days, each with the place of a key."""
    least: float = 0.5
    """The target takes at least this much of some term, or the story would prove little."""
    privacy: str = ""
    edits: dict = dataclasses.field(default_factory=dict)
    is_rewritten: bool = True

    def live_through(self, shop, keys_of_target):
        """Each night adds a day, brings late rows, rewrites an earlier date and prunes."""

        def write(at, version):
            rows = [(id, *KEYS[(id + at) % len(KEYS)], at) for id in OTHERS]
            rows += [(TWIN, *KEYS[place], at) for day, place in self.twin if day == at]
            for late in (0, 1)[: 1 + (at > 0 and self.is_rewritten)]:
                rows += [(TARGET, *key, at - late) for key in keys_of_target(at + late + version)]
            shop.write_day(at, rows)

        shop.edit("[keys]", f"{self.privacy}\n[keys]")
        for night in range(DAYS):
            write(night, 0)
            if night and self.is_rewritten:
                write(night - 1, 3)
            if night in self.edits:
                shop.edit(*self.edits[night])
            shop.night(night, "--prune")


RENEWED = ONE_COLUMN.replace("end = 2025-01-07", 'renew = "3d"')
LAST = "share = 1.5\n"
EDITED = ONE_KEY + DAILY + metric("New", "new", "1d", by="country", rollup=True) + LAST
STORIES = {
    "an id in many keys": Story(TWO_COLUMNS + COUNTS, in_half, least=0.6),
    "a promise": Story(
        TWO_COLUMNS + COUNTS, lambda at: KEYS[:1], ((5, 0),), privacy="assume_keys_per_id = 1"
    ),
    "a bound": Story(TWO_COLUMNS + COUNTS, wandering, ((3, 0),), privacy="max_keys_per_id = 1"),
    "no delta": Story(TWO_COLUMNS.replace("delta = 1e-6", "") + COUNTS, twin=((4, 0),)),
    "growth": Story(ONE_COLUMN + GROWTH, twin=((2, 1), (3, 0), (4, 0), (5, 2))),
    "growth under a bound": Story(
        ONE_COLUMN + GROWTH, wandering, ((1, 1), (2, 0)), 0.2, "max_keys_per_id = 1"
    ),
    "a cell that changes cohort": Story(
        ONE_COLUMN + COHORTS, in_norway, ((1, 0), (2, 0)), 0.8, "assume_keys_per_id = 1"
    ),
    "terms": Story(RENEWED + COUNTS.replace(', "device"', "") + COHORTS, twin=((4, 0),)),
    "a term with one daily count": Story(ONE_COLUMN + DAILY, in_half, least=0.99),
    "a metric and a key from the reserve": Story(
        EDITED,
        least=0.35,
        privacy="reserve = 0.6",
        edits={1: ('"SE"]', '"SE", "DK"]'), 3: (LAST, LAST + COHORTS)},
    ),
    "a key that is free": Story(
        EDITED,
        lambda at: KEYS[4:5],
        ((4, 4),),
        0.3,
        "assume_keys_per_id = 1",
        {2: ('"SE"]', '"SE", "DK"]')},
    ),
    "edits that the reserve cannot all pay for": Story(
        ONE_KEY.replace("end = 2025-01-07", 'renew = "6d"') + DAILY + LAST,
        least=0.8,
        privacy='reserve = 0.3\nnoise = "gaussian"',
        edits={at: ('"SE"', f'"SE", "{key}"') for at, key in ((3, "DK"), (4, "FI"), (5, "IS"))},
    ),
    "keys that are not listed": Story(
        ONE_KEY.replace('country = ["NO", "SE"]', "")
        + metric("Daily", "active", "1d", by=BOTH, rollup=True),
        lambda at: [KEYS[at % 10], (f"own {at}", "tv")],
        privacy="max_keys_per_id = 1",
        least=0.3,
    ),
    # The twin is in the target's key of the day before, and in that of the day after.
    "a retained count that meets the target in both windows": Story(
        ONE_COLUMN + metric("Retained", "retained", "1d", by="country") + 'where = "device=web"\n',
        lambda at: [KEYS[2 * (at % 2)]],
        tuple((at, 2 - 2 * (at % 2)) for at in range(DAYS)),
        privacy='max_keys_per_id = 1\nnoise = "gaussian"',
        is_rewritten=False,
        least=0.95,
    ),
}


def check(story, new_shop, monkeypatch):
    watch, found = NoiseWatch(monkeypatch), []
    for name, keys in (("with", story.keys_of_target), ("without", lambda at: [])):
        story.live_through(new_shop(name, story.text), keys)
        found.append(watch.take())

    spent, shows = collections.Counter(), collections.Counter()
    for name, grant in watch.grants.items():
        term, (first, second) = watch.terms[name[0]], (each.get(name, {}) for each in found)
        whole = spend_of(term).rho if term.adds_rho else term.rules.epsilon
        cost, chance = price(grant, first, second, term.adds_rho)
        assert cost <= whole * grant.fraction, f"past its grant: {name}"
        spent[name[0]] += cost / whole
        shows[name[0]] += chance and chance / spend_of(term).threshold_delta
        if name[1].startswith(("active", "both")):
            assert {move for move, _ in moves_between(first, second)} <= {0, 1}, "past its moves"
    assert max([*spent.values(), *shows.values()]) <= 1, "past its term"
    assert max(spent.values()) > story.least, "the story proves little"


@pytest.mark.parametrize("name", STORIES)
def test_one_id_stays_within_each_term(new_shop, monkeypatch, name):
    check(STORIES[name], new_shop, monkeypatch)


def in_the_later_window_alone(first, second):
    return without(second, [first])


def a_new_common_draw_each_night(grant, noise, pool, commons=desk._commons):
    grant.commons.clear()
    return commons(grant, noise, pool)


RETAINED = "a retained count that meets the target in both windows"
RESERVE = "edits that the reserve cannot all pay for"
FAULTS = {
    "a count that moves both ways": (RETAINED, active, "intersection", in_the_later_window_alone),
    "a common draw that is made again": (
        "a term with one daily count",
        desk,
        "_commons",
        a_new_common_draw_each_night,
    ),
    "a bound that ignores the earlier window": (RETAINED, grants, "days_read", lambda _, at: at),
    "cohorts that share a common draw": (
        "a cell that changes cohort",
        cohorts.Triangle,
        "pool_of",
        lambda self, label: "",
    ),
    "a cell that is in one cohort only": (
        "a cell that changes cohort",
        cohorts.Triangle,
        "moves",
        lambda self, windows: CounterMoves(1 + self.periods, pools=1),
    ),
    "every key is free": (RESERVE, edits._Editor, "_is_free", lambda *_: True),
    "a reserve that is not held back": (
        RESERVE,
        terms,
        "fraction_of",
        lambda report, kind, reserve: 1.0,
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_found(new_shop, monkeypatch, name):
    story, *fault = FAULTS[name]
    monkeypatch.setattr(*fault)
    with pytest.raises(AssertionError, match="past its"):
        check(STORIES[story], new_shop, monkeypatch)
