"""Watches every count that a report adds noise to, and prices what differs between two runs.

The price comes from the noise that was really used, and from nothing that a counter declares.
"""

import collections
import itertools
import math
import secrets

import numpy as np

from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, IntegerNoise
from dpsketch_beam.privacy.shared_noise import SharedNoise
from dpsketch_beam.reports.desk import GrantDesk

# Each common draw is another multiple of this, so a noisy count shows which one it got.
_STEP = 2**20


class NoiseWatch:
    def __init__(self, patch):
        self.counts, self.grants, self.terms = {}, {}, {}
        commons = itertools.count(2 * _STEP, 2 * _STEP)
        patch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)
        patch.setattr(SharedNoise, "draw_common", lambda self: next(commons))
        patch.setattr(secrets, "token_bytes", lambda size: b"k" * size)
        for name in ("noised", "noised_by_tree"):
            patch.setattr(GrantDesk, name, self._spied(getattr(GrantDesk, name)))

    def take(self):
        counts, self.counts = self.counts, {}
        return counts

    def _spied(self, noised):
        def spied(desk, exact, *pool):
            found, term = noised(desk, exact, *pool), desk.term
            self.terms[term.span.start] = term
            commons = np.nan_to_num(found.value - exact) // _STEP
            for grant, _, here in desk._payers(exact):
                place = [each is grant for each in term.grants[desk.counter.name]].index(True)
                name = term.span.start, desk.counter.name, place
                self.grants[name] = grant
                for at in here:
                    # A window may have several counts for one group, which come in a fixed order.
                    cell = desk.memory.groups[at], desk.window
                    own = self.counts.setdefault(name, {})
                    turn = next(n for n in itertools.count() if (*cell, n) not in own)
                    own[*cell, turn] = exact[at], commons[at]
            return Uncertain(found.value - commons * _STEP, found.errors)

        return spied


def moves_between(first, second):
    """Gives (the move, which common draw the count had) for each count that both runs have."""
    return [(first[at][0] - second[at][0], first[at][1]) for at in first if at in second]


def price(grant, first, second, adds_rho):
    """Gives (rho or epsilon, the chance that a group which only one run has shows)."""
    alone = [(first | second)[at][0] for at in first.keys() ^ second.keys()]
    assert not alone or (grant.threshold and set(alone) == {1})
    shows = len(alone) and len(alone) * _tail(grant.noise, grant.threshold - 1)
    if grant.tree:
        first, second = (_tree_nodes(each, grant) for each in (first, second))
    moves, noise = moves_between(first, second), grant.noise
    if grant.common:
        pools = collections.defaultdict(list)
        for move, common in moves:
            assert common > 0
            pools[common].append(move)
        return sum(_shared_price(each, noise, grant.common) for each in pools.values()), shows
    if noise.mechanism == GAUSSIAN:
        assert adds_rho
        return sum(move**2 for move, _ in moves) / (2 * noise.scale**2), shows
    if not adds_rho:
        return sum(abs(move) for move, _ in moves) / noise.scale, shows
    # The draws are independent, and one of epsilon e costs e^2 / 2.
    return sum((move / noise.scale) ** 2 / 2 for move, _ in moves), shows


def _shared_price(moves, own, common):
    """To hide the moves, shift the common draw by a whole number, and each own draw by the rest."""
    return min(
        sum((2 * move - shift) ** 2 for move in moves) / (2 * own.scale**2)
        + shift**2 / (2 * common.scale**2)
        for shift in range(-4, 5)
    )


def _tree_nodes(counts, grant):
    """Gives the sums that a running total's noise is added to."""
    nodes, tree = {}, grant.tree
    for group in {at[0] for at in counts}:
        so_far = [0]
        for window in grant.windows:
            so_far.append(counts.get((group, window, 0), (so_far[-1],))[0])
        for width in (tree.branching**level for level in range(tree.height)):
            for end in range(width, len(so_far), width):
                nodes[group, width, end] = so_far[end] - so_far[end - width], 0
    return nodes


def _tail(noise, least):
    values = np.arange(-math.ceil(60 * noise.scale) - 60, math.ceil(60 * noise.scale) + 60)
    scaled = np.abs(values) / noise.scale
    weights = np.exp(-(scaled**2) / 2 if noise.mechanism == GAUSSIAN else -scaled)
    return weights[values >= least].sum() / weights.sum()
