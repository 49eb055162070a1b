import math
import subprocess
import sys

import numpy as np
import pytest

from dpsketch_beam.errors import DpSketchError, FormatError, PrivacyError
from dpsketch_beam.privacy.budget import lone_budget
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.sketches.projection import FjltProjection, GaussianProjection, SjltSketch
from dpsketch_beam.wire import packing
from dpsketch_beam.wire.envelope import seal, unseal
from tests.plans import budget_for
from tests.tolerances import assert_chance, assert_chance_at_most, assert_mean


def holding(value, **settings):
    sketch = SjltSketch(**{"dimension": 16, **settings})
    sketch.add("a", value)
    return sketch


def test_laplace_noise_has_the_scale_of_the_l1_sensitivity():
    published = SjltSketch(8192, 4, l1_bound=3).publish(epsilon=2.0)
    scale = 3 * math.sqrt(4) / 2
    assert published.noise_variance == pytest.approx(2 * scale**2, rel=0.003)
    assert_mean(np.abs(published.coordinates), scale, 1.01 * scale)


def test_a_delta_is_stated_only_if_gaussian_noise_spends_it():
    assert SjltSketch(64, 1).publish(1.0, 1e-6).guarantee.delta == 0
    gaussian = SjltSketch(64, 64).publish(1.0, 1e-6)
    assert gaussian.guarantee.delta == 1e-6
    assert "delta 1e-06" in gaussian.guarantee.statement
    assert gaussian.noise_variance < SjltSketch(64, 64).publish(1.0).noise_variance


def test_a_promised_bound_is_an_assumption():
    (assumption,) = holding(1, l1_bound=2.5).publish(1.0).guarantee.assumptions
    assert "at most 2.5" in assumption


def test_bad_privacy_parameters_are_refused_without_data():
    with pytest.raises(DpSketchError, match="delta"):
        SjltSketch().publish(1.0, delta=0)
    with pytest.raises(DpSketchError, match="noise_delta"):
        SjltSketch()._check_publishing(noise_delta=2)
    with pytest.raises(PrivacyError, match="too small"):
        SjltSketch()._check_budget(lone_budget(1e-9))


def test_a_group_of_one_id_shows_at_most_delta_of_the_time():
    budget = budget_for(5.0, 0.05)
    shown = sum(holding(1)._draw_published(budget) is not None for _ in range(500))
    assert_chance_at_most(shown, 500, 0.05)
    crowd = holding(100)._draw_published(budget)
    assert crowd.noise_variance == pytest.approx(holding(1).publish(4.0).noise_variance)
    assert crowd.guarantee.delta == 0.05


def test_one_id_moves_the_threshold_s_count_by_at_most_one():
    random = np.random.default_rng(0)
    sketch, counts = SjltSketch(16), [0]
    for _ in range(200):
        sketch.update(random.integers(0, 4, 3), random.dirichlet(np.ones(3)))
        counts.append(sketch._least_ids())
    assert counts[1] == np.abs(np.diff(counts)).max() == 1
    assert counts[-1] > 100


def test_neighbours_are_told_apart_no_better_than_epsilon_allows():
    """Under the calibrated noise the best test sits exactly at the e^epsilon limit."""
    with_id = holding(1, sparsity=1)
    cell = np.flatnonzero(with_id._cells.totals())[0]
    sign = np.sign(with_id._cells.totals()[cell])
    for sketch, chance in ((with_id, 0.5), (SjltSketch(16, 1), 0.5 * math.exp(-0.999))):
        past = sum(sign * sketch.publish(1.0).coordinates[cell] >= 1 for _ in range(500))
        assert_chance(past, 500, chance)


def test_sketches_survive_their_bytes():
    dense = [GaussianProjection(3), FjltProjection(3), FjltProjection(3, noise="input")]
    for sketch in (
        SjltSketch(),
        holding(-2.5, l1_bound=0.3, seed=9),
        holding(1).publish(1.0),
        *(projection.publish([1, 2, 3], 1.0) for projection in dense),
    ):
        assert from_bytes(sketch.to_bytes()) == sketch
        assert from_bytes(sketch.to_bytes()).to_bytes() == sketch.to_bytes()


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        ("raw", "l1_bound", math.nan),
        ("raw", "zlib_cells", packing.deflate(bytes(8))),
        ("raw", "zlib_cells", packing.deflate(np.full(16, -(2**63)).tobytes())),
        ("raw", "clipping", 3),
        ("raw", "kind", 2),
        ("raw", "sparsity", 0),
        ("raw", "dimension", 2**31),
        ("published", "kind", 9),
        ("published", "dimension", 32),
        ("published", "noise_variance", -1.0),
        ("published", "noise_cumulant", math.inf),
    ],
)
def test_impossible_messages_are_corrupt(kind, field, value):
    message = unseal((holding(1) if kind == "raw" else holding(1).publish(1.0)).to_bytes())
    projection = getattr(message, kind).projection
    setattr(projection if hasattr(projection, field) else projection.shape, field, value)
    with pytest.raises(FormatError):
        from_bytes(seal(message))


def test_importing_stays_light():
    code = (
        "import sys, dpsketch_beam.sketches.projection;"
        "print({'scipy', 'opendp', 'pyarrow', 'apache_beam'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
