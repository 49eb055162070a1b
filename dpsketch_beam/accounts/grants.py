"""Charging a ledger for a plan whose draws are kept elsewhere."""

import json
import os
from collections.abc import Mapping
from typing import Any

from dpsketch_beam.ledger.accounting import LEDGER_NAME, account, new_entry
from dpsketch_beam.ledger.file import locked_ledger
from dpsketch_beam.ledger.spending import Coverage
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.urls import local_only


def charge_once(ledger: str, request: Mapping[str, object], spend: IdSpend) -> None:
    """Charges the grant unless the ledger has it, or raises PrivacyError past the limit.

    `request` is JSON that holds "command" and "name", and tells this grant from every other.
    """
    entry = new_entry(request, spend.epsilon, spend.delta, Coverage(), per_id=spend)
    account([_path(ledger)], entry, bytes)


def grants_in(ledger: str, command: str) -> list[dict[str, Any]]:
    """Returns the recorded requests of that command, oldest first."""
    if not os.path.exists(_path(ledger)):
        return []
    with locked_ledger(_path(ledger)) as file:
        requests = [json.loads(entry.request) for entry in file.entries()]
    return [request for request in requests if request["command"] == command]


def _path(given: str) -> str:
    is_folder = os.path.isdir(local_only(given, "a ledger")) or given.endswith(os.sep)
    return os.path.abspath(os.path.join(given, LEDGER_NAME) if is_folder else given)
