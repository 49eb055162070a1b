"""A private sum of one bounded number from each party, with no party trusted to add the noise."""

import collections
import dataclasses
import json
import math
import numbers
import zlib
from collections.abc import Iterable
from fractions import Fraction

from dpsketch_beam.errors import DpSketchError, FormatError, MismatchError, PrivacyError
from dpsketch_beam.privacy.guarantee import PARTY_VALUE, Guarantee, GuaranteeFacts
from dpsketch_beam.privacy.parameters import check_epsilon, check_integer
from dpsketch_beam.privacy.scalar import STEPS, scalar_noise, to_steps
from dpsketch_beam.sketches.estimate import Estimate

MAX_PARTIES = 10**6
# Keeps the total and its noise far from overflowing a float.
MAX_BOUND = 1e100
_SHARE_VERSION = 1


@dataclasses.dataclass(frozen=True)
class PartyShare:
    """One party's value with its part of the noise. Alone, it is as sensitive as the value."""

    party: int
    steps: int = dataclasses.field(repr=False)
    """The one number that is added up."""
    settings: dict[str, str]

    def to_bytes(self) -> bytes:
        """JSON in ASCII. `steps` is text, because many JSON readers round large numbers."""
        fields = {"party": self.party, "steps": str(self.steps), "settings": self.settings}
        return json.dumps({**fields, "checksum": self._checksum()}).encode()

    @classmethod
    def from_bytes(cls, data: bytes | str) -> "PartyShare":
        try:
            fields = json.loads(data)
            share = cls(int(fields["party"]), int(fields["steps"]), dict(fields["settings"]))
            if fields["checksum"] == share._checksum():
                return share
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            pass  # Raised below, unchained: the parser's own message could quote the share.
        raise FormatError(
            "a share is truncated or corrupt. Have its party send the same one again."
        )

    def _checksum(self) -> int:
        fields = [self.party, self.steps, self.settings]
        return zlib.crc32(json.dumps(fields, sort_keys=True).encode())


class BoundedSum:
    """Every party, and whoever adds the shares, builds this with the same arguments.

    `mechanism` is "arete" (Laplace at an epsilon where that is better), "laplace" or, for one
    party, "staircase".
    """

    def __init__(
        self,
        epsilon: float,
        bounds: tuple[float, float],
        parties: int = 1,
        mechanism: str = "arete",
    ) -> None:
        epsilon = check_epsilon(epsilon)
        low, high = _check_bounds(bounds)
        self._low, self._width = Fraction(low), Fraction(high) - Fraction(low)
        self._parties = check_integer(parties, "parties", most=MAX_PARTIES)
        self._noise = scalar_noise(mechanism, epsilon)
        if mechanism == "staircase" and self._parties > 1:
            raise DpSketchError(
                f"staircase noise cannot be split among {self._parties:,} parties. "
                "Use mechanism='arete'."
            )
        self.mechanism = self._noise.mechanism
        self.guarantee = _guarantee(epsilon, low, high, self._parties)
        # Shares add up to the certified noise only if they agree on all of these.
        self.settings = {
            "version": str(_SHARE_VERSION),
            "epsilon": repr(epsilon),
            "bounds": repr((low, high)),
            "parties": str(self._parties),
            "mechanism": self.mechanism,
            "noise parameters": repr(tuple(self._noise.parameters)),
        }

    def draw_share(self, value: float, party: int = 0) -> PartyShare:
        """Clamp the value and add this party's noise. Parties are numbered from 0.

        To retry, send the same share again: a second total with a new draw spends epsilon again.
        """
        party = check_integer(party, "party", least=0, most=self._parties - 1)
        # From 0 to STEPS whatever the value, so one party moves the total by at most STEPS.
        steps = to_steps(
            min(max((_exact(value) - self._low) / self._width, Fraction(0)), Fraction(1))
        )
        return PartyShare(party, steps + self._noise.draw_share(self._parties), dict(self.settings))

    def total(self, shares: Iterable[PartyShare | bytes | str]) -> Estimate:
        """The sum of the clamped values, from exactly one share of each party."""
        if isinstance(shares, PartyShare | bytes | str):
            raise DpSketchError("total takes all of the shares, not one. Put them in a list.")
        read = [
            each if isinstance(each, PartyShare) else PartyShare.from_bytes(each) for each in shares
        ]
        for share in read:
            self._check_settings(share)
        self._check_one_each(read)
        return self.total_from_steps(sum(share.steps for share in read))

    def total_from_steps(self, steps: int) -> Estimate:
        """The same, from the signed sum of every share's `steps`, as secure aggregation gives it.

        The caller must have checked that each party took part once, with equal `settings`.
        """
        if isinstance(steps, bool) or not isinstance(steps, numbers.Integral):
            raise DpSketchError(f"steps must be a whole number, not a {type(steps).__name__}.")
        value = float(self._parties * self._low + self._width * Fraction(int(steps), STEPS))
        # Each party's rounding to the grid is off by at most half a step.
        reach = float(self._width) * (self._noise.reach + self._parties / (2 * STEPS))
        reach += math.ulp(value)
        std_error = float(self._width) * math.sqrt(self._noise.variance)
        return Estimate(value, value - reach, value + reach, std_error, self.guarantee)

    def _check_settings(self, share: PartyShare) -> None:
        for name, ours in self.settings.items():
            if (theirs := share.settings.get(name)) != ours:
                raise MismatchError(
                    f"the share of party {share.party} differs in {name} ({theirs}, not {ours}). "
                    "Give every BoundedSum the same arguments and release of dpsketch-beam."
                )

    def _check_one_each(self, shares: list[PartyShare]) -> None:
        """A missing share leaves too little noise, and a repeated one doubles a party's weight."""
        counts = collections.Counter(share.party for share in shares)
        for party, count in counts.items():
            check_integer(party, "a share's party", least=0, most=self._parties - 1)
            if count > 1:
                raise PrivacyError(
                    f"party {party} has {count} shares. Give each party its own number, from 0 to "
                    f"{self._parties - 1}, and pass one share of each."
                )
        if missing := [party for party in range(self._parties) if party not in counts]:
            raise PrivacyError(
                f"shares are missing from {len(missing):,} of {self._parties:,} parties, first "
                f"party {missing[0]}, so the total would have too little noise. Collect them all."
            )


def _guarantee(epsilon: float, low: float, high: float, parties: int) -> Guarantee:
    notes: tuple[str, ...] = ("It does not hide who took part.",)
    assumptions: tuple[str, ...] = ()
    if parties > 1:
        notes += ("Only the total is private: a single share is nearly raw.",)
        assumptions = (
            "the shares go through secure aggregation or to a trusted adder",
            "every party adds its noise honestly",
            "the reader knows no party's noise (a party knows its own, and so can learn more)",
        )
    facts = GuaranteeFacts(epsilon, 0.0, PARTY_VALUE, notes, assumptions, value_range=(low, high))
    return facts.stated()


def _check_bounds(bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = (float(_exact(bound)) for bound in bounds)
        if -MAX_BOUND <= low < high <= MAX_BOUND:
            return low, high
    except (TypeError, ValueError, OverflowError):
        pass
    raise DpSketchError(
        f"bounds must be two numbers (low, high), with low below high and both within "
        f"{MAX_BOUND:g} of 0, not {bounds!r}."
    )


def _exact(value: object) -> Fraction:
    """In Python integers: NumPy's would overflow. No message shows the value."""
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if not isinstance(value, numbers.Real):
        raise DpSketchError(f"value must be an int or a float, not a {type(value).__name__}.")
    if not math.isfinite(value):
        raise DpSketchError("value is NaN or infinite. Give a finite number in its place.")
    return Fraction(float(value))
