"""A release goes through its ledgers: recalled if it was made before, else checked and recorded."""

import contextlib
import dataclasses
import datetime
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.ledger.file import LedgerEntry, LedgerFile, locked_ledger
from dpsketch_beam.ledger.spending import Coverage, as_written, most_spent
from dpsketch_beam.privacy.downsampling import key_reuse_error
from dpsketch_beam.privacy.parameters import check_positive
from dpsketch_beam.urls import is_remote

LEDGER_NAME = ".dpsketch-ledger.sqlite"


class Answer(NamedTuple):
    result: bytes
    recalled_from: str | None
    """When it was first given, if it was not drawn now."""
    spent: float
    """The most epsilon now spent on any of its groups."""


def ledgers_beside(paths: Iterable[str]) -> list[str]:
    """One in each folder, so that a later request for any of the files sees this one."""
    folders = {os.path.dirname(os.path.realpath(path)) for path in paths if not is_remote(path)}
    return [os.path.join(folder, LEDGER_NAME) for folder in sorted(folders)]


def new_entry(
    request: Mapping[str, object],
    epsilon: float,
    delta: float,
    coverage: Coverage,
    secret_key: str | None = None,
) -> LedgerEntry:
    """`request` holds names and options, never contents: whether an answer is recalled would then
    tell whether the data had changed."""
    return LedgerEntry(
        "", json.dumps(request, sort_keys=True), epsilon, delta, coverage, secret_key
    )


def account(
    paths: list[str],
    entry: LedgerEntry,
    draw: Callable[[], bytes],
    budget: float | None = None,
    refresh: bool = False,
) -> Answer:
    """The result is on disk in every ledger before it is returned.

    The draw may be long, so it runs unlocked. The checks are then made again, and a draw that has
    lost a race is thrown away unseen.
    """
    budget = None if budget is None else check_positive(budget, "the budget")
    result = None
    while True:
        with _all_locked(paths) as ledgers:
            if not refresh and (answer := _recalled(ledgers, entry)):
                return answer
            for ledger in ledgers:
                _check_allowed(ledger, entry, budget)
            if result is not None:
                now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
                for ledger in ledgers:
                    ledger.append(dataclasses.replace(entry, made_at=now), result)
                return Answer(result, None, _spent(ledgers, entry.coverage))
        result = draw()


def spent_on(entries: list[LedgerEntry], coverage: Coverage) -> float:
    return float(most_spent(coverage, [(each.coverage, each.epsilon) for each in entries]))


@contextlib.contextmanager
def _all_locked(paths: list[str]) -> Iterator[list[LedgerFile]]:
    with contextlib.ExitStack() as stack:  # In one order everywhere, so no two processes deadlock.
        yield [stack.enter_context(locked_ledger(path)) for path in sorted(paths)]


def _recalled(ledgers: list[LedgerFile], entry: LedgerEntry) -> Answer | None:
    found = [ledger.latest(entry.request) for ledger in ledgers]
    if not any(found):
        return None
    made_at, result = max(filter(None, found))
    for ledger, own in zip(ledgers, found, strict=True):
        if own != (made_at, result):  # A kill came between two ledgers' commits.
            ledger.append(dataclasses.replace(entry, made_at=made_at), result)
    return Answer(result, made_at, _spent(ledgers, entry.coverage))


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


def _spent(ledgers: list[LedgerFile], coverage: Coverage) -> float:
    return max(spent_on(ledger.entries(), coverage) for ledger in ledgers)
