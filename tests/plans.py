"""Plans from a few keywords, for tests of what lies below or beside the transforms."""

import dataclasses
import functools
import math

import numpy as np

import dpsketch_beam as dps
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Grid
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Request, Shape

SECOND = 10**6
_OF_SHAPE = {field.name for field in dataclasses.fields(Shape)}


def plan_for(epsilon=None, delta=None, *, keys=None, windows=None, overlap=0, **options):
    """`keys` and `windows` are how many are listed. `overlap` gives windows without listing any."""
    shape = {name: options.pop(name) for name in _OF_SHAPE & options.keys()}
    shape = {"template": dps.KorSketch(), "keyed": bool(keys), "has_ids": True} | shape
    if windows or overlap:
        shape.setdefault("layout", Grid(SECOND * (overlap or 1), SECOND))
    listing = Listing(keys and tuple(range(keys)), windows and Window(0, windows * SECOND))
    return make_plan(Request(epsilon, delta, listing=listing, **options), Shape(**shape))


def budget_for(epsilon, delta=None, **options):
    """For one sketch. A delta is for its threshold."""
    budget = plan_for(epsilon, delta, **{"keyed": bool(delta), "noise": "laplace"} | options).budget
    return dataclasses.replace(budget, groups_vary=False)


@functools.cache
def gaussian_delta(scale, moves, epsilon):
    """The exact delta of discrete Gaussian noise on counts that move by 1 each, by convolution."""
    reach = math.ceil(12 * scale)
    one = np.exp(-((np.arange(-reach, reach + 1) / scale) ** 2) / 2)
    chances = functools.reduce(np.convolve, [one / one.sum()] * moves, np.ones(1))
    losses = (2 * (np.arange(len(chances)) - reach * moves) + moves) / (2 * scale**2)
    return float(chances @ -np.expm1(np.minimum(epsilon - losses, 0)))


@functools.cache
def shared_delta(own_scale, counts, common_scale, pools, epsilon):
    """The exact delta of a shift by 1 of this many own draws and this many common ones."""
    (own, own_losses), (common, common_losses) = (
        _shift_losses(*each) for each in ((own_scale, counts), (common_scale, pools))
    )
    losses = np.add.outer(own_losses, common_losses)
    return float(own @ -np.expm1(np.minimum(epsilon - losses, 0)) @ common)


def _shift_losses(scale, draws):
    """(The chance of each sum of the draws, its privacy loss). The chances are right to 1e-16."""
    reach = math.ceil(10 * scale * math.sqrt(max(draws, 1))) + 1
    sums = np.arange(-reach, reach + 1)
    one = np.fft.ifftshift(np.exp(-((sums / scale) ** 2) / 2))
    chances = np.fft.irfft(np.fft.rfft(one / one.sum()) ** draws, len(sums))
    return np.fft.fftshift(chances), (2 * sums + draws) / (2 * scale**2)
