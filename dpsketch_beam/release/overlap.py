"""How two raw sketches overlap, released through a plan and its gate."""

from dpsketch_beam.errors import MismatchError
from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.kor.comparison import SetComparison
from dpsketch_beam.sketches.kor.shared_cells import SharedCells
from dpsketch_beam.sketches.kor.sketch import KorSketch


def private_overlap(
    a: KorSketch,
    b: KorSketch,
    epsilon: float | None = None,
    delta: float | None = None,
    *,
    budget: Share | None = None,
) -> SetComparison:
    """Spend epsilon, or a share of a `Budget`, on how two raw KOR sketches overlap.

    One epsilon covers all five numbers, and an id that is in both sets. `delta` is spent only if
    that lowers the error. Each call spends again.
    """
    for sketch in (a, b):
        if not isinstance(sketch, KorSketch):
            raise MismatchError(
                f"private_overlap takes raw KorSketches, not a {type(sketch).__name__}. For "
                "published sketches, use compare_sets."
            )
    cells = SharedCells.of(a, b)
    request = Request(epsilon, delta, budget, protect="id")
    plan = make_plan(request, Shape(a._empty(), measure=Measure.OVERLAP))
    comparison: SetComparison = Gate(plan).release([(Group(), cells)])[0][1]
    return comparison
