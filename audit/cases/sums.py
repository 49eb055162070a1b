"""BoundedSum: one party's value at the low bound against far past the high one."""

import functools

import dpsketch_beam as dps
from audit.case import Case, Draw, one_by_one
from audit.chances import upper_half

EPSILON = 2.0
# At a small epsilon, asking for Arete gives Laplace.
_ARETE_EPSILON = 6.0


def _totals(epsilon: float, mechanism: str, parties: int) -> Draw:
    bounded_sum = dps.BoundedSum(epsilon, (0, 1), parties, mechanism)
    assert bounded_sum.mechanism == mechanism

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        values = [100 * present] + [0] * (parties - 1)
        total = bounded_sum.total(map(bounded_sum.draw_share, values, range(parties)))
        return total.value, total.guarantee

    return one_by_one(release)


_arete = functools.partial(_totals, _ARETE_EPSILON, "arete")
CASES = [
    Case("BoundedSum, Laplace", _totals(EPSILON, "laplace", 1), 1500, upper_half(EPSILON)),
    Case(
        "BoundedSum, Laplace, 3 parties", _totals(EPSILON, "laplace", 3), 1000, upper_half(EPSILON)
    ),
    Case("BoundedSum, staircase", _totals(EPSILON, "staircase", 1), 2000, upper_half(EPSILON)),
    Case("BoundedSum, Arete", _arete(1), 800, cuts=(0.8,)),
    Case("BoundedSum, Arete, 3 parties", _arete(3), 400, cuts=(0.8,)),
]
