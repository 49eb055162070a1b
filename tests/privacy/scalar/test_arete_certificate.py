"""The certificate against privacy losses computed from the distribution's definition."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import ndimage, signal, stats

from dpsketch_beam.privacy.scalar import scalar_noise
from dpsketch_beam.privacy.scalar.arete_certificate import CELLS, AreteParameters, certified_epsilon


def exact_ratio(shape, tail_ratio, step_ratio, cells, cell_steps=4, terms=56):
    """The greatest likelihood ratio over every shift and every point out to 5 units, in integers.

    The cut at `terms` cells, with a tail ratio of at most 1/2, moves it by under 1e-9.
    """
    tail = [Fraction(1)]
    for k in range(terms - 1):
        tail.append(tail[-1] * tail_ratio * (shape + k) / (k + 1))
    unit, edge = cells * cell_steps, 5 * cells * cell_steps
    core = [step_ratio**distance for distance in range(edge + terms * cell_steps)]
    tail, core = as_integers(tail), as_integers(core)
    difference = [sum(a * b for a, b in zip(tail, tail[k:], strict=False)) for k in range(terms)]
    masses = [
        sum(difference[abs(k)] * core[abs(z - k * cell_steps)] for k in range(1 - terms, terms))
        for z in range(-unit, edge)
    ]
    windows = [masses[start : start + unit + 1] for start in range(len(masses) - unit)]
    return max(Fraction(max(window), min(window)) for window in windows)


def as_integers(fractions):
    scale = math.lcm(*(each.denominator for each in fractions))
    return [int(each * scale) for each in fractions]


def float_epsilon(parameters, cell_steps=4):
    """The same at full size, out to 8 units, with SciPy's mass function and recursive filter."""
    shape, tail_rate, core_rate = parameters
    tail = stats.nbinom.pmf(np.arange(16 * CELLS), shape, -math.expm1(-tail_rate))
    spikes = np.zeros((2 * len(tail) - 1, cell_steps))
    spikes[:, 0] = signal.correlate(tail, tail, method="fft")
    spikes, r = spikes.ravel(), math.exp(-core_rate / cell_steps)
    rightward = signal.lfilter([1], [1, -r], spikes)
    leftward = signal.lfilter([1], [1, -r], spikes[::-1])[::-1]
    unit, zero = CELLS * cell_steps, (len(tail) - 1) * cell_steps
    logs = np.log((rightward + leftward - spikes)[zero - unit : zero + 8 * unit])
    return (ndimage.maximum_filter1d(logs, 2 * unit + 1, mode="nearest") - logs).max()


@pytest.mark.parametrize(
    ("shape", "tail_ratio", "step_ratio"),
    list(
        itertools.product(
            [Fraction(1, 1000), Fraction(1, 8), Fraction(1)],
            [Fraction(1, 2), Fraction(1, 16)],
            [Fraction(15, 16), Fraction(3, 4), Fraction(1, 4)],
        )
    ),
)
def test_never_below_the_exact_loss(shape, tail_ratio, step_ratio):
    parameters = AreteParameters(float(shape), -math.log(tail_ratio), -4 * math.log(step_ratio))
    exact = math.log(exact_ratio(shape, tail_ratio, step_ratio, cells=4))
    assert exact <= certified_epsilon(parameters, cells=4) < math.inf


@pytest.mark.parametrize("epsilon", [6, 8, 20])
def test_searched_parameters_are_private_and_waste_little(epsilon):
    parameters = scalar_noise("arete", epsilon).parameters
    assert epsilon - 0.05 <= float_epsilon(parameters) <= certified_epsilon(parameters) <= epsilon


@pytest.mark.parametrize(
    ("field", "factor"), [("shape", 0.95), ("tail_rate", 1.05), ("core_rate", 1.05)]
)
def test_rejects_slightly_too_little_noise(field, factor):
    good = scalar_noise("arete", 8).parameters
    bad = good._replace(**{field: getattr(good, field) * factor})
    assert 8 < float_epsilon(bad) <= certified_epsilon(bad)


def test_counts_a_loss_that_shows_only_in_the_far_tail():
    """Both parts fall as exp(-4 t), so the mass is (1 + 4 t) exp(-4 t): the loss tends to 4."""
    parameters = AreteParameters(1, 4 / CELLS, 4 / CELLS)
    assert 4 <= certified_epsilon(parameters) <= 4.01


@pytest.mark.parametrize(
    "parameters",
    [
        (0, 0.002, 0.04),
        (1.5, 0.002, 0.04),
        (math.nan, 0.002, 0.04),
        (0.1, 0, 0.04),
        (0.1, 0.002, -1),
        (0.1, 5, 5),
        (1e-300, 0.002, 0.04),
    ],
)
def test_certifies_nothing_outside_its_argument(parameters):
    assert certified_epsilon(AreteParameters(*parameters)) == math.inf
