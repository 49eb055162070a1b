"""One release, as a ledger records it."""

import dataclasses
import functools
import json
from collections.abc import Mapping

from dpsketch_beam.ledger.spending import Coverage
from dpsketch_beam.privacy.budget import IdSpend


@dataclasses.dataclass(frozen=True)
class LedgerEntry:
    """`request` is JSON that says what was asked for. Epsilon and delta are the guarantee's."""

    made_at: str
    request: str
    epsilon: float
    delta: float
    coverage: Coverage
    secret_key: str | None = None
    per_id: IdSpend | None = None
    """None if nothing bounds what one id spends."""


def new_entry(
    request: Mapping[str, object],
    epsilon: float,
    delta: float,
    coverage: Coverage,
    secret_key: str | None = None,
    per_id: IdSpend | None = None,
) -> LedgerEntry:
    """`request` holds names and options, never contents: whether an answer is recalled would then
    tell whether the data had changed."""
    text = json.dumps(request, sort_keys=True)
    return LedgerEntry("", text, epsilon, delta, coverage, secret_key, per_id)


def is_same_request(first: str, second: str) -> bool:
    """An option that is not in use equals one that is absent, so a new option costs no recall."""
    return first == second or _options_in_use(first) == _options_in_use(second)


@functools.lru_cache(maxsize=64)
def _options_in_use(request: str) -> dict[str, object]:
    options = json.loads(request).items()
    return {
        name: value for name, value in options if value is not False and value not in (None, [])
    }
