"""The budget ledger, for sketches in memory."""

import dataclasses
import datetime
import json
import os
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from dpsketch_beam.accounts.accounting import Answer, account, set_limit, spent_on, spent_per_id
from dpsketch_beam.accounts.entry_format import damaged
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_entry import new_entry
from dpsketch_beam.accounts.ledger_places import ledger_path
from dpsketch_beam.accounts.per_id import Limit
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import parse_span
from dpsketch_beam.privacy.budget import IdSpend, lone_budget
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.privacy.parameters import check_epsilon
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.urls import is_remote

_Time = str | datetime.date | None


@runtime_checkable
class _Budget(Protocol):
    @property
    def spend(self) -> IdSpend: ...


class Ledger:
    """Records each release before returning it, and refuses one that would pass `budget`.

    `path` is an SQLite file, a folder for one, or a folder under `s3://` or `gs://`.

    `name` identifies a request. Asking again with the same name and options returns the recorded
    answer, marked by its `recorded_at`, whatever the sketch now holds, unless `refresh` is set.
    `key`, `start` and `end` (ISO 8601 text, dates or datetimes) say which groups the sketch
    covers; left out, it is charged to all.
    """

    def __init__(self, path: str | os.PathLike[str], budget: float | None = None) -> None:
        self._path, self._budget = ledger_path(path), budget

    def private_estimate(
        self,
        sketch: Any,
        epsilon: float,
        *,
        name: str,
        key: str | None = None,
        start: _Time = None,
        end: _Time = None,
        refresh: bool = False,
    ) -> Estimate:
        """Estimates from a raw sketch, or returns the answer that was recorded for this request."""

        def draw() -> bytes:
            fields = dataclasses.asdict(sketch.private_estimate(epsilon))
            del fields["recorded_at"]
            return json.dumps(fields).encode()

        request = {"command": "private_estimate", "name": name}
        answer = self._ask(sketch, epsilon, request, _covering(key, start, end), draw, refresh)
        try:
            fields = json.loads(answer.result)
            stated = fields.pop("guarantee")
            stated["assumptions"] = tuple(stated["assumptions"])
            guarantee = Guarantee(**stated)
            return Estimate(**fields, guarantee=guarantee, recorded_at=answer.recalled_from)
        except (ValueError, TypeError, KeyError):  # Files of versions 1 and 2 had no checksums.
            raise damaged(self._path, f"its answer to {name!r} cannot be read") from None

    def publish(
        self,
        sketch: Any,
        epsilon: float,
        *,
        name: str,
        key: str | None = None,
        start: _Time = None,
        end: _Time = None,
        refresh: bool = False,
        scheme: str | None = None,
        size_share: float | None = None,
        size_noise: str | None = None,
        delta: float | None = None,
    ) -> Any:
        """Publishes a raw sketch, or returns the one that was recorded for this request.

        The last four options go to the sketch's own `publish`, if they are given. `scheme` is for
        a `KorSketch`, `size_share` and `size_noise` for a linear one, and `delta` for a projection.
        """
        named = {
            "scheme": scheme,
            "size_share": size_share,
            "size_noise": size_noise,
            "delta": delta,
        }
        options = {option: value for option, value in named.items() if value is not None}

        def draw() -> bytes:
            return bytes(sketch.publish(epsilon, **options).to_bytes())

        request = {"command": "publish", "name": name, **options}
        answer = self._ask(sketch, epsilon, request, _covering(key, start, end), draw, refresh)
        published: Any = from_bytes(answer.result)
        published.recorded_at = answer.recalled_from
        return published

    def charge(self, budget: _Budget, *, name: str) -> None:
        """Record the whole of a `Budget`, or refuse it. Call this before any share is drawn.

        Every call charges, since the ledger holds no answer that it could give again.
        """
        if not isinstance(budget, _Budget) or not isinstance(spend := budget.spend, IdSpend):
            raise DpSketchError(
                f"a ledger is charged a whole Budget, not a {type(budget).__name__}. "
                "Give the budget that the shares come from."
            )
        request = {"command": "charge", "name": name}
        entry = new_entry(request, spend.epsilon, spend.delta, Coverage(), per_id=spend)
        account([self._path], entry, bytes, self._budget, refresh=True)

    def spent(self, key: str | None = None, start: _Time = None, end: _Time = None) -> float:
        """Returns the most epsilon spent on any one of these groups."""
        return spent_on(self._book().entries, _covering(key, start, end))

    def spent_per_id(self) -> Guarantee:
        """Returns what one id can have spent in all the releases.

        Its epsilon is infinite if unbounded.
        """
        return spent_per_id(self._book())

    @property
    def limit(self) -> Limit | None:
        """This is the (epsilon, delta) that `set_limit` stored, if any."""
        return self._book().limit

    def set_limit(self, epsilon: float, delta: float = 0.0) -> None:
        """From now on, in any process, refuse whatever could take one id past this in all."""
        set_limit(self._path, epsilon, delta)

    def _book(self) -> LedgerBook:
        """Any use starts a local file, so a path that cannot hold one is never read as unspent."""
        book = LedgerBook(self._path)
        if not book.exists and not is_remote(self._path):
            book.prepare()
        return book

    def _ask(
        self,
        sketch: object,
        epsilon: float,
        request: dict[str, Any],
        coverage: Coverage,
        draw: Callable[[], bytes],
        refresh: bool,
    ) -> Answer:
        if not isinstance(sketch, RawSketch):
            raise DpSketchError(f"a ledger releases raw sketches, not {type(sketch).__name__}.")
        epsilon = check_epsilon(epsilon)
        plan = lone_budget(epsilon)
        delta = sketch._stated_delta(plan) + (request.get("delta") or 0.0)
        request = {**request, "epsilon": epsilon, "keys": coverage.keys, "span": coverage.span}
        key, per_id = sketch.parameters.get("key"), plan.stating_delta(delta).per_id
        entry = new_entry(request, epsilon, delta, coverage, key, per_id)
        return account([self._path], entry, draw, self._budget, refresh)


def _covering(key: str | None, start: _Time, end: _Time) -> Coverage:
    return Coverage(None if key is None else (str(key),), parse_span(start, end))
