"""Turns any order-invariant sketch into a private one: a keyed hash, downsampling and phantoms."""

import array
import dataclasses
import os
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.hashing import key_records
from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.columns import Ids
from dpsketch_beam.hashing.hashes import Hashes, keyed_hash_runs, keyed_hashes
from dpsketch_beam.hashing.ids import Id
from dpsketch_beam.hashing.secret_key import SecretKey, checked_key
from dpsketch_beam.privacy import downsampling
from dpsketch_beam.privacy.budget import GroupBudget, lone_budget
from dpsketch_beam.sketches.base import always_shown
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.sketches.secret_hash.published import PublishedSecretHashSketch
from dpsketch_beam.sketches.secret_hash.recipe import Recipe, checked_recipe
from dpsketch_beam.sketches.secret_hash.state import HashState
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import corrupt, unseal

# Words wait in a list until there are this many, so a small sketch stays small.
_PENDING_WORDS = 512
_MOST_KEY_FOLDERS = 64
_LONGEST_PATH = 4096


class SecretHashSketch(IdSketch):
    """Counts distinct ids under a secret hash. All sketches under one key get one release.

    By default the release is epsilon-private for any set. `min_cardinality` promises that many
    ids, and does without phantoms; with `downsample=False` as well, the sketch is released
    unchanged, with a delta. With `epsilon=None` nothing is dropped, and the release names epsilon.
    """

    _family = "secret_hash"
    _has_secret_hash = True
    _state_type: ClassVar[type[HashState]]
    _by_state_type: ClassVar[dict[type[HashState], type["SecretHashSketch"]]] = {}

    _release: PublishedSecretHashSketch | None
    _key_folders: frozenset[str] = frozenset()
    """Where its parts' builders had the key file. Only the raw sketch carries them."""

    def __init_subclass__(cls) -> None:
        if "_state_type" in vars(cls):
            SecretHashSketch._by_state_type[cls._state_type] = cls

    def __init__(self, key: SecretKey, recipe: Recipe) -> None:
        if recipe.epsilon is not None:  # Refuse now what could never be released.
            recipe.terms(lone_budget(recipe.epsilon))
        self._start(recipe, checked_key(key).fingerprint, key)
        self._key_folders = frozenset([key._folder] if key._folder else [])

    @property
    def parameters(self) -> dict[str, Any]:
        recipe = self._recipe
        return {
            "key": self._fingerprint,
            "epsilon": recipe.epsilon,
            recipe.state_type.size_name: recipe.size,
            "min_cardinality": recipe.min_cardinality,
            "downsample": recipe.downsample,
        }

    def add(self, value: Id, /) -> None:
        chance, word = kernel.keyed_hash(value, self._hash_keys or self._load_hash_keys())
        self._release = None
        if chance <= self._keep_limit:
            self._pending.append(word)
            if len(self._pending) >= _PENDING_WORDS:
                self._settled()

    def update(self, ids: Ids) -> None:
        """Add ids. If one is invalid, some of those before it may have been added."""
        for hashes in keyed_hash_runs(ids, self._hash_keys or self._load_hash_keys()):
            self._add_hashes(hashes)

    def private_estimate(self, epsilon: float | None = None) -> Estimate:
        """The estimate of `publish`: together they are the key's one release."""
        return self.publish(epsilon).estimate()

    def publish(self, epsilon: float | None = None) -> PublishedSecretHashSketch:
        """The key's one release, by default at the epsilon that the sketch was built for.

        Asking again gives the same sketch, until this one is added to. Any other release under
        this key is refused.
        """
        epsilon = self._recipe.epsilon if epsilon is None else epsilon
        if epsilon is None:
            raise DpSketchError("this sketch was built with epsilon=None. Give an epsilon now.")
        budget = lone_budget(epsilon)
        if self._release is None or self._release.guarantee.epsilon != budget.epsilon:
            self._check_budget(budget)
            self._claim_release()
            self._release = always_shown(self._draw_published(budget))
        return self._release

    def nonprivate_estimate(self) -> float:
        """The estimate with no phantoms and no guarantee. For testing; never release it."""
        return float(self._settled().reading().words / self._recipe.rate)

    def __reduce__(self) -> tuple[Any, ...]:
        return _revive, (self.to_bytes(), self._key)

    def _start(self, recipe: Recipe, fingerprint: str, key: SecretKey | None) -> Self:
        self._recipe, self._fingerprint, self._key = recipe, fingerprint, key
        self._keep_limit = downsampling.keep_limit(recipe.rate)
        self._hash_keys = b""
        self._state: HashState | None = None
        self._pending = array.array("Q")
        self._release = None
        return self

    def _load_hash_keys(self) -> bytes:
        if self._key is None:
            raise DpSketchError(
                "a stored sketch holds no key, so it cannot take ids. Merge it into a new sketch "
                "that has the key."
            )
        self._hash_keys = self._key._hash_keys()
        return self._hash_keys

    @property
    def _has_group_key(self) -> bool:
        return self._key is not None and self._key._label is not None

    def _for_group(self, label: bytes, epsilon: float) -> Self:
        if self._key is None:
            raise DpSketchError("a stored sketch holds no key. Use a new sketch as the template.")
        key = self._key._derive(label)
        recipe = dataclasses.replace(self._recipe, epsilon=epsilon)
        return object.__new__(type(self))._start(recipe, key.fingerprint, key)

    def _hash_rows(self, ids: Ids, weights: ArrayLike | None = None) -> Hashes:
        self._check_weighted(weights is not None)
        return keyed_hashes(ids, self._hash_keys or self._load_hash_keys())

    def _add_rows(self, rows: Hashes) -> None:
        if self._has_group_key:  # The rows are under the template's key, which all groups share.
            self.update(rows[:, 1].view(np.int64))
        else:
            self._add_hashes(rows)

    def _add_hashes(self, hashes: Hashes) -> None:
        self._add_words(hashes[:, 1].compress(hashes[:, 0] <= np.uint64(self._keep_limit)))

    def _add_words(self, words: Hashes) -> None:
        self._release = None
        if len(self._pending) + len(words) < _PENDING_WORDS:
            self._pending.frombytes(words.tobytes())
        else:
            self._settled().add(words)

    def _settled(self) -> HashState:
        if self._state is None:
            self._state = self._recipe.state_type(self._recipe.size)
        if self._pending:
            self._state.add(np.array(self._pending, np.uint64))
            self._pending = array.array("Q")
        return self._state

    def _memory_bytes(self) -> int:
        return 8 * len(self._pending) + (self._state.memory_bytes() if self._state else 0)

    def _check_budget(self, budget: GroupBudget) -> None:
        if budget.releases > 1 or (budget.groups_vary and not self._has_group_key):
            raise PrivacyError(
                "these sketches share one secret key, which is good for one release of one group: "
                "two would expose ids by comparison. Merge them all into one, or count straight "
                "from the events (each group then gets its own key), or use KOR sketches."
            )
        self._recipe.terms(budget)

    def _stated_delta(self, budget: GroupBudget) -> float:
        return self._recipe.terms(budget).guarantee.delta

    def _claim_release(self) -> None:
        key_records.record_release(self._fingerprint, self._key_folders)
        downsampling.claim_release(self._fingerprint)

    def _draw_published(self, budget: GroupBudget) -> PublishedSecretHashSketch | None:
        self._check_budget(budget)
        return self._recipe.draw(self.copy()._settled(), budget)

    def _draw_estimate(self, budget: GroupBudget) -> Estimate | None:
        published = self._draw_published(budget)
        return None if published is None else published.estimate()

    def _empty(self) -> Self:
        empty = object.__new__(type(self))._start(self._recipe, self._fingerprint, self._key)
        empty._key_folders = self._key_folders
        return empty

    def _absorb(self, other: Self) -> None:
        self._key = self._key or other._key
        if not other._key_folders <= self._key_folders:
            both = sorted(self._key_folders | other._key_folders)
            self._key_folders = frozenset(both[:_MOST_KEY_FOLDERS])
        if other._state is not None:
            self._settled().merge(other._state)
        self._add_words(np.array(other._pending, np.uint64))

    def _contents(self) -> object:
        return self._settled().to_message()

    def _write(self, message: sketch_pb2.RawSecretHash) -> None:
        key_records.let_out(self._fingerprint)
        message.key_folders.extend(map(os.fsencode, sorted(self._key_folders)))
        message.state.CopyFrom(self._settled().to_message())
        message.key_fingerprint = bytes.fromhex(self._fingerprint)
        message.epsilon = self._recipe.epsilon or 0
        message.downsampled = self._recipe.downsample
        message.min_cardinality = self._recipe.min_cardinality or 0

    @classmethod
    def _read(cls, message: sketch_pb2.RawSecretHash) -> "SecretHashSketch":
        if len(message.key_fingerprint) != 16:
            raise corrupt("a key's fingerprint is not 16 bytes")
        folders = message.key_folders
        if len(folders) > _MOST_KEY_FOLDERS or any(
            len(each) > _LONGEST_PATH or b"\0" in each for each in folders
        ):
            raise corrupt("the key file's folders are not paths")
        state = HashState.from_message(message.state)
        settings = (message.epsilon or None, message.min_cardinality or None, message.downsampled)
        recipe = checked_recipe(type(state), state.size, *settings)
        sketch = object.__new__(cls._by_state_type[type(state)])
        sketch._start(recipe, message.key_fingerprint.hex(), None)._state = state
        sketch._key_folders = frozenset(map(os.fsdecode, folders))
        return sketch


def _revive(data: bytes, key: SecretKey | None) -> SecretHashSketch:
    sketch = SecretHashSketch._read(unseal(data).raw.secret_hash)
    sketch._key = key
    return sketch
