"""Each mechanism's draws and stated figures against its distribution, worked out afresh."""

import math
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy import signal, stats

from dpsketch_beam import DpSketchError
from dpsketch_beam.privacy.scalar import STEPS, scalar_noise, staircase, to_steps
from dpsketch_beam.privacy.scalar.arete_certificate import CELLS
from tests.tolerances import assert_chance, laplace_reach

CASES = [("laplace", 0.5), ("staircase", 1), ("staircase", 8), ("arete", 6), ("arete", 8)]


def chance_above(mechanism, epsilon):
    """x -> the chance that the noise is above x, for x >= 0."""
    if mechanism == "laplace":
        return stats.laplace(scale=1 / epsilon).sf
    if mechanism == "staircase":
        edges = np.append(0, 1 / (1 + math.exp(epsilon / 2)) + np.arange(40))
        below = np.append(0, np.cumsum(np.diff(edges) * np.exp(-epsilon * np.arange(40))))
        return lambda x: (1 - np.interp(x, edges, below) / below[-1]) / 2
    shape, tail_rate, core_rate = scalar_noise(mechanism, epsilon).parameters
    tail = stats.nbinom.pmf(np.arange(10 * CELLS), shape, -math.expm1(-tail_rate))
    cells = np.arange(1 - len(tail), len(tail))
    core_above = stats.laplace.sf(np.arange(2 * cells[0], 2 * cells[-1] + 1) * core_rate)
    above = signal.fftconvolve(core_above, signal.correlate(tail, tail), "valid")
    return lambda x: np.interp(x, cells / CELLS, above)


@pytest.mark.parametrize(
    ("mechanism", "epsilon", "parties"),
    [*((*case, 1) for case in CASES), ("laplace", 0.5, 3), ("arete", 6, 3)],
)
def test_draws_follow_the_distribution(mechanism, epsilon, parties):
    noise, above = scalar_noise(mechanism, epsilon), chance_above(mechanism, epsilon)
    steps = [sum(noise.draw_share(parties) for _ in range(parties)) for _ in range(2400 // parties)]
    draws = np.array(steps) / STEPS
    assert_chance((draws > 0).sum(), len(draws), 0.5)
    assert_chance(sum(step % 2 for step in steps), len(draws), 0.5)
    for x in noise.mean_absolute_error * np.array([0.05, 0.2, 0.5, 1, 2, 4, 8]):
        assert_chance((abs(draws) > x).sum(), len(draws), 2 * above(x))


@pytest.mark.parametrize(("mechanism", "epsilon"), CASES)
def test_stated_figures(mechanism, epsilon):
    noise, above = scalar_noise(mechanism, epsilon), chance_above(mechanism, epsilon)
    x, width = np.linspace(2e-4, 40 + 2e-4, 100_000, endpoint=False, retstep=True)
    assert noise.mechanism == mechanism
    assert noise.mean_absolute_error == pytest.approx(2 * above(x).sum() * width, rel=1e-3)
    assert noise.variance == pytest.approx(4 * (x * above(x)).sum() * width, rel=1e-3)
    assert 0.0495 <= 2 * above(noise.reach) <= 0.05 + 1e-9


@pytest.mark.parametrize("epsilon", [1e-9, 0.1, 1, 8, 20])
def test_staircase_first_drop_is_within_epsilon(epsilon):
    noise = scalar_noise("staircase", epsilon)
    chance = Decimal(noise.top_chance.numerator) / noise.top_chance.denominator
    on_top = chance / (2 * noise.top + 1)
    on_first_stair = (1 - chance) * (1 - Decimal(-epsilon).exp()) / (2 * STEPS)
    assert 0 <= (on_top / on_first_stair).ln() <= Decimal(epsilon)


def test_staircase_leaves_no_gap_or_overlap_at_its_edges(monkeypatch):
    monkeypatch.setattr(staircase, "STEPS", 4)
    noise = staircase.StaircaseNoise(1.0)
    points = np.arange(-200, 201)
    weights = np.exp(-np.ceil((abs(points) - noise.top) / 4))
    draws = np.array([noise.draw_share(1) for _ in range(20_000)])
    for point in range(-11, 12):
        assert_chance((draws == point).sum(), len(draws), weights[200 + point] / weights.sum())


@pytest.mark.parametrize(("epsilon", "limit"), [(6, 0.8), (8, 0.5)])
def test_arete_beats_laplace(epsilon, limit):
    assert scalar_noise("arete", epsilon).mean_absolute_error <= limit / epsilon


@pytest.mark.parametrize("epsilon", [1e-9, 1, 3.9])
def test_arete_falls_back_to_laplace(epsilon):
    noise = scalar_noise("arete", epsilon)
    assert noise.mechanism == "laplace"
    assert noise.mean_absolute_error == pytest.approx(1 / epsilon)


def test_every_machine_finds_these_parameters():
    """Parties on different releases can add their shares only while these stay the same."""
    assert scalar_noise("arete", 6).parameters == (0.1086, 2 / 1024, 0.01969)
    assert scalar_noise("arete", 8).parameters == (0.03923, 2 / 1024, 0.03937)


@pytest.mark.parametrize("start", [0, -7, Fraction(1, 3), 10**30])
@pytest.mark.parametrize("half_steps", range(4))
def test_values_one_apart_land_exactly_one_unit_apart(start, half_steps):
    value = start + Fraction(half_steps, 2 * STEPS)
    assert to_steps(value + 1) - to_steps(value) == STEPS
    assert abs(to_steps(value) - value * STEPS) <= Fraction(1, 2)


@pytest.mark.parametrize("epsilon", [1e-9, 1, 1e6])
def test_draw_noisy_adds_fresh_noise_to_the_value(epsilon):
    draws = [scalar_noise("laplace", epsilon).draw_noisy(Fraction(1001, 3)) for _ in range(500)]
    errors = abs(np.array(draws) - 1001 / 3)
    assert errors.max() <= laplace_reach(500 / epsilon)
    assert_chance((errors > 1 / epsilon).sum(), len(draws), math.exp(-1))


@pytest.mark.parametrize(
    ("mechanism", "epsilon", "message"),
    [
        ("gauss", 1, "mechanism must be"),
        (["arete"], 1, "mechanism must be"),
        ("laplace", 0, "epsilon must be"),
        ("arete", math.nan, "epsilon must be"),
        ("arete", 20.5, "at most 20 for arete"),
        ("staircase", 1e6, "at most 20 for staircase"),
    ],
)
def test_bad_arguments(mechanism, epsilon, message):
    with pytest.raises(DpSketchError, match=message):
        scalar_noise(mechanism, epsilon)


def test_staircase_has_no_shares():
    with pytest.raises(DpSketchError, match="cannot be split"):
        scalar_noise("staircase", 1).draw_share(2)


def test_import_leaves_out_the_slow_libraries():
    code = "import sys, dpsketch_beam.privacy.scalar; print({'scipy', 'opendp'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
