"""One budget for an id, over several releases."""

import math
import os
import threading
from typing import Any

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import SHARE_SLACK, Allowance, IdSpend, Share
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon, check_positive

_SHARING = threading.Lock()


class Budget:
    """A budget is what one id may spend over everything that takes a `share`.

    With a delta, shares are shares of rho, the cost of Gaussian noise: a quarter of the budget
    doubles the error. Without one they are shares of epsilon, and a quarter quadruples it.
    """

    def __init__(self, epsilon: float, delta: float | None = None) -> None:
        self._whole = Allowance(
            check_epsilon(epsilon), check_delta(delta) if delta else 0.0, is_shared=True
        )
        self._taken: list[float] = []
        self._assumed: list[str] = []
        self._maker: int | None = os.getpid()

    @property
    def epsilon(self) -> float:
        return self._whole.epsilon

    @property
    def delta(self) -> float:
        return self._whole.delta

    @property
    def spend(self) -> IdSpend:
        """An id has spent this once every share is used."""
        if not self.delta:
            return IdSpend(self.epsilon, 0.0, concentrated.rho_of_pure(self.epsilon))
        return IdSpend(self.epsilon, self.delta, *self._whole.split_terms())

    def share(self, fraction: float) -> Share:
        """Takes this fraction of the budget for one transform or call.

        Shares cannot pass 1 in all.
        """
        fraction = check_positive(fraction, "a share")
        if self._maker != os.getpid():  # A fork copies a budget without pickling it.
            raise PrivacyError(
                "this is a copy of a budget, and would give out the same shares again. Take "
                "shares in the program that made the budget."
            )
        with _SHARING:
            if fraction > (left := 1 - math.fsum(self._taken)) + SHARE_SLACK:
                raise PrivacyError(
                    f"a share of {fraction:g} would take the budget past 1 in all: "
                    f"{max(round(left, 12), 0):g} is left. Make the shares add up to 1 or less."
                )
            self._taken.append(fraction)
        return Share(self._whole.part(fraction), fraction, self._assumed)

    def __getstate__(self) -> dict[str, Any]:
        return {"_whole": self._whole, "_maker": None}

    def __repr__(self) -> str:
        return f"Budget(epsilon={self.epsilon:g}, delta={self.delta:g})"
