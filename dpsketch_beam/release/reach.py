"""How many groups one id can reach, which bounds make that so, and what is then protected."""

import dataclasses

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.privacy import guarantee as units
from dpsketch_beam.release.layout import Unpatterned
from dpsketch_beam.release.request import Request, Shape


@dataclasses.dataclass(frozen=True)
class Bounds:
    """Sampling must keep an id to at most `windows` windows, and to `keys` keys in each."""

    keys: int | None = None
    windows: int | None = None
    keys_span_windows: bool = False
    """This says whether `keys` bounds an id over all windows together."""
    windows_by_key: bool = False
    """If this is set, each key's windows are sampled apart, so that keys stay independent."""

    def __bool__(self) -> bool:
        return self.keys is not None or self.windows is not None


@dataclasses.dataclass(frozen=True)
class Reach:
    unit: str
    groups: int
    """One unit is in at most this many groups. A series counts as one."""
    groups_of_id: int | None
    """A whole id is in at most this many groups. It is None if nothing bounds that."""
    bounds: Bounds
    stated_bounds: tuple[str, ...]
    """Each completes "An id counts in at most ..."."""
    is_sampled: bool
    assumptions: tuple[str, ...]
    keys_ever: int | None
    """The assumptions keep an id to this many keys and subtotals over all windows, if any do."""


def listed_windows(request: Request, shape: Shape) -> int | None:
    """This many windows can show. It is None unless that is public."""
    span, layout = request.listing.span, shape.layout
    if layout is None:
        return 1
    return None if span is None or isinstance(layout, Unpatterned) else layout.most_in(span)


def reach_of(
    request: Request, shape: Shape, most_keys: int | None, most_windows: int | None
) -> Reach:
    """`most_keys` and `most_windows` are the request's bounds, as numbers."""
    keys, series = request.listing.keys, shape.measure.is_series
    all_keys = (len(keys) if keys else None) if shape.keyed else 1
    all_windows = 1 if series else listed_windows(request, shape)
    layout = None if series else shape.layout
    overlap = layout.overlap if layout else 1
    most_keys, most_windows = most_keys if shape.keyed else None, most_windows if layout else None
    if most_windows is not None and most_windows < overlap:
        raise DpSketchError(
            f"max_windows_per_id is {most_windows}, but each event falls in {overlap} sliding "
            f"windows. Raise it to {overlap} or more."
        )

    stated, assumed = shape.stated_keys_per_id, request.assume_keys_per_id
    key_limit = _least(most_keys, stated, assumed) if shape.keyed else 1
    key_reach = _reach(key_limit, all_keys, request, shape)
    window_reach = _reach(most_windows if layout else 1, all_windows, request, shape)
    if request.protects_id:
        _check_whole_id(key_reach, window_reach, request, shape)
    bounds = Bounds(
        most_keys if _binds(most_keys, all_keys) else None,
        most_windows if _binds(most_windows, all_windows) else None,
        keys_span_windows=series,
        # A subtotal would be in the windows of all its keys, so a whole id's are sampled together.
        windows_by_key=key_limit is None and not (shape.rollup and key_reach),
    )

    stated_bounds, assumptions, keys_ever = [], [], None
    if shape.keyed and key_reach and (most_keys or key_reach == stated):
        stated_bounds.append(_some(key_reach, "key") + " a window" * bool(layout))
    if most_windows and window_reach:
        stated_bounds.append(_some(window_reach, "window") + " of a key" * bounds.windows_by_key)
    if shape.keyed and assumed and _binds(assumed, _least(stated, all_keys)):
        assumptions.append(f"no id has more than {_some(assumed, 'key')}")
        keys_ever = with_subtotals(assumed, request, shape)

    groups = with_subtotals(key_reach or 1, request, shape) * (window_reach or overlap)
    keys_of_id, windows_of_id = key_reach or all_keys, window_reach or all_windows
    groups_of_id = None
    if keys_of_id and windows_of_id:
        groups_of_id = with_subtotals(keys_of_id, request, shape) * windows_of_id
        if bounds.windows and bounds.windows_by_key and key_reach is None:
            groups_of_id = keys_of_id * groups  # Each key may bring its subtotals other windows.
    return Reach(
        _unit(key_reach is None, window_reach is None, shape.keyed and bool(layout), overlap > 1),
        groups,
        groups_of_id,
        bounds,
        tuple(stated_bounds),
        bool(bounds or shape.is_sampled or (shape.keyed and stated)),
        tuple(assumptions),
        keys_ever,
    )


def _reach(limit: int | None, listed: int | None, request: Request, shape: Shape) -> int | None:
    """An id reaches this many keys, or windows. None leaves it protected in each one alone."""
    if limit or request.protects_id or (shape.is_stored and listed == 1):
        return _least(limit, listed)
    return None


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _binds(limit: int | None, listed: int | None) -> bool:
    return limit is not None and (listed is None or limit < listed)


def with_subtotals(keys: int, request: Request, shape: Shape) -> int:
    """Counts the groups of one window that an id with this many keys is in."""
    listed = request.listing.keys
    levels = range(shape.subtotal_levels)
    if listed is None:
        return keys + sum(keys if length else 1 for length in levels)
    return keys + sum(min(keys, len({key[:length] for key in listed})) for length in levels)


def _check_whole_id(keys: int | None, windows: int | None, request: Request, shape: Shape) -> None:
    mends = []
    if keys is None:
        enforced = "max_keys_per_id" if shape.has_ids else "sketch --max-keys-per-id"
        mends.append(f"list the keys, or bound an id's with {enforced} or assume_keys_per_id")
    if windows is None:
        mends.append("give start and end" + ", or max_windows_per_id" * shape.has_ids)
    if mends:
        asked = "a budget" if request.budget else "protect id"
        raise PrivacyError(
            f"{asked} covers an id in all of its groups, and nothing limits how many those are. "
            f"To limit them, {'; and '.join(mends)}."
        )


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
