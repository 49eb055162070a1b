"""How one release's epsilon and delta are divided among its groups."""

import dataclasses
import math
from fractions import Fraction

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy import guarantee as units
from dpsketch_beam.privacy.concentrated import rho_of_pure
from dpsketch_beam.privacy.guarantee import Guarantee, make_guarantee
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon, check_integer


@dataclasses.dataclass(frozen=True)
class IdSpend:
    """The most that one id can spend in a whole release, stated in two ways that both hold."""

    epsilon: float
    delta: float
    rho: float | None
    """The noise's cost under zCDP. None if the release has no such description."""
    threshold_delta: float = 0.0
    """Beside rho: the chance that a group shows though this id alone is in it."""


@dataclasses.dataclass(frozen=True)
class GroupBudget:
    """What one draw for one group may spend, and the guarantee of the release as a whole."""

    epsilon: float
    delta: float
    """The most often that a group of one id may show. 0 if the group is public: it always shows."""
    guarantee: Guarantee
    groups_vary: bool = False
    """Whether the release can hold more than one group."""
    releases: int = 1
    per_id: IdSpend | None = None
    """None if nothing bounds the groups that an id can be in."""


def lone_budget(epsilon: float) -> GroupBudget:
    """For one sketch whose existence is public."""
    return plan_release(epsilon)


def plan_release(
    epsilon: float,
    delta: float | None = None,
    *,
    keyed: bool = False,
    windowed: bool = False,
    max_keys_per_id: int | None = None,
    max_windows_per_id: int | None = None,
    overlap: int = 1,
    max_releases: int = 1,
) -> GroupBudget:
    """Split by basic composition over every draw that one unit can reach.

    `delta` is None when the groups are public. `overlap` is how many windows hold one event.
    The caller must enforce the bounds that it states here.
    """
    epsilon = check_epsilon(epsilon)
    delta = 0.0 if delta is None else check_delta(delta)
    keys = _bound(max_keys_per_id, "max_keys_per_id", keyed)
    windows = _bound(max_windows_per_id, "max_windows_per_id", windowed)
    releases = check_integer(max_releases, "max_releases")
    if windows is not None and windows < overlap:
        raise DpSketchError(
            f"max_windows_per_id is {windows}, but each event falls in {overlap} sliding windows. "
            f"Raise it to {overlap} or more."
        )
    draws = (keys or 1) * (windows or overlap) * releases
    if delta and not divide_down(delta, draws):  # A share of 0 would mark the group as public.
        raise DpSketchError(f"delta {delta:g} is too small to split {draws:,} ways. Raise it.")

    notes = []
    if keyed and keys:
        notes.append(f"An id counts in at most {_some(keys, 'key')}{' a window' * windowed}.")
    if windowed and windows:
        scope = " of a key" if keys is None else ""
        notes.append(f"An id counts in at most {_some(windows, 'window')}{scope}.")
    if releases > 1:
        notes.append(f"This covers up to {releases} releases of each group.")
    if delta:
        notes.append("A group shows only if its noisy count passes a threshold.")
    unit = _unit(keys is None, windows is None, keyed and windowed, overlap > 1)
    return GroupBudget(
        check_epsilon(divide_down(epsilon, draws), f"epsilon split {draws:,} ways"),
        divide_down(delta, draws),
        make_guarantee(epsilon, delta, unit, notes),
        keyed or windowed,
        releases,
        IdSpend(epsilon, delta, rho_of_pure(epsilon / draws, draws), delta)
        if unit == units.ID
        else None,
    )


def divide_down(total: float, parts: int) -> float:
    """The largest float whose `parts` copies add up to no more than `total`."""
    part = total / parts
    return part if Fraction(part) * parts <= Fraction(total) else math.nextafter(part, 0)


def split_epsilon(epsilon: float, share: float) -> tuple[float, float]:
    """(that share of epsilon, the rest), rounded so that they add up to no more than epsilon."""
    part = epsilon * share
    rest = epsilon - part
    fits = Fraction(part) + Fraction(rest) <= Fraction(epsilon)
    return part, rest if fits else math.nextafter(rest, 0)


def _bound(limit: int | None, name: str, applies: bool) -> int | None:
    checked = None if limit is None else check_integer(limit, name)
    return checked if applies else 1


def _unit(any_keys: bool, any_windows: bool, has_both: bool, sliding: bool) -> str:
    if not any_keys and not any_windows:
        return units.ID
    if any_windows and sliding:
        return units.ID_IN_EACH_KEY_AND_PERIOD if any_keys else units.ID_IN_EACH_PERIOD
    if (any_keys and any_windows) or not has_both:
        return units.ID_IN_EACH_GROUP
    return units.ID_IN_EACH_KEY if any_keys else units.ID_IN_EACH_WINDOW


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
