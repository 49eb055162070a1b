"""Sketch files and the budget ledger."""
