import math
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dpsketch_beam
from dpsketch_beam.privacy import noise
from dpsketch_beam.privacy.integer_noise import gaussian_noise, laplace_noise
from dpsketch_beam.privacy.threshold import count_threshold, spend_on_threshold
from tests.plans import budget_for
from tests.tolerances import assert_chance


def laplace_tail(epsilon, least):
    return math.exp(-epsilon * least) / (1 + math.exp(-epsilon))


@pytest.mark.parametrize(("epsilon", "sensitivity"), [(1.0, 1), (1.0, 4)])
def test_laplace_noise_has_its_stated_tails(epsilon, sensitivity):
    draws = np.array(laplace_noise(epsilon, sensitivity).draw(4000))
    for least in (1, 3):
        for side in (draws, -draws):
            assert_chance(
                (side >= least).sum(), len(draws), laplace_tail(epsilon / sensitivity, least)
            )


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 5.0])
@pytest.mark.parametrize("delta", [1e-3, 1e-8, 1e-30])
def test_the_threshold_is_the_lowest_that_hides_one_id(epsilon, delta):
    threshold = count_threshold(laplace_noise(epsilon), delta)
    assert laplace_tail(epsilon, threshold - 1) <= delta < laplace_tail(epsilon, threshold - 2)


def discrete_gaussian_tail(scale, least):
    values = np.arange(-40 * math.ceil(scale), 40 * math.ceil(scale))
    weights = np.exp(-((values / scale) ** 2) / 2)
    return weights[values >= least].sum() / weights.sum()


@pytest.mark.parametrize("rho", [2.0, 0.02])
def test_gaussian_noise_has_its_stated_tails_and_variance(rho):
    gaussian = gaussian_noise(rho)
    draws = np.array(gaussian.draw(4000))
    for least in (1, 2, 8):
        for side in (draws, -draws):
            chance = discrete_gaussian_tail(math.sqrt(1 / (2 * rho)), least)
            assert_chance((side >= least).sum(), len(draws), chance)
    tails = [discrete_gaussian_tail(gaussian.scale, least) for least in range(1, 39)]
    assert gaussian.variance == pytest.approx(2 * np.dot(np.arange(1, 77, 2), tails))


@pytest.mark.parametrize("rho", [1e-5, 0.02, 2.0])
@pytest.mark.parametrize("delta", [1e-3, 1e-8, 1e-12])
def test_the_gaussian_threshold_is_the_lowest_that_hides_one_id(rho, delta):
    gaussian = gaussian_noise(rho)
    threshold = count_threshold(gaussian, delta)
    hidden, shown = (discrete_gaussian_tail(gaussian.scale, threshold - at) for at in (1, 3))
    assert hidden <= delta < shown


@pytest.mark.parametrize("delta", [1e-17, 1e-30, 1e-300])
def test_a_gaussian_threshold_holds_for_a_delta_below_a_float_s_precision(delta):
    gaussian = gaussian_noise(0.02)
    assert discrete_gaussian_tail(gaussian.scale, count_threshold(gaussian, delta) - 1) <= delta


@pytest.mark.parametrize("was_on", [False, True])
def test_a_release_leaves_opendp_s_switch_as_it_was(was_on, monkeypatch):
    from opendp import mod

    monkeypatch.setattr(mod, "GLOBAL_FEATURES", {"contrib"} if was_on else set())
    budget = dpsketch_beam.Budget(0.123 + was_on, 1e-7)
    dpsketch_beam.KorSketch().private_estimate(budget=budget.share(1))
    dpsketch_beam.SjltSketch(16).publish(0.321 + was_on)
    assert ("contrib" in mod.GLOBAL_FEATURES) == was_on


def test_a_threshold_takes_its_epsilon_from_the_sketch_s():
    assert spend_on_threshold(10**6, budget_for(1.0, 1e-8)) == pytest.approx(0.8)
    assert spend_on_threshold(0, budget_for(1.0)) == 1.0


def test_bits_have_their_chances():
    cases = np.tile(np.arange(3, dtype=np.uint8), (50_000, 1))
    chances = [0.01, 0.5, 0.9]
    for ones, chance in zip(noise.draw_bits(cases, chances).sum(axis=0), chances, strict=True):
        assert_chance(ones, len(cases), chance)


def test_no_seed_repeats_the_noise():
    def draws():
        random.seed(0)
        np.random.seed(0)
        return (
            laplace_noise(0.001).draw(8),
            gaussian_noise(1e-6).draw(8),
            noise.draw_bits(np.zeros(128, np.uint8), [0.5]).tolist(),
            noise.draw_words(2).tolist(),
        )

    assert all(first != second for first, second in zip(draws(), draws(), strict=True))


def test_a_forked_worker_does_not_repeat_its_parent_s_draws():
    program = (
        "import os; from dpsketch_beam.privacy.integer_noise import laplace_noise\n"
        "draw = lambda: laplace_noise(0.001).draw(8)\n"
        "draw(); child = os.fork(); child and os.wait(); print(draw()[:7], flush=True)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert len(set(done.stdout.splitlines())) == 2


def test_the_package_uses_no_seedable_generator():
    sources = Path(dpsketch_beam.__file__).parent.rglob("*.py")
    marks = ("np.random", "numpy.random", "import random", "from random")
    assert [path.name for path in sources if any(mark in path.read_text() for mark in marks)] == []
