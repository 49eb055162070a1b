"""The plan of a release: its groups, bounds, noise and guarantee, fixed before any row is read."""

import dataclasses
import itertools
import secrets
import threading
from collections.abc import Sequence
from typing import Any

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import MAX_WINDOWS, Window
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy import guarantee as units
from dpsketch_beam.privacy.budget import GroupBudget, IdSpend
from dpsketch_beam.privacy.downsampling import claim_release
from dpsketch_beam.privacy.integer_noise import LAPLACE
from dpsketch_beam.privacy.shared_noise import SHARED
from dpsketch_beam.privacy.tree_noise import TreeShape
from dpsketch_beam.release import auto_bounds, claims
from dpsketch_beam.release.auto_bounds import Candidates, Census
from dpsketch_beam.release.calibration import Sharing
from dpsketch_beam.release.groups import MAX_PUBLIC_GROUPS, NO_KEY, Group, Listing, subtotal_keys
from dpsketch_beam.release.labels import label_of
from dpsketch_beam.release.layout import Unpatterned, layout_facts
from dpsketch_beam.release.noise_choice import choose_noise, draws_of, mechanisms_for
from dpsketch_beam.release.reach import Bounds, Reach, listed_windows, reach_of
from dpsketch_beam.release.request import AUTO, Request, Shape
from dpsketch_beam.sketches.base import RawSketch, check_publishing_options
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, IdSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.wire.state import digest_of

_runs_with_shares: set[str] = set()
_RUNNING = threading.Lock()


def counting_template() -> KorSketch:
    """A sketch costs only what its ids need, so a count that stores nothing takes the largest."""
    return KorSketch(MAX_BUCKETS)


@dataclasses.dataclass(frozen=True)
class Plan:
    """`make_plan` makes a plan, and only a `Gate` that holds it draws its noise."""

    request: Request
    shape: Shape
    reach: Reach
    budget: GroupBudget
    tree: TreeShape | None
    candidates: Candidates
    """If there are any, the plan is for the highest, and `draw_bounds` must settle it."""
    sharing: Sharing | None = None
    """The noise is shared just if this is set."""
    chose_bounds: bool = False
    run_name: str = dataclasses.field(default_factory=lambda: secrets.token_hex(16))

    @property
    def bounds(self) -> Bounds:
        return self.reach.bounds

    @property
    def listing(self) -> Listing:
        return self.request.listing

    @property
    def is_public(self) -> bool:
        """Tells whether exactly the listed groups show. If not, each must pass a threshold."""
        return not self.budget.delta

    @property
    def derives_keys(self) -> bool:
        """Tells whether each group's sketch gets a secret key of its own, for this run alone."""
        template = self.shape.template
        return self.shape.has_ids and isinstance(template, IdSketch) and template._has_secret_hash

    @property
    def is_good_for_one_run(self) -> bool:
        return self._spends_secret_key or self.request.budget is not None

    @property
    def _spends_secret_key(self) -> bool:
        has_fresh_keys = self.derives_keys and self.shape.is_stream
        return getattr(self.shape.template, "_has_secret_hash", False) and not has_fresh_keys

    def listed_keys(self) -> list[Any]:
        """The list has the keys' subtotals too."""
        keys: list[Any] = list(self.listing.keys or [NO_KEY]) if self.shape.keyed else [NO_KEY]
        if self.shape.subtotal_levels:
            subtotals = [each for key in keys for each in subtotal_keys(key)]
            keys = list(dict.fromkeys(keys + subtotals))
        return keys

    def listed_windows(self) -> Sequence[Window | None]:
        layout, span = self.shape.layout, self.listing.span
        return layout.windows_in(span) if layout and span else [None]

    def empty_sketch(self, group: Group) -> RawSketch:
        template = self.shape.template
        if not self.derives_keys:
            return template._empty()
        assert isinstance(template, IdSketch)
        label = f"{self.run_name},{group.window and tuple(group.window)},".encode()
        return template._for_group(label + label_of(group.key), self.budget.epsilon)

    def claim_run(self, stage: str = "begun") -> None:
        """Refuse this process a second run of a plan whose secret key or share is good for one.

        A run passes each `stage` once.
        """
        name = f"{self.run_name} {stage}"
        if self._spends_secret_key:
            claim_release(name)
        elif self.request.budget is not None:
            with _RUNNING:
                if name in _runs_with_shares:
                    raise PrivacyError(
                        "this pipeline has already run, and a second run would spend its share of "
                        "the budget again. Call run() once, or leave it to the `with` block."
                    )
                _runs_with_shares.add(name)

    def digest(self, *more: int) -> bytes:
        """This covers all that saved state depends on, so no new version may change it."""
        shape, guarantee = self.shape, self.budget.guarantee
        facts = [
            sorted(shape.template.parameters.items()),
            sorted(label_of(key).hex() for key in self.listing.keys or ()),
            self.listing.span,
            layout_facts(shape.layout),
            [shape.keyed, shape.subtotal_levels, shape.measure.name, shape.releases],
            [self.bounds.keys, self.bounds.windows, self.bounds.windows_by_key, self.reach.groups],
            [guarantee.epsilon, guarantee.delta, self.budget.noise.mechanism],
            [self.request.budget and self.request.budget.fraction, self.tree and self.tree.height],
            more,
        ]
        return digest_of(facts)

    def draw_bounds(self, census: Census) -> tuple[int, int]:
        """Spend a tenth of the budget on the bounds that are "auto": (keys, windows), or 0."""
        return auto_bounds.draw_bounds(self.request, self.candidates, census)

    def with_bounds(self, keys: int, windows: int) -> "Plan":
        """Returns the plan once `draw_bounds` has given these."""
        earlier = self.budget.guarantee.assumptions[len(self.reach.assumptions) :]
        bounds = (keys or None, windows or None)
        plan = _plan_for(
            self.request, self.shape, self.candidates, bounds, earlier, self.budget.per_id
        )
        return dataclasses.replace(
            plan, candidates=Candidates(), chose_bounds=True, run_name=self.run_name
        )


def make_plan(request: Request, shape: Shape) -> Plan:
    """Refuses what cannot keep its guarantee. Once it returns, the request's share is spent."""
    if not shape.measure.is_count:
        check_publishing_options(shape.template, dict(shape.publishing))
    if shape.measure.is_series:
        request.check_series()
        if (
            shape.layout is None
            or isinstance(shape.layout, Unpatterned)
            or shape.layout.overlap > 1
        ):
            raise DpSketchError("a running total needs fixed or calendar windows as its periods.")
    candidates = auto_bounds.candidates_of(request, shape)
    highest = max(candidates.keys, default=None), max(candidates.windows, default=None)
    earlier = request.budget.earlier_assumptions if request.budget else ()
    plan = _plan_for(request, shape, candidates, highest, earlier)
    if plan.is_public:
        windows = listed_windows(request, shape)
        if windows is None or windows > MAX_WINDOWS:
            windows = len(plan.listed_windows())  # The layout refuses what it cannot list.
        if len(plan.listed_keys()) * windows > MAX_PUBLIC_GROUPS:
            raise DpSketchError(
                f"the keys and windows make over {MAX_PUBLIC_GROUPS:,} groups. Narrow them."
            )
    if candidates and plan.budget.per_id:
        plan = _plan_for(request, shape, candidates, highest, earlier, _costliest_choice(plan))
    sketch = plan.empty_sketch(Group())
    sketch._check_budget(plan.budget)
    delta = sketch._stated_delta(plan.budget) + (shape.publishing.get("noise_delta") or 0.0)
    if request.budget is not None and delta > plan.budget.guarantee.delta:
        raise PrivacyError(
            "this release would spend a delta beside the budget's. Leave out noise_delta and "
            "downsample=False, or give epsilon in place of the budget."
        )
    if request.budget is not None:
        request.budget.spend(plan.reach.assumptions)
    return dataclasses.replace(plan, budget=plan.budget.stating_delta(delta))


def _plan_for(
    request: Request,
    shape: Shape,
    candidates: Candidates,
    chosen: tuple[int | None, int | None],
    earlier_assumptions: tuple[str, ...] = (),
    per_id: IdSpend | None = None,
) -> Plan:
    """`chosen` stands for the bounds that are "auto", and `per_id` for what any choice costs."""
    given = request.max_keys_per_id, request.max_windows_per_id
    keys, windows = (new if old == AUTO else old for old, new in zip(given, chosen, strict=True))
    reach, whole = reach_of(request, shape, keys, windows), request.allowance
    allowance = whole.part(1 - auto_bounds.CHOOSING_PART) if candidates else whole
    is_thresholded = _needs_threshold(request, shape)
    mechanisms = mechanisms_for(request, shape, is_thresholded)
    draws = draws_of(request, shape, reach, is_thresholded)
    # With a bound still to choose, the release as a whole spends what any choice might.
    might_spend = bool(candidates) and mechanisms != [LAPLACE]
    states_delta = is_thresholded or whole.is_shared or might_spend
    found = choose_noise(allowance, draws, mechanisms, shape.is_stream, states_delta)
    delta = whole.delta * (states_delta or found.noise.mechanism != LAPLACE)

    spending = claims.Spending(delta, bool(candidates), earlier_assumptions)
    per_id = per_id or claims.spend_of_id(request, reach, draws, found, spending)
    delta_each = found.threshold_delta_each(draws.count)
    if is_thresholded and not delta_each:  # A delta of 0 would mark the groups as public.
        raise DpSketchError(f"delta is too small to split {draws.count:,} ways. Raise it.")
    budget = GroupBudget(
        allowance.epsilon_each(draws.count),
        delta_each,
        claims.guarantee_of(request, shape, reach, draws, spending, per_id),
        found.noise,
        _groups_vary(request, shape),
        shape.releases,
        per_id,
    )
    sharing = draws.sharing if found.noise.mechanism == SHARED else None
    return Plan(request, shape, reach, budget, found.tree, candidates, sharing)


def _costliest_choice(highest: Plan) -> IdSpend | None:
    """Returns the most that an id can spend, whichever bounds are chosen."""
    request, candidates, most = highest.request, highest.candidates, highest.budget.per_id
    keys: Sequence[int | None] = candidates.keys or [None]
    windows: Sequence[int | None] = candidates.windows or [None]
    epsilon, part = request.allowance.epsilon, auto_bounds.CHOOSING_PART
    for chosen in itertools.product(keys, windows):
        if highest.reach.unit == units.ID and most:
            # Here only Laplace noise on few groups can cost more than the highest bounds do.
            groups = (chosen[0] or 1) * (chosen[1] or 1)
            laplace = concentrated.rho_of_pure(epsilon * (1 - part) / groups, groups)
            if most.rho is None or laplace + concentrated.rho_of_pure(epsilon * part) <= most.rho:
                continue
        spend = _plan_for(request, highest.shape, candidates, chosen).budget.per_id
        most = claims.costlier(most, spend)
    return most


def _needs_threshold(request: Request, shape: Shape) -> bool:
    listing = request.listing
    if (listing.keys or not shape.keyed) and (listing.span or not shape.layout):
        return False
    needed = ", ".join(["keys"] * shape.keyed + ["start and end"] * bool(shape.layout))
    if not request.allowance.delta:
        raise PrivacyError(
            "that a group exists would show that someone is in it. Give delta (such as 1e-8) "
            f"to withhold small groups, or list the public groups with {needed}."
        )
    if not shape.measure.takes_threshold or (shape.measure.is_series and request.budget):
        raise PrivacyError(
            f"this release takes no threshold. List the public groups with {needed}."
        )
    return True


def _groups_vary(request: Request, shape: Shape) -> bool:
    if not shape.is_stored:
        return shape.keyed or shape.layout is not None
    one_key = not shape.keyed or len(request.listing.keys or ()) == 1
    is_lone = one_key and not shape.subtotal_levels and listed_windows(request, shape) == 1
    return not is_lone
