"""python -m audit [--quick]: prints one table, and exits with 1 if any row fails."""

import argparse
import gc
import itertools
import sys

from audit.cases import CASES
from audit.faults import FAULTS
from audit.verdicts import Outcome, audit_case, audit_fault

_FULL_SCALE = 5
_ROW = "{:<66}{:>7}{:>9}{:>9}{:>7}{:>7}  {}"
_LEGEND = """
epsilon, delta  what the release's guarantee claims for this id
bound           the true epsilon is at least this: above the claim, the guarantee is false
bar             theory says that the bound reaches this; "-" where no tight event can be sampled
"""


def main() -> int:
    parser = argparse.ArgumentParser("python -m audit", description="Try to refute guarantees.")
    parser.add_argument("--quick", action="store_true", help="fewer trials, and so lower bounds")
    scale = 1 if parser.parse_args().quick else _FULL_SCALE
    gc.freeze()  # Or every collection walks all that Beam and SciPy imported.
    gc.set_threshold(100_000)
    print(_ROW.format("release", "trials", "epsilon", "delta", "bound", "bar", "verdict"))
    outcomes = []
    for outcome in itertools.chain(
        (audit_case(case, scale) for case in CASES), (audit_fault(each, scale) for each in FAULTS)
    ):
        print(_row(outcome), flush=True)
        outcomes.append(outcome)
    failed = sum(not outcome.passed for outcome in outcomes)
    flake_rate = sum(outcome.flake_rate for outcome in outcomes)
    print(_LEGEND)
    print(f"{failed} of {len(outcomes)} rows failed.")
    print(f"A sound library fails any row by luck with chance under {flake_rate:.1e}.")
    return 1 if failed else 0


def _row(outcome: Outcome) -> str:
    name, trials, epsilon, delta, bound, bar, verdict, _ = outcome
    shown_bar = "-" if bar is None else f"{bar:.2f}"
    return _ROW.format(
        name, f"{trials:,}", f"{epsilon:g}", f"{delta:.2g}", f"{bound:.2f}", shown_bar, verdict
    )


if __name__ == "__main__":
    sys.exit(main())
