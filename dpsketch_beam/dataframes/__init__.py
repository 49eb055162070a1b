"""Counts from a pandas, Polars or Arrow table in this process, without Beam."""
