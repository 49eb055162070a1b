"""Which of the paper's algorithms a secret-hash sketch follows, and how each is released."""

import dataclasses
from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.privacy import downsampling
from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.privacy.guarantee import Guarantee, assuming, make_guarantee
from dpsketch_beam.privacy.parameters import check_epsilon, check_integer
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, MIN_BUCKETS
from dpsketch_beam.sketches.secret_hash.published import PublishedSecretHashSketch
from dpsketch_beam.sketches.secret_hash.state import HashState, Message

MAX_DELTA = 1e-5
_KEY_ASSUMPTION = "the hash key stays secret and is used for no other release"


class Terms(NamedTuple):
    """What a release will do. All of it follows from public parameters."""

    phantoms: int
    is_thinned: bool
    guarantee: Guarantee


@dataclasses.dataclass(frozen=True)
class Recipe:
    """With no promise: Algorithm 1c, or 3 if not downsampled. With one: 1b, or 1a if not."""

    state_type: type[HashState]
    size: int
    epsilon: float | None
    downsample: bool
    min_cardinality: int | None

    @property
    def rate(self) -> float:
        return downsampling.sampling_rate(self.epsilon) if self.downsample and self.epsilon else 1.0

    def terms(self, budget: GroupBudget) -> Terms:
        epsilon, promised = budget.epsilon, self.min_cardinality
        k_max, limit = self.state_type.k_max(self.size), downsampling.change_limit(epsilon)
        if promised is None or self.downsample:
            self._check_can_thin(limit)
        if promised is None:
            phantoms = downsampling.checked_phantoms(k_max, epsilon)
            return Terms(phantoms, True, assuming(budget.guarantee, _KEY_ASSUMPTION))
        if budget.groups_vary:
            raise PrivacyError("min_cardinality is a promise about one sketch. Leave it out here.")
        if promised < (needed := downsampling.least_cardinality(k_max, epsilon) + 1):
            raise PrivacyError(
                f"at epsilon {epsilon:g} this sketch needs min_cardinality {needed:,} or more, not "
                f"{promised:,}. Leave it out, and phantom ids will make up the number."
            )
        guarantee = budget.guarantee if self.downsample else self._unchanged(promised, epsilon)
        promise = f"the sketch holds at least {promised:,} distinct ids"
        return Terms(0, self.downsample, assuming(assuming(guarantee, _KEY_ASSUMPTION), promise))

    def draw(self, state: HashState, budget: GroupBudget) -> PublishedSecretHashSketch | None:
        """Takes over `state`. Phantoms enter here and nowhere else."""
        terms, rate = self.terms(budget), self.rate
        for words in downsampling.draw_phantoms(terms.phantoms, rate):
            state.add(words)
        # Algorithm 3 adds phantoms until the sketch seldom changes, and that stopping rule is not
        # private. Thinning instead gives just what downsampling from the start would have.
        while terms.is_thinned and rate >= downsampling.change_limit(budget.epsilon):
            rate *= state.thin()
        # The threshold reads only the private state, so it spends no epsilon. A noisy count of the
        # raw state would not do: it would tell of the hash, on whose secrecy the proof rests.
        if budget.delta and state.chance_from(terms.phantoms + 1, rate) > budget.delta:
            return None
        return PublishedSecretHashSketch(state, rate, terms.phantoms, terms.guarantee)

    def _unchanged(self, promised: int, epsilon: float) -> Guarantee:
        # One id fewer for the neighbouring set; a thousandth fewer for buckets of uneven width.
        ids = int((promised - 1) * 0.999)
        delta = self.state_type.delta(self.size, ids, downsampling.sampling_rate(epsilon))
        if delta > MAX_DELTA:
            raise PrivacyError(
                f"with {promised:,} ids and no downsampling, delta would be {min(delta, 1):.2g}, "
                f"above the limit of {MAX_DELTA:g}. Promise more ids, or keep downsampling on."
            )
        return make_guarantee(epsilon, max(delta, 1e-300))

    def _check_can_thin(self, limit: float) -> None:
        rate, size = self.rate, self.size
        while self.state_type.algorithm == Message.LPCA and rate >= limit:
            rate, size = rate * (size // 2) / size, size // 2
            if size < MIN_BUCKETS:
                raise DpSketchError(
                    "this LPCA sketch has too few buckets to be thinned to that epsilon. "
                    "Raise epsilon, or build it for the epsilon at which it is released."
                )


def checked_recipe(
    state_type: type[HashState],
    size: int,
    epsilon: float | None,
    promised: int | None,
    downsample: bool,
) -> Recipe:
    return Recipe(
        state_type,
        check_integer(size, state_type.size_name, MIN_BUCKETS, MAX_BUCKETS),
        None if epsilon is None else check_epsilon(epsilon),
        bool(downsample) and epsilon is not None,
        None if promised is None else check_integer(promised, "min_cardinality"),
    )
