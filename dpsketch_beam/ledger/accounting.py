"""These names have moved to `accounts`."""

from dpsketch_beam.accounts.ledger_entry import new_entry as new_entry
from dpsketch_beam.accounts.ledger_places import ledgers_beside as ledgers_beside
