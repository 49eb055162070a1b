"""A release goes through its ledgers: recalled if it was made before, else checked and recorded."""

import contextlib
import dataclasses
import datetime
import os
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.hashing.key_records import key_reuse_error
from dpsketch_beam.ledger.entry import LedgerEntry
from dpsketch_beam.ledger.entry import new_entry as new_entry
from dpsketch_beam.ledger.file import LedgerFile, Recorded, locked_ledger
from dpsketch_beam.ledger.per_id import Limit, bounded, spent_in_all, usage
from dpsketch_beam.ledger.spending import Coverage, as_written, most_spent
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon, check_positive
from dpsketch_beam.urls import is_remote

LEDGER_NAME = ".dpsketch-ledger.sqlite"
# Each takes up to three file descriptors, and some systems allow only 256.
_LOCKED_AT_ONCE = 50


class Answer(NamedTuple):
    result: bytes
    recalled_from: str | None
    """When it was first given, if it was not drawn now."""
    spent: float
    """The most epsilon now spent on any of its groups."""
    per_id: Guarantee
    """What one id can now have spent in all, by the ledger that shows the most."""


class _AlreadyAnswered(Exception):
    """Another process has just answered the same request."""


def ledgers_beside(paths: Iterable[str]) -> list[str]:
    """One in each folder, so that a later request for any of the files sees this one."""
    folders = {os.path.dirname(os.path.realpath(path)) for path in paths if not is_remote(path)}
    return [os.path.join(folder, LEDGER_NAME) for folder in sorted(folders)]


def account(
    paths: list[str],
    entry: LedgerEntry,
    draw: Callable[[], bytes],
    budget: float | None = None,
    refresh: bool = False,
) -> Answer:
    """The result is on disk in every ledger before it is returned.

    The draw may be long, so it runs unlocked. Each ledger checks again as it records, and a draw
    that has lost a race is thrown away unseen.
    """
    budget = None if budget is None else check_positive(budget, "the budget")
    while True:
        with contextlib.suppress(_AlreadyAnswered):
            if not refresh and (earlier := _latest(paths, entry.request)):
                # A kill may have come between two ledgers' commits, so the others catch up.
                return _record(paths, entry, earlier, budget, is_recalled=True)
            for path in sorted(paths):
                with locked_ledger(path) as ledger:
                    if not refresh:
                        _give_way([ledger], entry)
                    _check_allowed(ledger, entry, budget)
            result = draw()
            return _record(paths, entry, Recorded(_now(), result), budget, gives_way=not refresh)


def set_limit(path: str, epsilon: float, delta: float) -> None:
    """Refused if the releases so far do not keep to it."""
    limit = Limit(check_epsilon(epsilon), check_delta(delta) if delta else 0.0)
    with locked_ledger(path) as ledger:
        spends = bounded([entry.per_id for entry in ledger.entries()])
        if spends is None:
            raise PrivacyError(
                f"no limit can hold in the ledger {path}: it has a release in which one id's "
                "spending is unbounded. Start another ledger, for events that this one does not "
                "cover."
            )
        if (used := usage(spends, limit)).fraction > 1:
            raise PrivacyError(
                f"the releases in the ledger {path} are already past {limit}: they take {used}. "
                "Choose a higher limit."
            )
        ledger.set_limit(limit, _now())


def spent_per_id(entries: list[LedgerEntry], limit: Limit | None) -> Guarantee:
    return spent_in_all(bounded([entry.per_id for entry in entries]), limit)


def spent_on(entries: list[LedgerEntry], coverage: Coverage) -> float:
    return float(most_spent(coverage, [(each.coverage, each.epsilon) for each in entries]))


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


@contextlib.contextmanager
def _all_locked(paths: list[str]) -> Iterator[list[LedgerFile]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(locked_ledger(path)) for path in paths]


def _latest(paths: list[str], request: str) -> Recorded | None:
    latest = None
    for path in sorted(paths):
        with locked_ledger(path) as ledger:
            found = next(ledger.answers(request), None)
        if found and (latest is None or found.made_at > latest.made_at):
            latest = found
    return latest


def _give_way(ledgers: list[LedgerFile], entry: LedgerEntry) -> None:
    if any(any(ledger.answers(entry.request)) for ledger in ledgers):
        raise _AlreadyAnswered


def _record(
    paths: list[str],
    entry: LedgerEntry,
    recorded: Recorded,
    budget: float | None,
    gives_way: bool = False,
    is_recalled: bool = False,
) -> Answer:
    """Ledgers are locked a batch at a time, in one order everywhere, so no two processes deadlock.

    Nothing is shown until every ledger has allowed and recorded it. If a later batch refuses, the
    earlier ones keep their charge, which errs toward privacy.
    """
    ordered, entry = sorted(paths), dataclasses.replace(entry, made_at=recorded.made_at)
    spent, per_id = 0.0, []
    for first in range(0, len(ordered), _LOCKED_AT_ONCE):
        with _all_locked(ordered[first : first + _LOCKED_AT_ONCE]) as ledgers:
            if gives_way and not first:
                _give_way(ledgers, entry)
            for ledger in ledgers:
                # Whoever recalls this answer from an earlier batch may get here first.
                may_hold = is_recalled or (gives_way and first > 0)
                if not (may_hold and recorded in ledger.answers(entry.request)):
                    _check_allowed(ledger, entry, budget)
                    ledger.append(entry, recorded.result)
                entries = ledger.entries()
                spent = max(spent, spent_on(entries, entry.coverage))
                per_id.append(spent_per_id(entries, ledger.limit()))
    most = max(per_id, key=lambda each: each.epsilon)
    return Answer(recorded.result, recorded.made_at if is_recalled else None, spent, most)


def _check_allowed(ledger: LedgerFile, entry: LedgerEntry, budget: float | None) -> None:
    entries = ledger.entries()
    if entry.secret_key and any(each.secret_key == entry.secret_key for each in entries):
        raise key_reuse_error()
    spent = as_written(spent_on(entries, entry.coverage))
    if budget is not None and spent + as_written(entry.epsilon) > as_written(budget):
        left = max(float(as_written(budget) - spent), 0.0)
        raise PrivacyError(
            f"epsilon {entry.epsilon:g} is over the budget of {budget:g}: {float(spent):g} is "
            f"spent on these groups and {left:g} is left (ledger {ledger.path}). Ask for less, or "
            "narrow requests with --keys, --start and --end. Keys count apart only within the same "
            "files or key column, and times within one time column and zone."
        )
    if limit := ledger.limit():
        _check_within(limit, [*entries, entry], ledger.path)


def _check_within(limit: Limit, entries: list[LedgerEntry], path: str) -> None:
    """The last entry is the request."""
    spends = bounded([entry.per_id for entry in entries])
    if spends is None:
        raise PrivacyError(
            f"the ledger {path} limits one id to {limit} in all, and nothing bounds what an id "
            "spends in this request. List its groups (--keys, --start and --end), or bound the "
            "keys and windows of an id."
        )
    if (after := usage(spends, limit)).fraction > 1:
        asked = spends[-1]
        raise PrivacyError(
            f"the ledger {path} limits one id to {limit} in all. This request could cost an id "
            f"epsilon {asked.epsilon:g} and delta {asked.delta:g}, and the total would be {after}. "
            "Ask for less, or for fewer groups."
        )
