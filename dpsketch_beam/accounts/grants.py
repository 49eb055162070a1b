"""Charging a ledger for a plan whose draws are kept elsewhere."""

import math
from collections.abc import Mapping

from dpsketch_beam.accounts.accounting import check_allowed, stamped
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_entry import new_entry
from dpsketch_beam.accounts.ledger_places import ledger_path
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.privacy.budget import IdSpend

# Two machines may compute one plan's spend to different last digits.
_ROUNDING = 1e-12


def charge_once(ledger: str, request: Mapping[str, object], spend: IdSpend) -> None:
    """Charges the grant unless the ledger has it, or raises PrivacyError past the limit.

    `request` is JSON that holds "command" and "name", and tells this grant from every other. If it
    comes back with a larger spend than was charged, it is a new grant.
    """
    book = LedgerBook(ledger_path(ledger))
    entry = new_entry(request, spend.epsilon, spend.delta, Coverage(), per_id=spend)
    while not any(_covers(each.per_id, spend) for each in book.answers(entry.request)):
        check_allowed(book, entry)
        if book.add_release(stamped(entry), b""):
            return


def _covers(charged: IdSpend | None, wanted: IdSpend) -> bool:
    return charged is not None and all(
        asked <= paid * (1 + _ROUNDING)
        for paid, asked in zip(_amounts(charged), _amounts(wanted), strict=True)
    )


def _amounts(spend: IdSpend) -> list[float]:
    rho = math.inf if spend.rho is None else spend.rho
    return [spend.epsilon, spend.delta, rho, spend.threshold_delta]
