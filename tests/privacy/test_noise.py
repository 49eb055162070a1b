import math
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dpsketch_beam
from dpsketch_beam.privacy import noise
from dpsketch_beam.privacy.budget import plan_release
from dpsketch_beam.privacy.threshold import count_threshold, spend_on_threshold
from tests.tolerances import assert_chance


def laplace_tail(epsilon, least):
    return math.exp(-epsilon * least) / (1 + math.exp(-epsilon))


@pytest.mark.parametrize(("epsilon", "sensitivity"), [(1.0, 1), (1.0, 4)])
def test_laplace_noise_has_its_stated_tails(epsilon, sensitivity):
    draws = np.array([noise.draw_laplace(epsilon, sensitivity) for _ in range(4000)])
    for least in (1, 3):
        for side in (draws, -draws):
            assert_chance(
                (side >= least).sum(), len(draws), laplace_tail(epsilon / sensitivity, least)
            )


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 5.0])
@pytest.mark.parametrize("delta", [1e-3, 1e-8, 1e-30])
def test_the_threshold_is_the_lowest_that_hides_one_id(epsilon, delta):
    threshold = count_threshold(epsilon, delta)
    assert laplace_tail(epsilon, threshold - 1) <= delta < laplace_tail(epsilon, threshold - 2)


def test_a_threshold_takes_its_epsilon_from_the_sketch_s():
    assert spend_on_threshold(10**6, plan_release(1.0, 1e-8, keyed=True)) == pytest.approx(0.8)
    assert spend_on_threshold(0, plan_release(1.0)) == 1.0


def test_bits_have_their_chances():
    cases = np.tile(np.arange(3, dtype=np.uint8), (50_000, 1))
    chances = [0.01, 0.5, 0.9]
    for ones, chance in zip(noise.draw_bits(cases, chances).sum(axis=0), chances, strict=True):
        assert_chance(ones, len(cases), chance)


def test_no_seed_repeats_the_noise():
    def draws():
        random.seed(0)
        np.random.seed(0)
        laplace = [noise.draw_laplace(0.001) for _ in range(8)]
        return (
            laplace,
            noise.draw_bits(np.zeros(128, np.uint8), [0.5]).tolist(),
            noise.draw_words(2).tolist(),
        )

    assert all(first != second for first, second in zip(draws(), draws(), strict=True))


def test_a_forked_worker_does_not_repeat_its_parent_s_draws():
    program = (
        "import os; from dpsketch_beam.privacy.noise import draw_laplace\n"
        "draw = lambda: [draw_laplace(0.001) for _ in range(8)]\n"
        "draw(); child = os.fork(); child and os.wait(); print(draw()[:7], flush=True)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert len(set(done.stdout.splitlines())) == 2


def test_the_package_uses_no_seedable_generator():
    sources = Path(dpsketch_beam.__file__).parent.rglob("*.py")
    marks = ("np.random", "numpy.random", "import random", "from random")
    assert [path.name for path in sources if any(mark in path.read_text() for mark in marks)] == []
