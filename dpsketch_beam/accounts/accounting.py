"""A release goes through its ledgers: recalled if it was made before, else checked and recorded."""

import dataclasses
import secrets
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dpsketch_beam.accounts.journal import now
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_entry import LedgerEntry
from dpsketch_beam.accounts.per_id import Limit, Rule, bounded, new_rule, spent_in_all, usage
from dpsketch_beam.accounts.spending import Coverage, as_written, most_spent
from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.hashing.key_records import key_reuse_error
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon, check_positive
from dpsketch_beam.storage import places


class Answer(NamedTuple):
    result: bytes
    recalled_from: str | None
    """This is when it was first given, if it was not drawn now."""
    spent: float
    """This is the most epsilon now spent on any of its groups."""
    per_id: Guarantee
    """One id can now have spent this in all, by the ledger that shows the most."""


def account(
    paths: Sequence[str],
    entry: LedgerEntry,
    draw: Callable[[], bytes],
    budget: float | None = None,
    refresh: bool = False,
) -> Answer:
    """Returns a result only once every ledger has allowed it and holds it durably.

    The first ledger settles a race between equal requests, and the loser's draw is thrown away
    unseen. If a later ledger refuses at the last moment, the earlier ones keep their charge, which
    errs toward privacy.
    """
    budget = None if budget is None else check_positive(budget, "the budget")
    books = list(map(LedgerBook, {places.canonical(path): path for path in paths}.values()))
    recalled = None if refresh else _latest(books, entry.request)
    if recalled is None:
        for book in books:
            check_allowed(book, entry, budget)
        for book in books:
            book.prepare()
        result = draw()
        entry = stamped(entry)
        recalled = _commit(books, entry, result, budget, refresh)
    if recalled is not None:
        entry, result = recalled
    _spread(books, entry, result, budget)
    return Answer(
        result,
        entry.made_at if recalled else None,
        max(spent_on(book.entries, entry.coverage) for book in books),
        max(map(spent_per_id, books), key=lambda each: each.epsilon),
    )


def stamped(entry: LedgerEntry) -> LedgerEntry:
    return dataclasses.replace(entry, made_at=now(), draw=secrets.token_hex(16))


def set_limit(path: str, epsilon: float, delta: float) -> None:
    """A limit is refused if the releases so far do not keep to it."""
    limit = Limit(check_epsilon(epsilon), check_delta(delta) if delta else 0.0)
    book = LedgerBook(path)
    while True:
        spends = bounded([entry.per_id for entry in book.entries])
        if spends is None:
            raise PrivacyError(
                f"no limit can hold in the ledger {path}: it has a release in which one id's "
                "spending is unbounded. Start another ledger, for events that this one does not "
                "cover."
            )
        rule = new_rule(limit, begun_with=book.rule if spends else None)
        if (used := usage(spends, rule)).fraction > 1:
            raise PrivacyError(
                f"the releases in the ledger {path} are already past {limit}: they take {used}. "
                "Choose a higher limit."
            )
        if rule == book.rule or book.add_limit(rule):
            return


def spent_per_id(book: LedgerBook) -> Guarantee:
    return spent_in_all(bounded([entry.per_id for entry in book.entries]), book.rule)


def spent_on(entries: list[LedgerEntry], coverage: Coverage) -> float:
    return float(most_spent(coverage, [(each.coverage, each.epsilon) for each in entries]))


def check_allowed(book: LedgerBook, entry: LedgerEntry, budget: float | None = None) -> None:
    if entry.secret_key and any(each.secret_key == entry.secret_key for each in book.entries):
        raise key_reuse_error()
    if budget is not None:
        _check_budget(book, entry, budget)
    if book.rule:
        _check_within(book.rule, [*book.entries, entry], book.path)


def _latest(books: list[LedgerBook], request: str) -> tuple[LedgerEntry, bytes] | None:
    found = [(entry, book) for book in books for entry in book.answers(request)[-1:]]
    if not found:
        return None
    entry, book = max(found, key=lambda each: each[0].made_at)
    return entry, book.result_of(entry)


def _commit(
    books: list[LedgerBook], entry: LedgerEntry, result: bytes, budget: float | None, refresh: bool
) -> tuple[LedgerEntry, bytes] | None:
    """Writes to the first ledger, or returns the answer of an equal request that came sooner."""
    while True:
        # A draw may be long, so every ledger is checked again before any is charged.
        for book in books:
            book.read_on()
        if not refresh and (rival := _latest(books, entry.request)):
            return rival
        for book in books:
            check_allowed(book, entry, budget)
        if books[0].add_release(entry, result):
            return None


def _spread(
    books: list[LedgerBook], entry: LedgerEntry, result: bytes, budget: float | None
) -> None:
    """A recalled answer is spread too, since a kill may have come between two ledgers' writes."""
    lacking = [book for book in books if not book.holds(entry)]
    for book in lacking:
        check_allowed(book, entry, budget)
    for book in lacking:
        while not book.add_release(entry, result) and not book.holds(entry):
            check_allowed(book, entry, budget)


def _check_budget(book: LedgerBook, entry: LedgerEntry, budget: float) -> None:
    spent = as_written(spent_on(book.entries, entry.coverage))
    if spent + as_written(entry.epsilon) > as_written(budget):
        left = max(float(as_written(budget) - spent), 0.0)
        raise PrivacyError(
            f"epsilon {entry.epsilon:g} is over the budget of {budget:g}: {float(spent):g} is "
            f"spent on these groups and {left:g} is left (ledger {book.path}). Ask for less, or "
            "narrow requests with --keys, --start and --end. Keys count apart only within the same "
            "files or key column, and times within one time column and zone."
        )


def _check_within(rule: Rule, entries: list[LedgerEntry], path: str) -> None:
    """The last entry is the request."""
    spends = bounded([entry.per_id for entry in entries])
    if spends is None:
        raise PrivacyError(
            f"the ledger {path} limits one id to {rule.limit} in all, and nothing bounds what an "
            "id spends in this request. List its groups (--keys, --start and --end), or bound the "
            "keys and windows of an id."
        )
    if (after := usage(spends, rule)).fraction > 1:
        asked = spends[-1]
        raise PrivacyError(
            f"the ledger {path} limits one id to {rule.limit} in all. This request could cost an "
            f"id epsilon {asked.epsilon:g} and delta {asked.delta:g}, and the total would be "
            f"{after}. Ask for less, or for fewer groups."
        )
