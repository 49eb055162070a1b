"""What a ledger records, a release or a limit, and its fields in the journal."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any

from dpsketch_beam.accounts.entry_format import Draft
from dpsketch_beam.accounts.per_id import Limit, Rule
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.budget import IdSpend

RELEASE, LIMIT = "release", "limit"
RESULT = "result"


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
    """This is None if nothing bounds what one id spends."""
    draw: str = ""
    """This names the draw, and is the same in every ledger that holds it."""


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


def release_draft(entry: LedgerEntry, result: bytes) -> Draft:
    covered, spend = entry.coverage, entry.per_id
    fields = {
        "kind": RELEASE,
        "draw": entry.draw,
        "drawn_at": entry.made_at,
        "request": entry.request,
        "epsilon": float(entry.epsilon),
        "delta": float(entry.delta),
        "keys": covered.keys,
        "key_column": covered.key_column,
        "span": covered.span and [int(edge) for edge in covered.span],
        "clock": covered.clock,
        "secret_key": entry.secret_key,
        "per_id": spend
        and {
            "epsilon": float(spend.epsilon),
            "delta": float(spend.delta),
            "rho": None if spend.rho is None else float(spend.rho),
            "threshold_delta": float(spend.threshold_delta),
        },
    }
    return Draft(fields, {RESULT: result})


def release_from(fields: Mapping[str, Any]) -> LedgerEntry:
    keys, span, spend = fields["keys"], fields["span"], fields["per_id"]
    return LedgerEntry(
        fields["drawn_at"],
        fields["request"],
        fields["epsilon"],
        fields["delta"],
        Coverage(
            None if keys is None else tuple(keys),
            span and Window(*span),
            fields["key_column"],
            fields["clock"],
        ),
        fields["secret_key"],
        spend and IdSpend(**spend),
        fields["draw"],
    )


def limit_draft(rule: Rule) -> Draft:
    return Draft({"kind": LIMIT, **rule.limit._asdict(), "order": rule.order})


def rule_from(fields: Mapping[str, Any]) -> Rule:
    return Rule(Limit(fields["epsilon"], fields["delta"]), fields["order"])


def is_same_request(first: str, second: str) -> bool:
    """An option that is not in use equals one that is absent, so a new option costs no recall."""
    return first == second or _options_in_use(first) == _options_in_use(second)


@functools.lru_cache(maxsize=64)
def _options_in_use(request: str) -> dict[str, object]:
    options = json.loads(request).items()
    return {
        name: value for name, value in options if value is not False and value not in (None, [])
    }
