"""From a mechanism's name and an epsilon to its noise."""

import functools

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.parameters import check_epsilon
from dpsketch_beam.privacy.scalar.arete import AreteNoise
from dpsketch_beam.privacy.scalar.arete_search import search_arete
from dpsketch_beam.privacy.scalar.grid import ScalarNoise
from dpsketch_beam.privacy.scalar.laplace import LaplaceNoise
from dpsketch_beam.privacy.scalar.staircase import StaircaseNoise

# For Staircase and Arete. Past it, Arete's core is much narrower than a cell of its tail.
MAX_EPSILON = 20
# Below this the search finds nothing better than Laplace.
LEAST_ARETE_EPSILON = 4


def scalar_noise(mechanism: str, epsilon: float) -> ScalarNoise:
    """Noise for a real query of sensitivity 1: "laplace", "staircase" or "arete".

    "arete" gives Laplace noise where that has the lower mean absolute error.
    """
    if mechanism not in ("laplace", "staircase", "arete"):
        raise DpSketchError(
            f"mechanism must be 'laplace', 'staircase' or 'arete', not {mechanism!r}."
        )
    epsilon = check_epsilon(epsilon)
    if mechanism != "laplace" and epsilon > MAX_EPSILON:
        raise DpSketchError(
            f"epsilon must be at most {MAX_EPSILON} for {mechanism} noise, not {epsilon!r}. "
            "Lower it, or use 'laplace'."
        )
    return _calibrated(mechanism, epsilon)


@functools.lru_cache(maxsize=64)
def _calibrated(mechanism: str, epsilon: float) -> ScalarNoise:
    if mechanism == "staircase":
        return StaircaseNoise(epsilon)
    laplace = LaplaceNoise(epsilon)
    worth_a_search = mechanism == "arete" and epsilon >= LEAST_ARETE_EPSILON
    if not worth_a_search or (parameters := search_arete(epsilon)) is None:
        return laplace
    return min(laplace, AreteNoise(parameters), key=lambda noise: noise.mean_absolute_error)
