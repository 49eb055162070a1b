"""The gate of a report: all of its noise is drawn here, and only for what a grant has left."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from datetime import date

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.metrics.cells import Pairs
from dpsketch_beam.metrics.kind import Counter, Need
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.seen import Seen
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.privacy.shared_noise import SharedNoise
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.reports.grants import noise_of
from dpsketch_beam.reports.groups import counts_at
from dpsketch_beam.reports.state import Grant, KeptCounts, Memory, Term, TreeState
from dpsketch_beam.sketches.kor.grid import Floats


@dataclasses.dataclass(frozen=True)
class Pool:
    """A pool is the source of the error that some of a counter's counts share."""

    counter: str
    name: str


def recalled(counter: Counter, memory: Memory, label: str) -> Uncertain:
    if (kept := memory.counts.get(label)) is None:
        return Uncertain(np.full(len(memory.groups), np.nan))
    errors = {(counter.name, label): kept.own, Pool(counter.name, kept.pool): kept.common}
    return Uncertain(kept.value, errors)


def settle(needs: Iterable[Need], memory: dict[str, Memory]) -> None:
    """Call this once for each day, between its draws and its rows."""
    for counter, window in dict.fromkeys(needs):
        counter.settle(window, _Board(memory))


@dataclasses.dataclass(frozen=True)
class _Board:
    memory: dict[str, Memory]

    def find(self, counter: Counter, label: str) -> Uncertain | None:
        own = self.memory.get(counter.name)
        return recalled(counter, own, label) if own and label in own.counts else None

    def revise(self, counter: Counter, label: str, counts: Uncertain) -> None:
        own = self.memory[counter.name].counts
        own[label] = _kept(counter, counts, own[label].until)


@dataclasses.dataclass
class GrantDesk:
    """Lets one counter draw one window."""

    counter: Counter
    window: Span
    term: Term
    memory: Memory
    places: NDArray[np.int64]
    """Each of the memory's groups has this place in a set of cells."""
    cells: Callable[[Breakdown, Span], Pairs]
    catch_up: Callable[[Span], tuple[Seen, Pairs, bool]]

    def run(self) -> None:
        """A window that no grant has left is not drawn, so nothing is ever drawn twice."""
        if self._grants:
            self.counter.draw(self.window, self)
            for grant, _ in self._grants:
                grant.drawn.append(self.window)
            self.memory.has_lost_cells = False

    @property
    def has_lost_cells(self) -> bool:
        return self.memory.has_lost_cells

    @property
    def is_fresh(self) -> NDArray[np.bool_]:
        is_fresh = np.zeros(len(self.places), bool)
        for grant, own in self._grants:
            is_fresh[own[own >= 0]] = not grant.drawn
        return is_fresh

    def count(self, *sets: Pairs) -> Floats:
        return sum((counts_at(each, self.places) for each in sets), np.zeros(len(self.places)))

    def noised(self, exact: Floats, pool: str = "") -> Uncertain:
        value, own, common = np.full(len(exact), np.nan), *np.zeros((2, len(exact)))
        for grant, in_grant, here in self._payers(exact):
            noise = noise_of(grant)
            if isinstance(noise, SharedNoise):
                commons = _commons(grant, noise, pool)
                shifts = commons[in_grant] if grant.has_pool_for_each_group else commons[0]
                value[here] = exact[here] + noise.draw_given(0, len(here)) + shifts / 2
                own[here], common[here] = noise.reaches
            else:
                value[here], own[here] = exact[here] + noise.draw(len(here)), noise.reach
            if grant.threshold is not None:
                value[here[value[here] < grant.threshold]] = np.nan
        source = Pool(self.counter.name, f"{self.term.span.start} {pool}")
        return Uncertain(value, {object(): own, source: common})

    def noised_by_tree(self, exact: Floats) -> Uncertain:
        value, reach = np.full(len(exact), np.nan), np.zeros(len(exact))
        for grant, in_grant, here in self._payers(exact):
            assert grant.tree is not None
            period = grant.windows.index(self.window)
            grant.trees += [TreeState() for _ in range(len(grant.groups or ()) - len(grant.trees))]
            for place, group in zip(in_grant.tolist(), here.tolist(), strict=True):
                saved = grant.trees[place]
                tree = TreeNoise(
                    grant.tree, grant.noise, saved.given, saved.level_sums, saved.ahead
                )
                value[group] = exact[group] + tree.draw_for(period)
                grant.trees[place] = TreeState(tree.given, tree.level_sums, tree.ahead)
            reach[here] = TreeNoise(grant.tree, grant.noise).reach(period + 1)
        return Uncertain(value, {object(): reach})

    def recall(self, label: str) -> Uncertain:
        return recalled(self.counter, self.memory, label)

    def keep(self, label: str, counts: Uncertain, until: date) -> None:
        self.memory.counts[label] = _kept(self.counter, counts, until)

    def draw(self, label: str, exact: Floats, until: date) -> None:
        known, pool = self.recall(label), self.counter.pool_of(label)
        lacks = np.isnan(known.value)
        if lacks.all():
            self.keep(label, self.noised(exact, pool), until)
        elif lacks.any():
            drawn = self.noised(np.where(lacks, exact, np.nan), pool)
            errors = {at: np.where(lacks, 0.0, error) for at, error in known.errors.items()}
            old = Uncertain(np.where(lacks, 0.0, known.value), errors)
            new = Uncertain(np.where(lacks, drawn.value, 0.0), drawn.errors)
            self.keep(label, old + new, until)

    @functools.cached_property
    def _grants(self) -> list[tuple[Grant, NDArray[np.int64]]]:
        """Each grant comes with the memory's place of each of its groups, or -1."""
        groups, found = self.memory.groups, []
        for grant in self.term.grants.get(self.counter.name, ()):
            if not grant.has_left(self.window):
                continue
            if grant.groups is None or grant.groups == groups:
                found.append((grant, np.arange(len(groups))))
            else:
                places = {group: at for at, group in enumerate(groups)}
                found.append((grant, np.array([places.get(each, -1) for each in grant.groups])))
        return found

    def _payers(
        self, exact: Floats
    ) -> Iterator[tuple[Grant, NDArray[np.int64], NDArray[np.int64]]]:
        """Gives each count to the first grant that has its group: (grant, its places, ours)."""
        is_open = ~np.isnan(exact)
        for grant, places in self._grants:
            in_grant = np.flatnonzero((places >= 0) & is_open[places])
            is_open[places[in_grant]] = False
            if len(in_grant):
                yield grant, in_grant, places[in_grant]


def _kept(counter: Counter, counts: Uncertain, until: date) -> KeptCounts:
    """Of the errors that the counts share, only that of one of the counter's pools stays apart."""
    pools = (at for at in counts.errors if isinstance(at, Pool) and at.counter == counter.name)
    pool = next((each for each in pools if counts.errors[each].any()), None)
    common = counts.errors[pool] if pool else np.zeros(len(counts.value))
    rest = Uncertain(counts.value, {at: each for at, each in counts.errors.items() if at != pool})
    return KeptCounts(counts.value, rest.reach, common, pool.name if pool else "", until)


def _commons(grant: Grant, noise: SharedNoise, pool: str) -> NDArray[np.int64]:
    """A pool's common draw is made once, and is committed with the first count that uses it."""
    drawn = grant.commons.setdefault(pool, [])
    wanted = len(grant.groups or ()) if grant.has_pool_for_each_group else 1
    drawn += [noise.draw_common() for _ in range(wanted - len(drawn))]
    return np.array(drawn, np.int64)
