"""Measurements behind docs/reference/benchmarks.md. Run `python -m benchmarks --help`."""
