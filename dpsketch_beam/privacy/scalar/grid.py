"""The integer grid that stands in for the real line, and what all noise on it has in common."""

import abc
import math
from fractions import Fraction

# Grid steps in one unit of sensitivity.
STEPS = 2**40
COVERAGE = 0.95


def to_steps(value: Fraction) -> int:
    """The nearest grid point.

    This is monotone, and adding 1 adds exactly STEPS, so values at most 1 apart land at most
    STEPS apart. Floating-point arithmetic on the way to `value` would void that.
    """
    return math.floor(value * STEPS + Fraction(1, 2))


class ScalarNoise(abc.ABC):
    """Symmetric noise that makes a real query of sensitivity 1 epsilon-private.

    A shift of up to STEPS changes no outcome's chance by more than a factor of e^epsilon.
    """

    mechanism: str
    """The one in use, which is "laplace" where Arete was asked for and is no better."""
    parameters: tuple[float, ...] = ()
    """What, beside the mechanism and epsilon, fixes the distribution."""
    variance: float
    mean_absolute_error: float
    reach: float
    """At least 95% of draws lie within this of 0."""

    @abc.abstractmethod
    def draw_share(self, parties: int) -> int:
        """One of `parties` independent draws, in steps, whose sum is this noise."""

    def draw_noisy(self, value: Fraction) -> float:
        return (to_steps(value) + self.draw_share(1)) / STEPS
