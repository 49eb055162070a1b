"""This name has moved to `accounts`."""

from dpsketch_beam.accounts.ledger_entry import LedgerEntry as LedgerEntry
