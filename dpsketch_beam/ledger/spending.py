"""This name has moved to `accounts`."""

from dpsketch_beam.accounts.spending import Coverage as Coverage
